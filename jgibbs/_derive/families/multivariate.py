"""Families of real vectors and matrices."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jgibbs import dist
from jgibbs._derive.families.base import Family
from jgibbs.dist import _linalg
from jgibbs.dist._special import LOG_ROOT_TWO_PI


class Dirichlet(Family):
    value: Any
    concentration: Any
    event_ndims: ClassVar = {"value": 1, "concentration": 1}
    positive = ("concentration",)

    def log_density(self) -> Array:
        a = self.concentration
        return gammaln(a.sum(-1)) + jnp.sum((a - 1) * jnp.log(self.value) - gammaln(a), -1)


class MultivariateNormal(Family):
    """What its three forms share."""

    value: Any
    mean: Any
    event_ndims: ClassVar = {"value": 1, "mean": 1, "covariance": 2, "precision": 2, "factor": 2}

    def lower_factor(self) -> Array:
        """Of the covariance."""
        raise NotImplementedError

    def log_density(self) -> Array:
        factor = self.lower_factor()
        squares = _linalg.squared_norm(_linalg.differentiable_solve(factor, self.value - self.mean))
        return -(squares + _linalg.log_determinant(factor)) / 2 - factor.shape[-1] * LOG_ROOT_TWO_PI


class NormalByCovariance(MultivariateNormal):
    covariance: Any

    def lower_factor(self) -> Array:
        return _linalg.differentiable_cholesky(self.covariance)


class NormalByPrecision(MultivariateNormal):
    precision: Any

    def lower_factor(self) -> Array:
        """From the precision's factor in the reverse order."""
        reversed_factor = _linalg.differentiable_cholesky(self.precision[..., ::-1, ::-1])
        inverse = _linalg.differentiable_solve(reversed_factor[..., None, :, :], jnp.eye(reversed_factor.shape[-1]))
        return inverse[..., ::-1, ::-1]

    def log_density(self) -> Array:
        factor = _linalg.differentiable_cholesky(self.precision)
        squares = _linalg.squared_norm(_linalg.matvec(factor.mT, self.value - self.mean))
        return (_linalg.log_determinant(factor) - squares) / 2 - factor.shape[-1] * LOG_ROOT_TWO_PI


class NormalByFactor(MultivariateNormal):
    factor: Any

    def lower_factor(self) -> Array:
        return self.factor


class Wishart(Family):
    value: Any
    df: Any
    scale: Any
    event_ndims: ClassVar = {"value": 2, "scale": 2}

    def log_density(self) -> Array:
        return dist.Wishart(self.df, self.scale).log_density(self.value)


class InverseWishart(Family):
    value: Any
    df: Any
    scale: Any
    event_ndims: ClassVar = {"value": 2, "scale": 2}

    def log_density(self) -> Array:
        return dist.InverseWishart(self.df, self.scale).log_density(self.value)
