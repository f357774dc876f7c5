"""Distributions of proportions. They normalise gamma draws in logs, so tiny shapes give no 0/0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, xlog1py, xlogy

from jgibbs.dist._base import Distribution
from jgibbs.dist._gamma import Gamma, log_standard_gamma, positive_exp, standard_gamma_away_from
from jgibbs.dist._random import Shape, split
from jgibbs.dist._special import beta_cdf


def open_unit_interval(x: Array) -> Array:
    """Rounded to the nearest float strictly between 0 and 1."""
    return jnp.clip(x, jnp.finfo(x.dtype).tiny, 1 - jnp.finfo(x.dtype).epsneg)


class Beta(Distribution):
    """Density proportional to `x^(a-1) (1-x)^(b-1)`. Draws are rounded into the open interval (0, 1)."""

    _support = "unit_interval"

    def __init__(self, a: Any, b: Any) -> None:
        self.a = self._parameter("a", a, "positive and finite")
        self.b = self._parameter("b", b, "positive and finite")

    def _sample(self, key: Array, shape: Shape) -> Array:
        shapes = jnp.stack([jnp.broadcast_to(self.a, shape), jnp.broadcast_to(self.b, shape)])
        log_a, log_b = log_standard_gamma(key, shapes, shapes.shape)
        return open_unit_interval(jax.nn.sigmoid(log_a - log_b))

    def _sample_away_from(self, key: Array, x: Array) -> Array:
        """The gammas behind x have a sum that is independent of it, so they can be brought back, and overrelaxed."""
        sum_key, step_key = split(key)
        shapes = jnp.stack([jnp.broadcast_to(self.a, x.shape), jnp.broadcast_to(self.b, x.shape)])

        def step() -> Array:
            gammas = jnp.stack([x, 1 - x]) * Gamma(shapes.sum(0), 1).sample(sum_key)
            first, second = standard_gamma_away_from(step_key, shapes, gammas)
            return open_unit_interval(first / (first + second))

        return lax.cond(~(shapes >= 1).all(), lambda: self._sample(key, x.shape), step)

    def _log_density(self, x: Array) -> Array:
        constant = gammaln(self.a + self.b) - gammaln(self.a) - gammaln(self.b)
        return jnp.where((x < 0) | (x > 1), -jnp.inf, constant + xlogy(self.a - 1, x) + xlog1py(self.b - 1, -x))

    def _cdf(self, x: Array) -> Array:
        x = jnp.clip(x, 0, 1)
        return beta_cdf(self.a, self.b, x, 1 - x)


class Dirichlet(Distribution):
    """Proportions that sum to 1 along the last axis, with density proportional to `prod(x^(alpha-1))`."""

    _support = "simplex"
    _event_ndim = 1

    def __init__(self, alpha: Any) -> None:
        self.alpha = self._parameter("alpha", alpha, "positive and finite")
        self.alpha = self.alpha if self.alpha.ndim else self.alpha[None]  # as a prior, it serves every cell

    def _batch_shape(self) -> Shape:
        return self.alpha.shape[:-1]

    def _sample(self, key: Array, shape: Shape) -> Array:
        log_gammas = log_standard_gamma(key, self.alpha, (*shape, self.alpha.shape[-1]))
        return positive_exp(jax.nn.log_softmax(log_gammas))

    def _log_density(self, x: Array) -> Array:
        inside = gammaln(self.alpha.sum(-1)) + (xlogy(self.alpha - 1, x) - gammaln(self.alpha)).sum(-1)
        outside = (x < 0).any(-1) | (abs(x.sum(-1) - 1) > jnp.finfo(x.dtype).eps ** 0.5)
        return jnp.where(outside, -jnp.inf, inside)
