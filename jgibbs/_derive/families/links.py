"""The families of generalised linear models, in terms of their linear predictors.

A probability rounds to 1 long before its predictor is large, and then a failure would seem impossible. These keep their
digits there, and their gradients are cheaper. Each gradient is only in the predictor, and only guides a path.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jgibbs._derive import tails
from jgibbs._derive.families.base import Family
from jgibbs._derive.families.discrete import log_ways
from jgibbs.dist._special import LOG_ROOT_TWO_PI

_FAR, _TERMS = -12.0, 12  # beyond this a normal tail's series is exact, and soon after it `erfc` is 0 in float32


def _times(count: Any, log_chance: Array) -> Array:
    return jnp.where(count == 0, 0, count * log_chance)


@jax.custom_jvp
def _by_logit(predictor: Array, successes: Any, size: Any) -> Array:
    against = jnp.where(predictor > 0, size - successes, successes)
    # XLA's `log1p` is not vectorised, and would gain only digits that the sum over the rows loses.
    return -_times(against, abs(predictor)) - size * jnp.log(1 + jnp.exp(-abs(predictor)))


@_by_logit.defjvp
def _by_logit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    predictor, successes, size = primals
    return _by_logit(*primals), (successes - size / (1 + jnp.exp(-predictor))) * tangents[0]


@jax.custom_jvp
def log_normal_cdf(z: Array) -> Array:
    inverse, series = 1 / z**2, jnp.ones(())
    for odd in range(2 * _TERMS - 1, 0, -2):
        series = 1 - odd * inverse * series
    is_far = z < _FAR
    log_part = jnp.log(jnp.where(is_far, -series / z, lax.erfc(-z / np.sqrt(2)) / 2))
    return log_part - jnp.where(is_far, z**2 / 2 + LOG_ROOT_TWO_PI, 0)


@log_normal_cdf.defjvp
def _log_normal_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    slope = jnp.where(z < _FAR, -z, np.sqrt(2 / np.pi) * jnp.exp(-(z**2) / 2) / lax.erfc(-z / np.sqrt(2)))
    return log_normal_cdf(z), slope * tangents[0]


@jax.custom_jvp
def _by_probit(predictor: Array, successes: Any, failures: Any) -> Array:
    """The smaller tail gives the larger, which saves half the work."""
    in_tail, in_rest = (jnp.where(predictor < 0, a, b) for a, b in ((successes, failures), (failures, successes)))
    log_rest = jnp.log(1 - lax.erfc(abs(predictor) / np.sqrt(2)) / 2)
    return _times(in_tail, log_normal_cdf(-abs(predictor))) + in_rest * log_rest


@_by_probit.defjvp
def _by_probit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    predictor, successes, failures = primals
    tail, density = lax.erfc(abs(predictor) / np.sqrt(2)) / 2, jnp.exp(-(predictor**2) / 2 - LOG_ROOT_TWO_PI)
    of_tail, of_rest = jnp.where(abs(predictor) > -_FAR, abs(predictor), density / tail), density / (1 - tail)
    slope = jnp.where(predictor < 0, successes * of_tail - failures * of_rest, successes * of_rest - failures * of_tail)
    return _by_probit(*primals), slope * tangents[0]


class Linked(Family):
    value: Any
    predictor: Any


class PoissonByLog(Linked):
    def log_density(self) -> Array:
        return _times(self.value, self.predictor) - jnp.exp(self.predictor) - gammaln(self.value + 1)


class BernoulliByLogit(Linked):
    def log_density(self) -> Array:
        return _by_logit(self.predictor, self.value, 1.0)


class BernoulliByProbit(Linked):
    def log_density(self) -> Array:
        return log_normal_cdf((2 * self.value - 1) * self.predictor)


class BernoulliByCloglog(Linked):
    def log_density(self) -> Array:
        return jnp.where(self.value == 1, *tails.from_hazard(self.predictor))


class LinkedBinomial(Linked):
    size: Any

    def log_density(self) -> Array:
        return log_ways(self.size, self.value) + self._log_chances(self.size - self.value)

    def shortfall(self) -> Any:
        return self.value - self.size

    def _log_chances(self, failures: Array) -> Array:
        raise NotImplementedError


class BinomialByLogit(LinkedBinomial):
    def _log_chances(self, failures: Array) -> Array:
        return _by_logit(self.predictor, self.value, self.size)

    def chances(self) -> tuple[Array, Array]:
        return lax.logistic(1.0 * self.predictor), lax.logistic(-1.0 * self.predictor)


class BinomialByProbit(LinkedBinomial):
    def _log_chances(self, failures: Array) -> Array:
        return _by_probit(self.predictor, self.value, failures)


class BinomialByCloglog(LinkedBinomial):
    def _log_chances(self, failures: Array) -> Array:
        of_success, of_failure = tails.from_hazard(self.predictor)
        return _times(self.value, of_success) + _times(failures, of_failure)
