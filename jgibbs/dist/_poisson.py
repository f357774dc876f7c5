"""The Poisson distribution. JAX's own sampler works in 32 bits, which distorts counts in the millions."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaincc, gammaln

from jgibbs.dist._base import Distribution, as_count
from jgibbs.dist._gamma import Gamma
from jgibbs.dist._random import Shape, first_accepted, fold, split, uniform
from jgibbs.dist._special import stirling_error


class Poisson(Distribution):
    """The number of events, where `rate` are expected."""

    _support = "discrete"

    def __init__(self, rate: Any) -> None:
        self.rate = self._parameter("rate", rate, "finite and at least 0")

    def _sample(self, key: Array, shape: Shape) -> Array:
        rate = jnp.broadcast_to(self.rate, shape)
        valid, few = (rate >= 0) & (rate < jnp.iinfo(jnp.result_type(int)).max / 2), rate < 10
        few_key, many_key = split(key)
        count = jnp.where(few, _by_waiting(few_key, rate, valid & few), _by_rejection(many_key, rate, valid & ~few))
        return as_count(count, valid)

    def _log_density(self, x: Array) -> Array:
        is_count = (x >= 0) & (x == jnp.floor(x))
        return jnp.where(is_count, _times_log(x, self.rate) - self.rate - gammaln(x + 1), -jnp.inf)

    def _cdf(self, x: Array) -> Array:
        return jnp.where(x < 0, 0, gammaincc(jnp.floor(x) + 1, self.rate))


class GammaPoisson(Distribution):
    """The negative binomial: a Poisson whose rate has a gamma distribution, of this shape and scale."""

    _support = "discrete"

    def __init__(self, shape: Any, scale: Any) -> None:
        self.shape = self._parameter("shape", shape, "positive and finite")
        self.scale = self._parameter("scale", scale, "finite and at least 0")

    def _sample(self, key: Array, shape: Shape) -> Array:
        rate_key, count_key = split(key)
        return Poisson(Gamma(self.shape, 1).sample(rate_key, shape) * self.scale).sample(count_key)

    def _log_density(self, x: Array) -> Array:
        ways = gammaln(x + self.shape) - gammaln(self.shape) - gammaln(x + 1)
        log_mass = ways + _times_log(x, self.scale) - (x + self.shape) * jnp.log1p(self.scale)
        return jnp.where((x >= 0) & (x == jnp.floor(x)), log_mass, -jnp.inf)


def _times_log(count: Array, x: Array) -> Array:
    """Unlike that of `xlogy`, its derivative is no NaN where both are 0."""
    return count * jnp.log(jnp.where((count == 0) & (x == 0), 1, x))


def _by_waiting(key: Array, rate: Array, wanted: Array) -> Array:
    """Multiply uniform numbers, whose logs are the waits between events, until the time runs out."""
    end = jnp.where(wanted, jnp.exp(-rate), 1)

    def wait(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, product, count = carry
        product *= uniform(fold(key, step), rate.shape)
        return step + 1, product, count + (product > end)

    start: tuple[Array, ...] = (jnp.zeros((), int), jnp.ones_like(rate), jnp.zeros(rate.shape, int))
    return lax.while_loop(lambda carry: (carry[1] > end).any(), wait, start)[2]


def _by_rejection(key: Array, rate: Array, wanted: Array) -> Array:
    """Hörmann's (1993) transformed rejection, for a rate of 10 or more. It works with the distance from the mode."""
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = -0.059 + 0.02483 * b
    mode = jnp.floor(rate)

    def propose(key: Array) -> tuple[Array, Array]:
        u, v = uniform(key, (2, *rate.shape))
        margin = 0.5 - abs(u - 0.5)
        step = jnp.floor((2 * a / margin + b) * (u - 0.5) + (rate - mode) + 0.43)
        above, gap = mode + step + 1, step + 1 - (rate - mode)
        log_mass = gap - (above - 1) * jnp.log1p(gap / rate) - jnp.log(2 * jnp.pi * above) / 2 - stirling_error(above)
        log_hat = jnp.log((1.1239 + 1.1328 / (b - 3.4)) / (a / margin**2 + b))
        return step, (above > 0) & (jnp.log(v) + log_hat <= log_mass)

    return mode.astype(int) + first_accepted(key, propose, wanted).astype(int)
