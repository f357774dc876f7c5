"""The gamma family."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln, xlogy

from jgibbs.dist._base import Distribution
from jgibbs.dist._normal_quantile import normal_away_from
from jgibbs.dist._random import Shape, first_accepted, normal_and_uniform, split, uniform


def _log_acceptance(d: Array, z: Array, y: Array) -> Array:
    """If `d (1 + y)^3` is Gamma(d + 1/3, 1), the log of the density of `z = y sqrt(9 d)` over a standard normal's."""
    return jnp.where(y > -1, z * z / 2 + d * (3 * (jnp.log1p(y) - y) - y * y * (3 + y)), -jnp.inf)


def _unboosted(key: Array, alpha: Array, shape: Shape) -> Array:
    """A draw of Gamma(alpha, 1), or of Gamma(alpha + 1, 1) if alpha is below 1, by Marsaglia and Tsang's (2000) method.

    Over 95% of proposals are accepted.
    """
    d = jnp.where(alpha < 1, alpha + 1, alpha) - 1 / 3
    unit = jnp.sqrt(1 / (9 * d))

    def propose(key: Array) -> tuple[Array, Array]:
        z, u = normal_and_uniform(key, shape)
        return unit * z, jnp.log(u) < _log_acceptance(d, z, unit * z)

    return d * (1 + first_accepted(key, propose, jnp.broadcast_to((alpha > 0) & jnp.isfinite(alpha), shape))) ** 3


def _boosted_log(key: Array, alpha: Array, unboosted: Array) -> Array:
    """Gamma(alpha) is Gamma(alpha + 1) U^(1/alpha), which can be far too small for a float: hence the log."""
    return jnp.log(unboosted) + jnp.where(alpha < 1, jnp.log(uniform(key, unboosted.shape)) / alpha, 0)


def log_standard_gamma(key: Array, alpha: Array, shape: Shape) -> Array:
    """The log of a Gamma(alpha, 1) draw."""
    proposal_key, boost_key = split(key)
    return _boosted_log(boost_key, alpha, _unboosted(proposal_key, alpha, shape))


def _scaled_gamma(key: Array, alpha: Array, shape: Shape, rate: Array, power: int) -> Array:
    """A Gamma(alpha, rate) draw to the power 1 or -1. Only a shape below 1 takes the long way, through logs."""
    proposal_key, boost_key = split(key)
    draw, rate = _unboosted(proposal_key, alpha, shape), _positive_or_nan(rate)
    return _representable(
        lax.cond(
            jnp.any(alpha < 1),
            lambda: jnp.exp(power * (_boosted_log(boost_key, alpha, draw) - jnp.log(rate))),
            lambda: draw / rate if power == 1 else rate / draw,
        )
    )


def standard_gamma_away_from(key: Array, alpha: Array, x: Array) -> Array:
    """For alpha of at least 1: overrelax the normal variable behind x, and correct for its law by Metropolis's test."""
    step_key, accept_key = split(key)
    d = alpha - 1 / 3
    unit, y = jnp.sqrt(1 / (9 * d)), jnp.exp(jnp.log(x / d) / 3) - 1
    z = normal_away_from(step_key, y / unit)
    gain = _log_acceptance(d, z, unit * z) - _log_acceptance(d, y / unit, y)
    # A start of 0 or infinity, which has no density, makes the gain NaN and is left at once.
    stays = (unit * z <= -1) | (jnp.log(uniform(accept_key, x.shape)) >= gain)
    return lax.optimization_barrier(jnp.where(stays, x, d * (1 + unit * z) ** 3))


def _representable(x: Array) -> Array:
    """The nearest float that is positive and has a finite reciprocal."""
    tiny = jnp.finfo(x.dtype).tiny
    return jnp.clip(x, tiny, 1 / tiny)


def positive_exp(log_x: Array) -> Array:
    return _representable(jnp.exp(log_x))


def _positive_or_nan(x: Array) -> Array:
    return jnp.where((x > 0) & (x < jnp.inf), x, jnp.nan)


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

    def _sample(self, key: Array, shape: Shape) -> Array:
        return _scaled_gamma(key, self.shape, shape, self.rate, 1)

    def _log_density(self, x: Array) -> Array:
        inside = _log_constant(self.shape, self.rate) + xlogy(self.shape - 1, x) - self.rate * x
        return jnp.where((x < 0) | (x == jnp.inf), -jnp.inf, inside)

    def _cdf(self, x: Array) -> Array:
        return gammainc(self.shape, self.rate * jnp.maximum(x, 0))


class _LogGamma(Gamma):
    def _sample(self, key: Array, shape: Shape) -> Array:
        return log_standard_gamma(key, self.shape, shape) - jnp.log(_positive_or_nan(self.rate))


class InverseGamma(Distribution):
    """Density proportional to `x^(-shape-1) exp(-scale/x)`. A zero parameter makes it an improper prior."""

    _support = "positive"

    def __init__(self, shape: Any, scale: Any) -> None:
        self.shape = self._parameter("shape", shape, "finite and at least 0")
        self.scale = self._parameter("scale", scale, "finite and at least 0")

    def _is_proper(self) -> bool:
        return bool(np.all(self.shape > 0) and np.all(self.scale > 0))

    def _sample(self, key: Array, shape: Shape) -> Array:
        return _scaled_gamma(key, self.shape, shape, self.scale, -1)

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
