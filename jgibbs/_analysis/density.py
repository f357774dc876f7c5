"""Marginal posterior densities."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from jgibbs._analysis.conditionals import conditionals_at
from jgibbs._analysis.estimates import ChangeOfVariable, KernelEstimate, RaoBlackwell
from jgibbs._analysis.groups import find, find_scalar, flat_draws
from jgibbs._core.kernel import State
from jgibbs._core.layout import explain_missing
from jgibbs._core.model import Model
from jgibbs._core.plan import plan_of
from jgibbs._problems import warn, whole_number
from jgibbs.dist._support import as_support

if TYPE_CHECKING:
    import xarray as xr

_POINTS = 384
_MOST_POINTS = 2048
_TOLERANCE = 0.02  # of the integral


def density(
    model: Model | None,
    idata: Any,
    name: str,
    grid: Any = None,
    *,
    function: Callable[[State], Any] | None = None,
    method: Literal["kernel"] | None = None,
    max_draws: int = 10_000,
) -> "xr.DataArray":
    """The marginal posterior density of a variable, or the probabilities of a discrete one.

    Where the variable's conditional is known, this is the average of that over the draws (Rao-Blackwellisation), which
    is far more accurate than smoothing them. Otherwise it is a kernel estimate that respects the variable's bounds.

    Args:
        model: The model that gave `idata`. With None, it is always a kernel estimate.
        idata: The result of `sample`, or a selection of its chains and draws.
        name: A variable, or one element as `summary` labels it, such as "mu[slope]".
        grid: Increasing points at which to evaluate. By default they cover all but about 0.02% of the mass, and there
            is a warning unless the density's integral over them is near 1.
        function: `draw -> number`, written in JAX, where `draw` is a dict of the variables. It must be monotone in the
            scalar `name`. The result is then the function's density.
        method: "kernel" to insist on a kernel estimate.
        max_draws: How many of the draws to use, at most.

    Returns:
        An array with the variable's dimensions and then `value`, the grid. For each element it has the coordinates
        `method` ("Rao-Blackwell", "kernel" or "frequencies"), `integral`, `mode` and `mean`, which is Rao-Blackwellised
        if the density is.
    """
    import xarray as xr

    if method not in (None, "kernel"):
        raise ValueError(f'`method` must be None or "kernel"; got {method!r}.')
    given = None if grid is None else _checked_grid(grid)
    array, position = find(idata, name)
    template = (find_scalar(idata, name) if function or position is not None else array).isel(
        chain=0, draw=0, drop=True
    )
    elements = np.arange(template.size) + (position or 0)
    draws = flat_draws(idata, whole_number("max_draws", max_draws, 2))
    with jax.enable_x64(True):
        estimates = _estimates(model, draws, str(array.name), elements, function, method)
        points = _shared_grid([estimate.sample for estimate in estimates]) if given is None else given
        values = np.array([estimate(points) for estimate in estimates])

    is_discrete = estimates[0].sample.dtype.kind != "f"
    points = points.astype(int) if is_discrete and not (points % 1).any() else points
    integrals = values.sum(1) if is_discrete else np.trapezoid(values, points)
    if given is None and not (abs(integrals - 1) < _TOLERANCE).all():
        warn(
            f"The density of `{name}` integrates to {integrals[np.argmax(abs(integrals - 1))]:.3f} on its grid, not 1. "
            f"Ask for one element at a time, raise `max_draws`, or give a finer `grid`."
        )
    by_element = {
        "method": [estimate.method for estimate in estimates],
        "integral": integrals,
        "mode": points[values.argmax(1)],
        "mean": [estimate.mean for estimate in estimates],
    }
    coords = {key: (template.dims, np.reshape(x, template.shape)) for key, x in by_element.items()}
    return xr.DataArray(
        values.reshape(*template.shape, -1),
        coords={**{dim: template[dim].values for dim in template.dims}, "value": points, **coords},
        dims=(*template.dims, "value"),
        name=f"function of {name}" if function else name,
        attrs={"method": " and ".join(sorted(set(by_element["method"]))), "draws": len(draws[str(array.name)])},
    )


def _estimates(
    model: Model | None, draws: State, name: str, elements: np.ndarray, function: Any, method: str | None
) -> list[Any]:
    stored = draws[name].reshape(len(draws[name]), -1)
    conditionals = None if model is None or method else conditionals_at(model, draws, name, elements)
    estimates: list[Any] = []
    for column, element in enumerate(elements):
        own = jax.tree.map(lambda leaf, column=column: leaf[:, column], conditionals)
        if own is not None and not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(own)):
            estimate = RaoBlackwell(own)
            with explain_missing("`function`", draws, "check its spelling"):
                estimates.append(ChangeOfVariable(estimate, function, draws, name, element) if function else estimate)
            continue
        x = np.asarray(jax.vmap(function)(draws)) if function else stored[:, element]
        if not np.isfinite(x).all() or (x.dtype.kind == "f" and np.ptp(x) == 0):
            raise ValueError(f"`{name}` has no density: its draws are all equal, or not all finite.")
        bounds = (-math.inf, math.inf) if function else _bounds(model, name, element, x)
        estimates.append(KernelEstimate(x.astype(int) if x.dtype.kind == "b" else x, bounds))
    return estimates


def _bounds(model: Model | None, name: str, element: int, x: np.ndarray) -> Any:
    """From the model if it knows them. If not, draws that crowd up against 0 are taken to be bounded by it."""
    variable = plan_of(model).variables.get(name) if model else None
    support = variable.support if variable else None
    if variable and support == "positive_definite":
        *_, row, column = np.unravel_index(element, variable.shape)
        support = "positive" if row == column else "real"
    if support in (None, "discrete"):
        support = "positive" if 0 <= x.min() < np.ptp(np.quantile(x, [0.25, 0.75])) else "real"
    return as_support("unit_interval" if support == "simplex" else support)


def _checked_grid(grid: Any) -> np.ndarray:
    try:
        points = np.asarray(grid, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 1 or not points.size or not np.isfinite(points).all() or (np.diff(points) <= 0).any():
        raise ValueError(
            f"`grid` must be a vector of increasing numbers, such as np.linspace(0, 1, 200); got {grid!r:.80}."
        )
    return points


def _shared_grid(samples: list[np.ndarray]) -> np.ndarray:
    """Quantiles follow the mass into spikes and long tails, and even steps bridge the gaps between modes."""
    from scipy.special import ndtr

    if samples[0].dtype.kind != "f":
        first, last = min(x.min() for x in samples), max(x.max() for x in samples)
        return np.arange(first, last + 1) if last - first < 100_000 else np.unique(samples)
    count = max(min(_POINTS, _MOST_POINTS // len(samples)), 32)
    levels = np.concatenate([[0], ndtr(np.linspace(-3.7, 3.7, count // 2)), [1]])
    grids = [
        (np.quantile(x, levels), np.linspace(np.quantile(x, 0.001), np.quantile(x, 0.999), count // 2)) for x in samples
    ]
    points = np.unique(np.concatenate([part for pair in grids for part in pair]))
    return points[:: math.ceil(len(points) / (2 * _MOST_POINTS))]
