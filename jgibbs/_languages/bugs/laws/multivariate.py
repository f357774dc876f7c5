"""The distributions of vectors and matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jgibbs import dist
from jgibbs._derive import families
from jgibbs._derive.families import Equal, Family, Other
from jgibbs._derive.parts import Shape
from jgibbs._languages.bugs.laws.base import COUNT, MATRIX, POSITIVE, VECTOR, WEIGHTS, Law, numbers
from jgibbs._languages.bugs.laws.discrete import Count
from jgibbs.dist import _linalg
from jgibbs.dist._base import as_count, is_known
from jgibbs.dist._random import fold


def inverse(matrix: Any) -> Any:
    """Of positive definite matrices, unless they are known."""
    if is_known(matrix):
        return np.linalg.inv(matrix)
    factor = _linalg.differentiable_cholesky(1.0 * matrix)
    return _linalg.gram(_linalg.differentiable_solve(factor[..., None, :, :], jnp.eye(matrix.shape[-1])))


class _AroundMean(Law):
    ndim = 1
    mean: Any

    @property
    def typical(self) -> Any:
        return self.mean


class NormalByPrecision(_AroundMean):
    names, demands = ("dmnorm",), (VECTOR, MATRIX)
    precision: Any

    def families(self, x: Any) -> list[Family]:
        return [families.NormalByPrecision(x, self.mean, self.precision)]

    def draw(self, key: Array, shape: Shape) -> Array:
        return dist.MultivariateNormal(self.mean, precision=self.precision).sample(key, shape[:-1])


class NormalByCovariance(_AroundMean):
    names, demands = ("dmnorm.vcov",), (VECTOR, MATRIX)
    covariance: Any

    def families(self, x: Any) -> list[Family]:
        return [families.NormalByCovariance(x, self.mean, self.covariance)]

    def draw(self, key: Array, shape: Shape) -> Array:
        return dist.MultivariateNormal(self.mean, self.covariance).sample(key, shape[:-1])


class MultivariateT(_AroundMean):
    names, demands = ("dmt",), (VECTOR, MATRIX, POSITIVE)
    precision: Any
    degrees_of_freedom: Any

    def families(self, x: Any) -> list[Family]:
        df, size = self.degrees_of_freedom, self.mean.shape[-1]
        factor = _linalg.differentiable_cholesky(jnp.asarray(self.precision))
        squares = _linalg.squared_norm(_linalg.matvec(factor.mT, x - self.mean))
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * jnp.log(np.pi * df)
        return [Other(constant + _linalg.log_determinant(factor) / 2 - (df + size) / 2 * jnp.log1p(squares / df))]

    def draw(self, key: Array, shape: Shape) -> Array:
        normal_key, gamma_key = dist.split(key)
        deviation = NormalByPrecision(jnp.zeros(shape[-1]), self.precision).draw(normal_key, shape)
        weight = dist.Gamma(self.degrees_of_freedom / 2, self.degrees_of_freedom / 2).sample(gamma_key, shape[:-1])
        return self.mean + deviation * weight[..., None] ** -0.5


class Wishart(Law):
    names, demands, kind, ndim = ("dwish",), (MATRIX, POSITIVE), "positive_definite", 2
    matrix: Any
    degrees_of_freedom: Any

    @property
    def typical(self) -> Any:
        return inverse(self.matrix) * numbers(self.degrees_of_freedom).asarray(self.degrees_of_freedom)[..., None, None]

    def families(self, x: Any) -> list[Family]:
        return [families.Wishart(x, self.degrees_of_freedom, inverse(self.matrix))]

    def draw(self, key: Array, shape: Shape) -> Array:
        return dist.Wishart(self.degrees_of_freedom, inverse(self.matrix)).sample(key, shape[:-2])


class Dirichlet(Law):
    """Its structural zeros have been taken out."""

    names, demands, kind, ndim = ("ddirch", "ddirich"), (WEIGHTS,), "simplex", 1
    weights: Any

    @property
    def lower(self) -> Any:
        return 0.0

    @property
    def typical(self) -> Any:
        return self.weights / self.weights.sum(-1, keepdims=True)

    def families(self, x: Any) -> list[Family]:
        return [families.Dirichlet(x, self.weights)]

    def draw(self, key: Array, shape: Shape) -> Array:
        return dist.Dirichlet(self.weights).sample(key, shape[:-1])


class Multinomial(Count):
    """Its weights have been divided by their sum."""

    names, demands, ndim = ("dmulti",), (WEIGHTS, COUNT), 1
    weights: Any
    total: Any

    @property
    def upper(self) -> Any:
        return 1.0 * numbers(self.total).asarray(self.total)[..., None]

    def families(self, x: Any) -> list[Family]:
        return [families.Multinomial(x, self.weights), Equal(1.0 * x.sum(-1) - self.total)]

    def draw(self, key: Array, shape: Shape) -> Array:
        """Each cell takes a binomial share of what the earlier ones have left."""
        weights = jnp.moveaxis(jnp.broadcast_to(self.weights, shape), -1, 0)
        rest = lax.cumsum(weights, reverse=True)

        def next_cell(left: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            count = dist.Binomial(left, cell[1]).sample(fold(key, cell[0]))
            return left - count, count

        cells = jnp.arange(len(weights)), weights / jnp.where(rest == 0, 1, rest)
        left, counts = lax.scan(next_cell, jnp.broadcast_to(jnp.asarray(self.total, float), shape[:-1]), cells)
        return as_count(jnp.moveaxis(counts, 0, -1), (left == 0)[..., None])
