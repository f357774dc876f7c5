"""Logs of tail probabilities, which keep their digits however far out they are."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import erf, log_ndtr

from jgibbs import dist
from jgibbs._derive.intervals import is_infinite

Tails: TypeAlias = tuple[Array, Array]  # the logs of P(X <= x) and P(X > x)

_NARROW = 1e-5  # an interval with this share of a tail loses as many digits to cancellation as to the midpoint rule


def log_complement(log_p: Any) -> Array:
    """`log(1 - p)`."""
    near_one = log_p > -np.log(2)
    # Each formula gets harmless inputs where it is not used, so that no NaN leaks into a gradient.
    near, far = jnp.where(near_one, jnp.minimum(log_p, 0), -1), jnp.where(near_one, -1, log_p)
    return jnp.where(near_one, jnp.log(-jnp.expm1(near)), jnp.log1p(-jnp.exp(far)))


def from_nearer(is_below: Any, log_tail: Any) -> Tails:
    """From one tail, the lower where `is_below`. It must not be within rounding of 1."""
    other = log_complement(log_tail)
    return jnp.where(is_below, log_tail, other), jnp.where(is_below, other, log_tail)


def from_hazard(log_hazard: Array) -> Tails:
    """From the log of the cumulative hazard, `-log P(X > x)`."""
    tiny = log_hazard < -40
    below = log_complement(-jnp.exp(jnp.where(tiny, 0, log_hazard)))
    return jnp.where(tiny, log_hazard, below), -jnp.exp(log_hazard)


def normal(z: Array) -> Tails:
    return log_ndtr(z, series_order=7), log_ndtr(-z, series_order=7)


def half_normal(z: Array) -> Tails:
    near = z < 1
    below = jnp.log(erf(jnp.where(near, z, 1) / np.sqrt(2)))
    return from_nearer(near, jnp.where(near, below, np.log(2) + normal(z)[1]))


def logistic(z: Array) -> Tails:
    return log_sigmoid(z), log_sigmoid(-z)


def cauchy(z: Array) -> Tails:
    return jnp.log(jnp.arctan2(1, -z) / np.pi), jnp.log(jnp.arctan2(1, z) / np.pi)


def half_cauchy(z: Array) -> Tails:
    return jnp.log(jnp.arctan2(z, 1) * 2 / np.pi), jnp.log(jnp.arctan2(1, z) * 2 / np.pi)


def soft_laplace(z: Array) -> Tails:
    near = jnp.minimum(abs(z), 30)  # beyond this, the arctangent equals its argument
    return from_nearer(z < 0, jnp.log(jnp.arctan(jnp.exp(-near)) * 2 / np.pi) - (abs(z) - near))


def asymmetric_laplace(z: Array, asymmetry: Any) -> Tails:
    below, above = z / asymmetry - jnp.log1p(asymmetry**-2.0), -z * asymmetry - jnp.log1p(asymmetry**2.0)
    return from_nearer(z < 0, jnp.where(z < 0, below, above))


def beta_below(a: Any, b: Any, x: Array, complement: Array) -> Array:
    """Given `1 - x` too, which holds the digits when x is near 1."""
    mirror = x > 0.5
    base = dist.Beta(jnp.where(mirror, b, a), jnp.where(mirror, a, b))
    return dist.Truncated(base, jnp.where(mirror, complement, 0), jnp.where(mirror, 1, x)).log_mass()


def student(z: Array, df: Any) -> Tails:
    return from_nearer(z < 0, beta_below(df / 2, 0.5, df / (df + z * z), z * z / (df + z * z)) - np.log(2))


def poisson(count: Array, rate: Any) -> Tails:
    waiting_time = dist.Gamma(jnp.floor(count) + 1, 1)
    is_below = count < rate
    lower, upper = jnp.where(is_below, rate, 0), jnp.where(is_below, np.inf, rate)
    return from_nearer(is_below, dist.Truncated(waiting_time, lower, upper).log_mass())


def gamma_poisson(count: Array, shape: Any, rate: Any) -> Tails:
    p, q, next_count = 1 / (1 + 1 / rate), 1 / (1 + rate), jnp.floor(count) + 1
    return beta_below(shape, next_count, p, q), beta_below(next_count, shape, q, p)


def log_power_integral(power: Any, lower: Any, upper: Any) -> Array:
    """Of `x ** power`, seen from the end where most of it lies."""
    rise, span = power + 1.0, jnp.log1p((upper - lower) / lower)
    steepness = jnp.where(rise == 0, 1, abs(rise))
    area = jnp.where(rise == 0, span, -jnp.expm1(-steepness * span) / steepness)
    return rise * jnp.log(jnp.where(rise > 0, upper, lower)) + jnp.log(area)


def _difference(at_lower: Tails, at_upper: Tails, is_used: Array) -> tuple[Array, Array]:
    """The log mass between two points, from the tail that cancels less; and where even that one cancels."""
    from_above = at_lower[1] < at_upper[0]
    whole, beyond = jnp.where(from_above, at_lower[1], at_upper[0]), jnp.where(from_above, at_upper[1], at_lower[0])
    log_ratio = jnp.where(is_used & (whole > -np.inf), beyond - whole, -1)
    return whole + log_complement(log_ratio), log_ratio > -_NARROW


def _mend_narrow(
    log_mass: Array, cancels: Array, log_density: Callable[[Array], Array], lower: Any, upper: Any
) -> Array:
    """The midpoint rule, where tails cancel and the density is level."""
    middle = log_density((lower + upper) / 2)
    is_narrow = cancels & (abs(middle - log_density(lower)) < 10 * _NARROW)
    return jnp.where(is_narrow, middle + jnp.log(jnp.where(is_narrow, upper - lower, 1)), log_mass)


class Curve(NamedTuple):
    """What `log_mass` needs to know of a distribution. Its mass lies above `first` and up to `last`."""

    tails_at: Callable[[Array], Tails]
    log_density: Callable[[Array], Array] | None  # None if it is discrete
    middle: Any  # any point inside
    first: Any = -np.inf
    last: Any = np.inf


def log_mass(curve: Curve, lower: Any, upper: Any) -> Array:
    """The log of P(lower < X <= upper). An end that is a plain infinite float costs nothing."""
    is_empty = (upper <= lower) | (upper <= curve.first) | (lower >= curve.last)
    open_below, open_above = (lower <= curve.first) | is_empty, (upper >= curve.last) | is_empty
    # An end that is not used moves to the middle, so that no NaN leaks into a gradient.
    start, end = jnp.where(open_below, 1.0 * curve.middle, lower), jnp.where(open_above, 1.0 * curve.middle, upper)
    if is_infinite(lower):
        found = jnp.where(open_above, 0, curve.tails_at(end)[0])
    elif is_infinite(upper):
        found = jnp.where(open_below, 0, curve.tails_at(start)[1])
    else:
        at_start, at_end = curve.tails_at(start), curve.tails_at(end)
        found, cancels = _difference(at_start, at_end, jnp.logical_not(open_below | open_above))
        if curve.log_density:
            found = _mend_narrow(found, cancels, curve.log_density, start, end)
        found = jnp.where(open_below, jnp.where(open_above, 0, at_end[0]), jnp.where(open_above, at_start[1], found))
    return jnp.where(is_empty, -np.inf, found)
