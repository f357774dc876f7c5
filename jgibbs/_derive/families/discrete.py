"""Families of counts and categories."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jgibbs._derive.families.base import Family

_HUGE_SHAPE = 1e7


def _times_log(count: Any, p: Any) -> Array:
    """With no NaN, in it or its derivatives, where p is 0. A p that is negative beyond rounding is impossible."""
    is_impossible = ((p <= 0) & (count != 0)) | (p < -1e-12)
    return jnp.where(is_impossible, -jnp.inf, count * jnp.log(jnp.where(p <= 0, 1, p)))


class Poisson(Family):
    value: Any
    rate: Any

    def log_density(self) -> Array:
        return _times_log(self.value, self.rate) - self.rate - gammaln(self.value + 1)


class NegativeBinomial(Family):
    """A Poisson whose rate has a gamma distribution."""

    value: Any
    shape: Any
    rate: Any
    positive = ("shape", "rate")

    def log_density(self) -> Array:
        count, shape = self.value, self.shape
        # For a huge shape the two log gammas cancel, and Stirling's formula gives their difference.
        is_huge, modest = shape > _HUGE_SHAPE, jnp.minimum(shape, _HUGE_SHAPE)
        by_stirling = (shape + count - 0.5) * jnp.log1p(count / shape) + count * (jnp.log(shape) - 1)
        rising = jnp.where(is_huge, by_stirling, gammaln(count + modest) - gammaln(modest))
        log_chances = shape * jnp.log1p(1 / self.rate) + count * jnp.log1p(jnp.where(count == 0, 0, self.rate))
        return rising - gammaln(count + 1) - log_chances


class Bernoulli(Family):
    value: Any
    probability: Any

    def log_density(self) -> Array:
        return _times_log(self.value, self.probability) + _times_log(1 - self.value, 1 - self.probability)


class Binomial(Family):
    value: Any
    size: Any
    probability: Any

    def log_density(self) -> Array:
        failures = self.size - self.value
        ways = gammaln(self.size + 1) - gammaln(self.value + 1) - gammaln(failures + 1)
        return ways + _times_log(self.value, self.probability) + _times_log(failures, 1 - self.probability)


class Categorical(Family):
    """The value counts from 0."""

    value: Any
    probabilities: Any
    event_ndims: ClassVar = {"probabilities": 1}

    @property
    def counts(self) -> Array:
        return 1.0 * (self.value[..., None] == np.arange(self.probabilities.shape[-1]))

    def log_density(self) -> Array:
        return _times_log(self.counts, self.probabilities).sum(-1)


class Multinomial(Family):
    value: Any
    probabilities: Any
    event_ndims: ClassVar = {"value": 1, "probabilities": 1}

    def log_density(self) -> Array:
        ways = gammaln(self.value.sum(-1) + 1) - gammaln(self.value + 1).sum(-1)
        return ways + _times_log(self.value, self.probabilities).sum(-1)
