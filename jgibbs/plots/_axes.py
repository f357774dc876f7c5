"""What the plots share."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"


def labelled_axes(ax: "Axes | None", x: str, y: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")[1]
    # Users' labels are text, even with dollar signs.
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    return ax


def legend(ax: Axes) -> Axes:
    for text in ax.legend(frameon=False, fontsize="small").get_texts():
        text.set_parse_math(False)
    return ax


def shade_quantiles(ax: Axes, x: np.ndarray, values: np.ndarray, color: Any = "C0", label: str = "") -> None:
    """`values` has a column for each x."""
    lowest, low, median, high, highest = np.quantile(values.astype(float), [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    ax.fill_between(x, lowest, highest, color=color, alpha=0.2, linewidth=0, label=None if label else "95%")
    ax.fill_between(x, low, high, color=color, alpha=0.35, linewidth=0, label=None if label else "50%")
    ax.plot(x, median, color=color, label=label or "median")
