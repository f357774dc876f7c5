"""Distributions of covariance and precision matrices."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import multigammaln

from jgibbs.dist import _linalg
from jgibbs.dist._base import Distribution
from jgibbs.dist._gamma import log_standard_gamma, positive_exp
from jgibbs.dist._random import Shape, normal, split


class _WishartFamily(Distribution):
    _support = "positive_definite"
    _event_ndim = 2
    df: Any
    scale: Any

    def _batch_shape(self) -> Shape:
        return self._broadcast(self.df.shape, self.scale.shape[:-2])

    def _is_proper(self) -> bool:
        return bool(np.all(self.df > self.scale.shape[-1] - 1) and np.any(self.scale))

    def _bartlett(self, key: Array, shape: Shape) -> Array:
        """The Cholesky factor of a Wishart draw with the identity as its scale."""
        size = self.scale.shape[-1]
        gamma_key, normal_key = split(key)
        half_df = (self.df[..., None] - jnp.arange(size)) / 2
        diagonal = positive_exp((math.log(2) + log_standard_gamma(gamma_key, half_df, (*shape, size))) / 2)
        below = jnp.tril(normal(normal_key, (*shape, size, size)), -1)
        return below + diagonal[..., None] * jnp.eye(size)

    def _log_density_from(self, x: Array, sign: int) -> Array:
        """The Wishart's log density if `sign` is 1, and the inverse Wishart's if it is -1."""
        size = x.shape[-1]
        factor, scale_factor = _linalg.cholesky(x), _linalg.cholesky(self.scale)
        ratio = _linalg.solve_rows(*((scale_factor, factor.mT) if sign == 1 else (factor, scale_factor.mT)))
        has_scale = self.scale[..., 0, 0] != 0
        trace = jnp.where(has_scale, _linalg.squared_norm(ratio).sum(-1), 0)
        constant = multigammaln(self.df / 2, size)
        constant += self.df / 2 * (size * math.log(2) + sign * _linalg.log_determinant(scale_factor))
        constant = jnp.where(has_scale & (self.df > size - 1), constant, 0)
        log_determinant = _linalg.log_determinant(factor)
        inside = (sign * self.df - size - 1) / 2 * log_determinant - trace / 2 - constant
        return jnp.where(jnp.isfinite(log_determinant), inside, -jnp.inf)


class Wishart(_WishartFamily):
    """Positive definite matrices with mean `df * scale`. It is improper unless `df` exceeds size - 1."""

    def __init__(self, df: Any, scale: Any) -> None:
        self.df = self._parameter("df", df, "finite and at least 0")
        self.scale = self._matrix("scale", scale)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return _linalg.gram(_linalg.matmul(_linalg.cholesky(self.scale), self._bartlett(key, shape)))

    def _log_density(self, x: Array) -> Array:
        return self._log_density_from(x, 1)


class InverseWishart(_WishartFamily):
    """Density proportional to `|X|^(-(df+size+1)/2) exp(-trace(scale X^-1)/2)`.

    It is improper if `df` is at most size - 1, or `scale` is all zeros.
    """

    def __init__(self, df: Any, scale: Any) -> None:
        self.df = self._parameter("df", df, "finite and at least 0")
        self.scale = self._matrix("scale", scale, zero_allowed=True)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return _linalg.gram(_linalg.solve_rows(self._bartlett(key, shape), _linalg.cholesky(self.scale)))

    def _log_density(self, x: Array) -> Array:
        return self._log_density_from(x, -1)
