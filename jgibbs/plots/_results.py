"""Plots of densities, importance weights and predictions."""

from typing import Any

import numpy as np

from jgibbs._analysis.groups import group_of
from jgibbs.plots._axes import Axes, labelled_axes, legend, shade_quantiles
from jgibbs.starts._resample import effective_size, normalise


def draw_density(ax: Axes, curve: Any, label: str) -> None:
    """Without the far tails, which would leave the rest a spike."""
    x, y = curve["value"].values, curve.values
    if x.dtype.kind != "f":
        ax.vlines(x, 0, y, color=ax.plot(x, y, "o", label=label)[0].get_color())
        ax.set_ylabel("probability")
        return
    visible = np.flatnonzero(y > 0.002 * np.quantile(y[np.isfinite(y)], 0.9))
    shown = slice(visible[0], visible[-1] + 1) if len(visible) else slice(None)
    ax.plot(x[shown], y[shown], label=label)
    ax.set_ylim(bottom=0, auto=True)


def density(result: Any, *, label: str | None = None, ax: "Axes | None" = None) -> Axes:
    """A result of `jgibbs.density`, with a line for each element. Call it again on the same axes to compare."""
    if "value" not in getattr(result, "dims", ()):
        raise TypeError(f"`result` must come from jgibbs.density; got {type(result).__name__}.")
    ax = labelled_axes(ax, str(result.name), "density")
    for index in np.ndindex(result.shape[:-1]):
        element = ", ".join(str(result[dim].values[i]) for dim, i in zip(result.dims, index, strict=False))
        draw_density(ax, result[index], " ".join(filter(None, [label, element])))
    return legend(ax) if label or 1 < result[..., 0].size <= 12 else ax


def weights(starts: Any, *, ax: "Axes | None" = None) -> Axes:
    """The importance weights behind a result of `jgibbs.starts.draw`. A long right tail means that a few dominate.

    The lowest bar includes all below it.
    """
    if getattr(starts, "log_weights", None) is None:
        raise ValueError("`starts` must be a result of jgibbs.starts.draw in which candidates were resampled.")
    relative = normalise(starts.log_weights) * len(starts.log_weights)
    ax = labelled_axes(ax, "log10 of relative weight", "candidates")
    ax.hist(np.log10(np.maximum(relative, 1e-4)), bins=50, log=True)
    ax.set_title(f"{len(relative):,} candidates, worth {effective_size(starts.log_weights):,.0f}", fontsize="medium")
    return ax


def bands(idata: Any, x: Any, name: str = "y", *, label: str = "", ax: "Axes | None" = None) -> Axes:
    """The median and the 50% and 95% bands of the predictions that `jgibbs.predict` made at new inputs.

    `x` is the name of one of those inputs, or a number for each prediction.
    """
    predictions = group_of(idata, "predictions", "Call jgibbs.predict with new inputs first")
    if name not in predictions.data_vars or predictions[name].ndim != 3:
        raise ValueError(f"`name` must be a vector among the predictions, {list(predictions.data_vars)}; got {name!r}.")
    values = predictions[name].values.reshape(-1, predictions[name].shape[-1])
    along = np.asarray(predictions.coords.get(x) if isinstance(x, str) else x)
    if along.shape != values.shape[1:] or along.dtype.kind not in "iuf":
        raise ValueError(f"`x` must name a numeric input, or be {values.shape[1]} numbers; got {x!r:.80}.")
    ax, order = labelled_axes(ax, x if isinstance(x, str) else "", name), np.argsort(along)
    shade_quantiles(ax, along[order], values[:, order], f"C{len(ax.collections) // 2 % 10}", label)
    return legend(ax)
