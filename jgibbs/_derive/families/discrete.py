"""Families of counts and categories."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jgibbs._derive.families.base import Family

_HUGE_SHAPE = 1e7
_ROUNDING = 1e-12  # of a probability


def _times_log(count: Any, p: Any) -> Array:
    """With no NaN, in it or its derivatives, where p is 0. A p that is negative beyond rounding is impossible."""
    is_impossible = ((p <= 0) & (count != 0)) | (p < -_ROUNDING)
    return jnp.where(is_impossible, -jnp.inf, count * jnp.log(jnp.where(p <= 0, 1, p)))


def log_ways(size: Any, successes: Any) -> Array:
    ways = gammaln(size + 1) - gammaln(successes + 1) - gammaln(size - successes + 1)
    return jnp.where(size < successes, -jnp.inf, ways)


class Poisson(Family):
    value: Any
    rate: Any

    def log_density(self) -> Array:
        # An infinite rate makes every count impossible, and is no NaN.
        finite = jnp.where(self.rate == jnp.inf, 1, self.rate)
        return _times_log(self.value, finite) - self.rate - gammaln(self.value + 1)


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
        p = self.probability
        is_valid = (p >= -_ROUNDING) & (p <= 1 + _ROUNDING) | jnp.isnan(p)
        return jnp.where(is_valid, _times_log(1.0, jnp.where(self.value == 0, 1 - p, p)), -jnp.inf)


class Binomial(Family):
    value: Any
    size: Any
    probability: Any

    def log_density(self) -> Array:
        of_failures = _times_log(self.size - self.value, 1 - self.probability)
        return log_ways(self.size, self.value) + _times_log(self.value, self.probability) + of_failures

    def shortfall(self) -> Any:
        return self.value - self.size

    def chances(self) -> tuple[Any, Any]:
        """Of success, and of failure."""
        return self.probability, 1 - self.probability


class Categorical(Family):
    """The value counts from 0."""

    value: Any
    probabilities: Any
    event_ndims: ClassVar = {"probabilities": 1}

    @property
    def counts(self) -> Array:
        return 1.0 * (self.value[..., None] == np.arange(self.probabilities.shape[-1]))

    def log_density(self) -> Array:
        own = jnp.where(self.counts == 1, self.probabilities, 0).sum(-1)
        return jnp.where(jnp.any(self.probabilities < -_ROUNDING, -1), -jnp.inf, _times_log(1.0, own))


class Multinomial(Family):
    value: Any
    probabilities: Any
    event_ndims: ClassVar = {"value": 1, "probabilities": 1}

    def log_density(self) -> Array:
        ways = gammaln(self.value.sum(-1) + 1) - gammaln(self.value + 1).sum(-1)
        return ways + _times_log(self.value, self.probabilities).sum(-1)
