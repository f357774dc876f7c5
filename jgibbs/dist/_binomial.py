"""The binomial distribution."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlog1py, xlogy

from jgibbs.dist._base import Distribution, as_count
from jgibbs.dist._random import Shape, first_accepted, fold, split, uniform
from jgibbs.dist._special import beta_cdf, log_beta_kernel, stirling_error


class Binomial(Distribution):
    """The number of successes in `n` trials, each with probability `p`."""

    _support = "discrete"

    def __init__(self, n: Any, p: Any) -> None:
        self.n = self._parameter("n", n, "a whole number, at least 0")
        self.p = self._parameter("p", p, "between 0 and 1")

    def _sample(self, key: Array, shape: Shape) -> Array:
        n, p = jnp.broadcast_to(self.n, shape), jnp.broadcast_to(self.p, shape)
        valid = (n >= 0) & (n == jnp.floor(n)) & (n < jnp.iinfo(jnp.result_type(int)).max) & (p >= 0) & (p <= 1)
        rarer = jnp.minimum(p, 1 - p)
        few = n * rarer < 10
        few_key, many_key = split(key)
        count = jnp.where(
            few, _by_waiting(few_key, n, rarer, valid & few), _by_rejection(many_key, n, rarer, valid & ~few)
        )
        return as_count(jnp.where(p > 0.5, n.astype(int) - count, count), valid)

    def _log_density(self, x: Array) -> Array:
        n, p = self.n, self.p
        between = log_beta_kernel(x, n - x, p, 1 - p) + jnp.log(n / x / (n - x))
        inside = jnp.where((x == 0) | (x == n), xlogy(x, p) + xlog1py(n - x, -p), between)
        return jnp.where((x < 0) | (x > n) | (x != jnp.floor(x)), -jnp.inf, inside)

    def _cdf(self, x: Array) -> Array:
        k = jnp.floor(x)
        inside = (k >= 0) & (k < self.n)
        a, b = jnp.where(inside, self.n - k, 1), jnp.where(inside, k + 1, 1)
        return jnp.where(inside, beta_cdf(a, b, 1 - self.p, self.p), k >= 0)


def _by_waiting(key: Array, n: Array, p: Array, wanted: Array) -> Array:
    """Add up the geometric waits between successes until the trials run out."""

    def wait(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, trials, count, going = carry
        trials += jnp.floor(jnp.log(uniform(fold(key, step), n.shape)) / jnp.log1p(-p)) + 1
        going &= trials <= n
        return step + 1, trials, count + going, going

    start: tuple[Array, ...] = (jnp.zeros((), int), jnp.zeros_like(n), jnp.zeros(n.shape, int), wanted & (p > 0))
    return lax.while_loop(lambda carry: carry[3].any(), wait, start)[2]


def _by_rejection(key: Array, n: Array, p: Array, wanted: Array) -> Array:
    """Hörmann's (1993) transformed rejection, for `n p >= 10` and `p <= 1/2`.

    It works with the distance from the mode, so that even float32 loses little at n = 1e9.
    """
    sd = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    mode = jnp.floor((n + 1) * p)
    below, above = mode + 1, n - mode + 1
    slope = jnp.log(above * p / (below * (1 - p)))

    def log_factorial_curvature(x: Array, step: Array) -> Array:
        return (x + step - 0.5) * jnp.log1p(step / x) + stirling_error(x + step) - stirling_error(x)

    def propose(key: Array) -> tuple[Array, Array]:
        u, v = uniform(key, (2, *n.shape))
        margin = 0.5 - abs(u - 0.5)
        step = jnp.floor((2 * a / margin + b) * (u - 0.5) + (n * p - mode) + 0.5)
        log_mass = step * slope - log_factorial_curvature(below, step) - log_factorial_curvature(above, -step)
        log_hat = jnp.log((2.83 + 5.1 / b) * sd / (a / margin**2 + b))
        return step, (step > -below) & (step < above) & (jnp.log(v) + log_hat <= log_mass)

    return mode.astype(int) + first_accepted(key, propose, wanted).astype(int)
