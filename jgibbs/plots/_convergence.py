"""Plots of how chains converge."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jgibbs._analysis.density import density
from jgibbs._analysis.groups import as_dataset, find_scalar, group_of
from jgibbs._core.model import Model
from jgibbs.diagnostics import gelman_rubin, stray_chains
from jgibbs.diagnostics._summary import posterior_of
from jgibbs.plots._axes import Axes, labelled_axes, legend, shade_quantiles
from jgibbs.plots._results import draw_density


def _sweeps(idata: Any) -> np.ndarray:
    """How many sweeps each chain had run at each draw. Draws from elsewhere count from 1."""
    posterior = posterior_of(idata)
    attrs, index = posterior.attrs, np.atleast_1d(posterior["draw"])
    return (
        attrs["sweeps"] - attrs["thin"] * (attrs["draws"] - 1 - index)
        if "jgibbs_format_version" in attrs
        else index + 1
    )


def _positions(idata: Any, sweeps: Sequence[int] | None, default: Sequence[int]) -> list[int]:
    stored = _sweeps(idata).tolist()
    if sweeps is None:
        return sorted({min(position, len(stored) - 1) for position in default})
    if not len(sweeps) or not set(sweeps) <= set(stored):
        raise ValueError(
            f"`sweeps` must be among those stored, {stored[0]} to {stored[-1]}; got {sweeps}. For early ones, sample "
            f"with `warmup=0` and a number of `draws`."
        )
    return [stored.index(sweep) for sweep in sweeps]


def overlay(
    idata: Any, name: str, sweeps: Sequence[int] | None = None, *, model: Model | None = None, ax: "Axes | None" = None
) -> Axes:
    """The density across chains at several `sweeps`: by default the first, tenth and last stored.

    They coincide once the chains have converged. With `model`, they are Rao-Blackwellised where possible.
    """
    find_scalar(idata, name)
    posterior, numbers = as_dataset(posterior_of(idata)), _sweeps(idata)
    curves = {
        numbers[i]: density(model, posterior.isel(draw=[i]), name)
        for i in _positions(idata, sweeps, [0, 9, len(numbers)])
    }
    ax = labelled_axes(ax, name, "density")
    for number, curve in curves.items():
        draw_density(ax, curve.squeeze(), f"sweep {number}")
    return legend(ax)


def qq(idata: Any, name: str, sweeps: Sequence[int] | None = None, *, ax: "Axes | None" = None) -> Axes:
    """Quantiles across chains at each of `sweeps` against the last. After convergence they lie on the diagonal."""
    x, numbers = find_scalar(idata, name).values.astype(float), _sweeps(idata)
    *earlier, last = _positions(idata, sweeps, [0, 9, len(numbers)])
    if not earlier:
        raise ValueError("`sweeps` must have two or more to compare.")
    count = min(len(x), 100)
    quantiles = np.quantile(x, (np.arange(count) + 0.5) / count, axis=0)
    ax = labelled_axes(ax, f"{name} at sweep {numbers[last]}", "at an earlier sweep")
    ax.plot(*[quantiles[[0, -1], last]] * 2, color="0.6", linewidth=1)
    for i in earlier:
        ax.plot(quantiles[:, last], quantiles[:, i], ".", markersize=4, label=f"sweep {numbers[i]}")
    return legend(ax)


def fan(idata: Any, name: str, *, ax: "Axes | None" = None) -> Axes:
    """Quantiles across chains, by sweep: a trace plot for thousands of chains."""
    x = find_scalar(idata, name).values
    ax = labelled_axes(ax, "sweep", name)
    shade_quantiles(ax, _sweeps(idata), x)
    return legend(ax)


def running_mean(idata: Any, name: str, *, ax: "Axes | None" = None) -> Axes:
    """The spread of the chains' running means, and the running mean of all."""
    x = find_scalar(idata, name).values
    means = x.cumsum(1) / np.arange(1, x.shape[1] + 1)
    ax = labelled_axes(ax, "sweep", f"running mean of {name}")
    shade_quantiles(ax, _sweeps(idata), means)
    ax.plot(_sweeps(idata), means.mean(0), "--", color="black", linewidth=1, label="all chains")
    return legend(ax)


def _by_length(idata: Any, name: str) -> tuple[np.ndarray, list[Any]]:
    """Gelman and Rubin's analysis of the second half of ever longer runs."""
    x = find_scalar(idata, name)
    if x.shape[0] < 2 or x.shape[1] < 4:
        raise ValueError(f"`idata` must have at least 2 chains of 4 draws; it has {x.shape[0]} of {x.shape[1]}.")
    scale = x.attrs.get("monitoring_scale")
    scale = scale if scale and x.min() > 0 and (scale == "log" or x.max() < 1) else None
    lengths = np.unique(np.geomspace(4, x.shape[1], 40).round().astype(int))
    return _sweeps(idata)[lengths - 1], [gelman_rubin(x.values[:, n // 2 : n], transform=scale) for n in lengths]


def rhat(idata: Any, name: str, *, ax: "Axes | None" = None) -> Axes:
    """R-hat and its upper limit against the length of the run, with the first half of the draws discarded each time."""
    sweeps, results = _by_length(idata, name)
    ax = labelled_axes(ax, "sweeps run", f"R-hat of {name}")
    ax.axhline(1, color="0.6", linewidth=1)
    ax.plot(sweeps, [result.rhat for result in results], color="C0", label="R-hat")
    ax.plot(sweeps, [result.rhat_upper for result in results], "--", color="C0", label="97.5% limit")
    return legend(ax)


def conservative_interval(idata: Any, name: str, *, ax: "Axes | None" = None) -> Axes:
    """Gelman and Rubin's 95% t interval against the length of the run. From overdispersed starts, it narrows."""
    sweeps, results = _by_length(idata, name)
    ax = labelled_axes(ax, "sweeps run", f"95% t interval of {name}")
    ax.fill_between(sweeps, [r.lower for r in results], [r.upper for r in results], alpha=0.3)
    return ax


def log_density(idata: Any, *, ax: "Axes | None" = None) -> Axes:
    """Each chain's mean log density, and its middle 95%. Stray chains are marked, and named if few."""
    lp = group_of(idata, "sample_stats", "Give the model a `log_density`")["lp"]
    chains, means = lp["chain"].values, lp.values.mean(1)
    ax = labelled_axes(ax, "chain", "log density")
    ax.vlines(
        chains, *np.quantile(lp.values, [0.025, 0.975], axis=1), color="C0", alpha=0.3, linewidth=min(200 / len(lp), 4)
    )
    ax.plot(chains, means, ".", color="C0", markersize=2 if len(lp) > 100 else 6)
    strays = stray_chains(lp) if lp.shape[0] >= 3 and lp.shape[1] >= 2 else []
    ax.plot(chains[strays], means[strays], "o", color="C3", markersize=4)
    for stray in strays if len(strays) <= 5 else []:
        ax.annotate(str(chains[stray]), (chains[stray], means[stray]), (5, 0), textcoords="offset points", color="C3")
    return ax
