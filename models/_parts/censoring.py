"""Responses that are known only to lie in intervals: checking them, and what they can determine."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs.models._parts.design import least_squares, null_space, unit_columns
from jgibbs.models._parts.inputs import column, require
from jgibbs.models._parts.priors import improper


def intervals(lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The checked ends, and which rows say anything."""
    lower = column("lower", lower)
    upper = column("upper", upper, len(lower))
    require("lower", lower, ~np.isnan(lower) | np.isnan(upper), "-inf for an open end, and NaN only if `upper` is too")
    require("upper", upper, ~np.isnan(upper) | np.isnan(lower), "inf for an open end, and NaN only if `lower` is too")
    require("lower", lower, ~(lower > upper), "at most `upper`")
    require("lower", lower, lower != np.inf, "below inf")
    require("upper", upper, upper != -np.inf, "above -inf")
    used = np.isfinite(lower) | np.isfinite(upper)
    if not used.any():
        raise ValueError("`lower` and `upper` have no finite value: there are no data.")
    return lower, upper, used


def representatives(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The middle of each interval, or its only finite end."""
    return (np.where(np.isfinite(lower), lower, upper) + np.where(np.isfinite(upper), upper, lower)) / 2


def commonest(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions and counts of an eighth as many distinct rows, or 4. Their number ignores the rows' values."""
    size = min(max(len(rows) // 8, 4), len(rows))
    _, positions, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    chosen = np.argsort(-counts)[:size]
    return np.pad(positions[chosen], (0, size - len(chosen))), np.pad(counts[chosen], (0, size - len(chosen)))


def log_mass(errors: dist.Distribution, below: Array, above: Array) -> Array:
    """The log probability that a normal or t error, centred on 0, lies between the two."""
    if isinstance(errors, dist.Normal):
        return dist.Truncated(errors, below, above).log_mass()
    # The lower tail is the one that keeps its digits, and a finite stand-in keeps NaN out of the gradient.
    ends = jnp.where(below > -above, jnp.stack([-above, -below]), jnp.stack([below, above]))
    first, last = jnp.where(jnp.isinf(ends), 0, errors.cdf(jnp.where(jnp.isinf(ends), 0, ends)))
    return jnp.log(last - first)


def _is_feasible(**constraints: np.ndarray) -> bool:
    from scipy.optimize import linprog

    return linprog(np.zeros(constraints["A_ub"].shape[1]), bounds=(None, None), **constraints).status == 0


def fits_every_interval(X: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether some coefficients need no error at all, so that nothing keeps the variance from 0."""
    exact = lower == upper
    if exact.any() and least_squares(X[exact], lower[exact])[1] > 0:
        return False
    points = representatives(lower, upper)
    X = np.linalg.qr(X)[0]
    limits = np.concatenate([upper - points.mean(), points.mean() - lower]) / (points.std() or 1)
    return _is_feasible(A_ub=np.vstack([X, -X])[np.isfinite(limits)], b_ub=limits[np.isfinite(limits)])


def check_determined(X: np.ndarray, lower: np.ndarray, upper: np.ndarray, names: np.ndarray) -> None:
    """Refuse flat priors on the columns of X if the coefficients can run off in a direction that no row opposes."""
    X, side = unit_columns(X), np.isfinite(lower).astype(int) - np.isfinite(upper)
    free = null_space(X[side == 0])
    gains = (side[:, None] * X @ free.T)[side != 0]
    if len(free) and _is_feasible(A_ub=-gains, b_ub=np.zeros(len(gains)), A_eq=gains.sum(0)[None], b_eq=np.ones(1)):
        involved = names[(abs(free) > 1e-4).any(0)].tolist()
        reason = f"the responses that bear on {involved} are wholly censored on one side, so nothing bounds the other"
        raise improper("beta", reason, "Use a Normal")
