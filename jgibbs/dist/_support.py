"""Where a variable lives, and the map between there and an unconstrained scale."""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs.dist import _linalg

SupportLike: TypeAlias = str | tuple[float, float]

_INTERVALS = {"real": (-math.inf, math.inf), "positive": (0.0, math.inf), "unit_interval": (0.0, 1.0)}
_OTHERS = ("simplex", "positive_definite", "correlation_factor", "discrete")
_LARGEST_BY_ENTRY = 4  # beyond this, a formula for each entry of a matrix takes too long to compile


def as_support(support: Any) -> SupportLike:
    """The support in its standard form, in which every interval is a pair of floats."""
    if isinstance(support, str):
        if support in _INTERVALS or support in _OTHERS:
            return _INTERVALS.get(support, support)
    elif np.shape(support) == (2,) and support[0] < support[1]:
        return float(support[0]), float(support[1])
    raise ValueError(
        f"`support` must be one of {[*_INTERVALS, *_OTHERS]} or a pair (lower, upper) with lower < upper; "
        f"got {support!r}."
    )


def free_shape(support: SupportLike | None, shape: tuple[int, ...]) -> tuple[int, ...]:
    """That of a value on the unconstrained scale."""
    if support == "simplex":
        return (*shape[:-1], shape[-1] - 1)
    if support in ("positive_definite", "correlation_factor"):
        return (*shape[:-2], shape[-1] * (shape[-1] + (1 if support == "positive_definite" else -1)) // 2)
    return shape


def unconstrain(support: SupportLike, x: Array) -> Array:
    if support == "correlation_factor":
        rows, columns = np.tril_indices(x.shape[-1], -1)
        return jnp.arcsinh(x[..., rows, columns] / x[..., rows, rows])
    if support == "simplex":
        return jnp.log(x[..., :-1]) - jnp.log(x[..., -1:])
    if support == "positive_definite":
        # Log residual sds and regression coefficients, whose posterior has no curved ridge at a correlation near 1.
        factor = _linalg.cholesky(x)
        if x.shape[-1] > _LARGEST_BY_ENTRY:
            rows, columns = np.tril_indices(x.shape[-1])
            sds = factor[..., columns, columns]
            return jnp.where(rows == columns, jnp.log(sds), factor[..., rows, columns] / sds)
        entries = [
            jnp.log(factor[..., i, i]) if i == j else factor[..., i, j] / factor[..., j, j]
            for i in range(x.shape[-1])
            for j in range(i + 1)
        ]
        return jnp.stack(entries, -1)
    lower, upper = map(float, support)
    if lower == -math.inf:
        return x if upper == math.inf else jnp.log(upper - x)
    return jnp.log(x - lower) if upper == math.inf else jnp.log(x - lower) - jnp.log(upper - x)


def constrain(support: SupportLike, z: Array) -> tuple[Array, Array]:
    """The inverse of `unconstrain`, and the log Jacobian of each element, vector or matrix."""
    if support == "simplex":
        log_x = jax.nn.log_softmax(jnp.concatenate([z, jnp.zeros_like(z[..., :1])], -1))
        return jnp.exp(log_x), log_x.sum(-1)
    if support == "positive_definite":
        return _constrain_matrix(z)
    if support == "correlation_factor":
        return _constrain_correlation_factor(z)
    lower, upper = map(float, support)
    if (lower, upper) == _INTERVALS["real"]:
        return z, jnp.zeros_like(z)
    if upper == math.inf:
        return lower + jnp.exp(z), z
    if lower == -math.inf:
        return upper - jnp.exp(z), z
    log_jacobian = math.log(upper - lower) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
    return lower + (upper - lower) * jax.nn.sigmoid(z), log_jacobian


def _constrain_correlation_factor(z: Array) -> tuple[Array, Array]:
    """Each row is `(sinh(z), 1)`, scaled to a length of 1."""
    size = math.isqrt(2 * z.shape[-1]) + 1
    places = np.zeros((size, size), int)
    places[np.tril_indices(size, -1)] = np.arange(z.shape[-1])
    rows = jnp.where(np.tri(size, k=-1, dtype=bool), jnp.sinh(z)[..., places], np.eye(size))
    lengths = jnp.sqrt(jnp.sum(rows**2, -1))
    log_jacobian = jnp.log(jnp.cosh(z)).sum(-1) - jnp.sum((np.arange(size) + 2) * jnp.log(lengths), -1)
    return rows / lengths[..., None], log_jacobian


def _constrain_matrix(z: Array) -> tuple[Array, Array]:
    size = math.isqrt(2 * z.shape[-1])
    if size > _LARGEST_BY_ENTRY:
        return _constrain_large_matrix(z, size)
    log_sds = [z[..., i * (i + 3) // 2] for i in range(size)]
    rows = [
        [jnp.exp(log_sds[j]) * (z[..., i * (i + 1) // 2 + j] if j < i else 1) for j in range(i + 1)]
        for i in range(size)
    ]
    log_jacobian = sum((math.log(2) + 2 * (size - j) * log_sds[j] for j in range(size)), jnp.zeros(()))
    return _linalg.gram(_linalg.lower_triangular(rows)), log_jacobian


def _constrain_large_matrix(z: Array, size: int) -> tuple[Array, Array]:
    places = np.zeros((size, size), int)
    places[np.tril_indices(size)] = np.arange(z.shape[-1])
    log_sds = z[..., np.diag(places)]
    coefficients = jnp.where(np.tri(size, k=-1, dtype=bool), z[..., places], np.eye(size))
    log_jacobian = jnp.sum(math.log(2) + 2 * (size - np.arange(size)) * log_sds, -1)
    return _linalg.gram(coefficients * jnp.exp(log_sds)[..., None, :]), log_jacobian
