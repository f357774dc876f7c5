"""Special functions that stay accurate at very large parameters."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def stirling_error(x: Array) -> Array:
    """`log Gamma(x)` less Stirling's approximation to it."""
    inverse_square = 1 / (x * x)
    series = jnp.zeros_like(x)
    for coefficient in (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * inverse_square + coefficient
    direct = gammaln(x) - (x - 0.5) * jnp.log(x) + x - LOG_ROOT_TWO_PI
    return jnp.where(x < 15, direct, series / x)


def _deviance(count: Array, expected: Array) -> Array:
    """`count log(count / expected) + expected - count`, without cancellation when the two are close."""
    gap = (expected - count) / count
    return count * (gap - jnp.where(abs(gap) < 0.5, jnp.log1p(gap), jnp.log(expected / count)))


def log_beta_kernel(a: Array, b: Array, x: Array, complement: Array) -> Array:
    """`log(x^a complement^b / B(a, b))`, in Loader's (2000) form, whose terms stay small."""
    total = a + b
    return (
        0.5 * jnp.log(a / total * b)
        - LOG_ROOT_TWO_PI
        + stirling_error(total)
        - stirling_error(a)
        - stirling_error(b)
        - _deviance(a, total * x)
        - _deviance(b, total * complement)
    )


def beta_cdf(a: Array, b: Array, x: Array, complement: Array) -> Array:
    """The incomplete beta ratio at x, given `1 - x` too, which the caller may know more precisely.

    JAX's `betainc` stops its continued fraction after a fixed number of terms, and so is off by 0.01 at
    shapes of 1e7. This one runs until it converges.
    """
    a, b, x, complement = jnp.broadcast_arrays(a, b, x, complement)
    mirror = x * (b + 1) > complement * (a + 1)
    a, b = jnp.where(mirror, b, a), jnp.where(mirror, a, b)
    x, complement = jnp.where(mirror, complement, x), jnp.where(mirror, x, complement)
    tail = jnp.exp(log_beta_kernel(a, b, x, complement)) * _beta_fraction(a, b, x) / a
    return jnp.where(mirror, 1 - tail, tail)


def _beta_fraction(a: Array, b: Array, x: Array) -> Array:
    """The continued fraction 8.17.22 of the NIST handbook (DLMF), by Lentz's recurrence."""

    def add_two_terms(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        m, numerator, denominator, value, pending = carry
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        change = jnp.ones_like(x)
        for term in (even, odd):
            numerator, denominator = 1 + term / numerator, 1 / (1 + term * denominator)
            change *= numerator * denominator
        still_moving = abs(change - 1) > 4 * jnp.finfo(x.dtype).eps
        return m + 1, numerator, denominator, jnp.where(pending, value * change, value), pending & still_moving

    first = 1 / (1 - (a + b) * x / (a + 1))
    start: tuple[Array, ...] = (jnp.ones((), x.dtype), jnp.ones_like(x), first, first, jnp.ones(x.shape, bool))
    return lax.while_loop(lambda carry: carry[4].any(), add_two_terms, start)[3]
