"""The pictures of `--out`."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

import jgibbs as jg
from jgibbs._cache.folder import cached_compiling
from jgibbs._cli.terminal import printable, unescaped
from jgibbs.diagnostics._verdict import scalar_labels

_MOST_PANELS, _MOST_INTERVALS, _MOST_COLUMNS_APART = 8, 40, 3
_DRAWS_FOR_A_CURVE, _MOST_BARS = 2000, 500


def _without_mirrored(idata: Any, table: Any) -> Any:
    """The rows, less those below the diagonal of a symmetric matrix."""
    mirrored = []
    for draws in idata["posterior"].data_vars.values():
        x, shape = draws.values[:, -1], draws.shape[2:]
        if len(shape) >= 2 and shape[-1] == shape[-2] and np.allclose(x, x.swapaxes(-1, -2), 1e-9, 0):
            mirrored += np.array(scalar_labels(draws))[np.tril(np.ones(shape, bool), -1).ravel()].tolist()
    return table[~table.index.isin(mirrored)]


def _draw_exact_curve(ax: Any, model: Any, idata: Any, label: str, grid: np.ndarray) -> None:
    """If the scalar has a known conditional, and all that it reads was stored."""
    # The curve is an extra, and no failure in it should cost the user the files.
    with suppress(Exception), cached_compiling(), warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.SamplingWarning)
        curve = jg.density(model, idata, label, grid, max_draws=_DRAWS_FOR_A_CURVE)
        if curve.attrs["method"] == "Rao-Blackwell":
            ax.plot(grid, curve, "o" if grid.dtype.kind == "i" else "-", color="C0", label="Rao-Blackwell")
            ax.legend(frameon=False, fontsize="small")


def _panels(idata: Any, table: Any) -> Iterator[Any]:
    """Each variable's rows. Those of a narrow matrix, such as intercepts and slopes, go by column."""
    for draws in idata["posterior"].data_vars.values():
        shape, rows = draws.shape[2:], table[table.index.isin(scalar_labels(draws))]
        is_narrow = len(shape) == 2 and shape[0] > shape[1] <= _MOST_COLUMNS_APART and len(rows) == math.prod(shape)
        columns = shape[1] if is_narrow else min(len(rows), 1)
        yield from (rows.iloc[column::columns][:_MOST_INTERVALS] for column in range(columns))


def posterior(model: Any, idata: Any, table: Any) -> Any:
    """For the first few scalars, a histogram, any Rao-Blackwellised density, and the chains' spread by sweep."""
    from matplotlib.figure import Figure

    from jgibbs import plots
    from jgibbs._analysis.groups import find_scalar

    labels = _without_mirrored(idata, table).index[:_MOST_PANELS]
    figure = Figure((10, 2 * len(labels)), layout="constrained")
    for label, (left, right) in zip(labels, figure.subplots(len(labels), 2, squeeze=False), strict=True):
        x = find_scalar(idata, label).values.ravel()
        least, low, high, most = np.quantile(x.astype(float), [0.0002, 0.25, 0.75, 0.9998])
        ends = np.clip([least, most], low - 6 * (high - low), high + 6 * (high - low))  # without a heavy tail
        are_counts = x.dtype.kind != "f" or (np.ptp(x) < _MOST_BARS and not (x % 1).any())
        is_discrete = are_counts or not ends[1] - ends[0] > 1e-12 * abs(ends).max()
        bins = (
            np.arange(np.floor(x.min()), np.ceil(x.max()) + 2) - 0.5
            if is_discrete
            else np.linspace(ends[0], ends[1], 60)
        )
        left.hist(x, bins, density=True, color="C0", alpha=0.4)
        if len(bins) > 2:
            grid = np.round(bins[1:] - 0.5).astype(int) if is_discrete else np.linspace(ends[0], ends[1], 200)
            _draw_exact_curve(left, model, idata, label, grid)
        left.set_xlabel(printable(unescaped(label)), parse_math=False)
        left.set_yticks([])
        plots.fan(idata, label, ax=right).set_ylabel("")
        right.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    return figure


def intervals(idata: Any, table: Any) -> Any:
    """Medians and 95% intervals, with a panel for each variable."""
    from matplotlib.figure import Figure

    variables = list(_panels(idata, _without_mirrored(idata, table)))
    heights = [len(rows) + 1 for rows in variables]
    figure = Figure((7, 0.22 * sum(heights) + 0.4 * len(heights) + 0.5), layout="constrained")
    figure.suptitle("Medians and 95% intervals", fontsize="medium")
    for rows, (ax,) in zip(variables, figure.subplots(len(heights), squeeze=False, height_ratios=heights), strict=True):
        ax.hlines(range(len(rows)), rows["2.5%"], rows["97.5%"])
        ax.plot(rows["50%"], range(len(rows)), "o", markersize=4)
        ax.set_yticks(
            range(len(rows)), [printable(unescaped(label))[:60] for label in rows.index], parse_math=False, size="small"
        )
        ax.set_ylim(len(rows), -1)
    return figure
