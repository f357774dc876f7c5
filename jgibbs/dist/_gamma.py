"""The gamma family."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaincc, gammaln, xlogy

from jgibbs.dist._base import Distribution
from jgibbs.dist._random import Shape, first_accepted, normal, split, uniform


def log_standard_gamma(key: Array, alpha: Array, shape: Shape) -> Array:
    """The log of a Gamma(alpha, 1) draw, by Marsaglia and Tsang's (2000) method.

    Over 95% of proposals are accepted. A shape below 1 is drawn as Gamma(alpha + 1) U^(1/alpha), which
    can be far too small for a float: hence the log.
    """
    proposal_key, boost_key = split(key)
    alpha = jnp.broadcast_to(alpha, shape)
    d = jnp.where(alpha < 1, alpha + 1, alpha) - 1 / 3

    def propose(key: Array) -> tuple[Array, Array]:
        normal_key, uniform_key = split(key)
        z = normal(normal_key, shape)
        y = z / jnp.sqrt(9 * d)
        log_root = jnp.log1p(y)
        log_ratio = z * z / 2 + d * (3 * (log_root - y) - y * y * (3 + y))
        return 3 * log_root, (y > -1) & (jnp.log(uniform(uniform_key, shape)) < log_ratio)

    log_draw = jnp.log(d) + first_accepted(proposal_key, propose, (alpha > 0) & jnp.isfinite(alpha))
    return log_draw + jnp.where(alpha < 1, jnp.log(uniform(boost_key, shape)) / alpha, 0)


def positive_exp(log_x: Array) -> Array:
    """`exp`, rounded to the nearest float that is positive and has a finite reciprocal."""
    tiny = jnp.finfo(log_x.dtype).tiny
    return jnp.clip(jnp.exp(log_x), tiny, 1 / tiny)


def _log_positive(x: Array) -> Array:
    return jnp.where((x > 0) & (x < jnp.inf), jnp.log(x), jnp.nan)


def _log_constant(shape: Array, rate: Array) -> Array:
    constant = jnp.where((shape > 0) & (rate > 0), shape * jnp.log(rate) - gammaln(shape), 0)
    return jnp.where(rate >= 0, constant, jnp.nan)


class Gamma(Distribution):
    """Density proportional to `x^(shape-1) exp(-rate x)`. A zero parameter makes it an improper prior.

    With a tiny shape, many draws lie below the smallest positive float and are rounded up to it.
    `sample_log` returns their exact logs.
    """

    _support = "positive"

    def __init__(self, shape: Any, rate: Any) -> None:
        self.shape = self._parameter("shape", shape, "finite and at least 0")
        self.rate = self._parameter("rate", rate, "finite and at least 0")

    def sample_log(self, key: Any, shape: Any = None) -> Array:
        """The logs of the draws that `sample` gives, with no underflow."""
        return _LogGamma(self.shape, self.rate).sample(key, shape)

    def _is_proper(self) -> bool:
        return bool(np.all(self.shape > 0) and np.all(self.rate > 0))

    def _sample_log(self, key: Array, shape: Shape) -> Array:
        return log_standard_gamma(key, self.shape, shape) - _log_positive(self.rate)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return positive_exp(self._sample_log(key, shape))

    def _log_density(self, x: Array) -> Array:
        inside = _log_constant(self.shape, self.rate) + xlogy(self.shape - 1, x) - self.rate * x
        return jnp.where((x < 0) | (x == jnp.inf), -jnp.inf, inside)

    def _cdf(self, x: Array) -> Array:
        return gammainc(self.shape, self.rate * jnp.maximum(x, 0))


class _LogGamma(Gamma):
    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._sample_log(key, shape)


class InverseGamma(Distribution):
    """Density proportional to `x^(-shape-1) exp(-scale/x)`. A zero parameter makes it an improper prior."""

    _support = "positive"

    def __init__(self, shape: Any, scale: Any) -> None:
        self.shape = self._parameter("shape", shape, "finite and at least 0")
        self.scale = self._parameter("scale", scale, "finite and at least 0")

    def _is_proper(self) -> bool:
        return bool(np.all(self.shape > 0) and np.all(self.scale > 0))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return positive_exp(_log_positive(self.scale) - log_standard_gamma(key, self.shape, shape))

    def _log_density(self, x: Array) -> Array:
        inside = _log_constant(self.shape, self.scale) - (self.shape + 1) * jnp.log(x) - self.scale / x
        return jnp.where(x <= 0, -jnp.inf, inside)

    def _cdf(self, x: Array) -> Array:
        return jnp.where(x <= 0, 0, gammaincc(self.shape, self.scale / x))


class Exponential(Distribution):
    """Density `rate exp(-rate x)`. A rate of 0 or less makes it improper, until it is `Truncated` above."""

    _support = "positive"

    def __init__(self, rate: Any) -> None:
        self.rate = self._parameter("rate", rate, "finite")

    def _is_proper(self) -> bool:
        return bool(np.all(self.rate > 0))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return jnp.where(self.rate > 0, -jnp.log(uniform(key, shape)) / self.rate, jnp.nan)

    def _log_density(self, x: Array) -> Array:
        return jnp.where(x < 0, -jnp.inf, jnp.log(jnp.where(self.rate > 0, self.rate, 1)) - self.rate * x)

    def _cdf(self, x: Array) -> Array:
        return jnp.where(self.rate > 0, -jnp.expm1(-self.rate * jnp.maximum(x, 0)), jnp.nan)
