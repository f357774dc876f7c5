"""The mathematics of a normal distribution cut to an interval.

The interval is mirrored to lie mostly above the mean, where tail probabilities keep their relative
precision. Most intervals are then handled through the CDF. One that is far out or very narrow is
*delicate*: there a point is held as its offset t from the near end, a, with density proportional to
`exp(-a t - t^2/2)`, which is close to exponential.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jgibbs.dist._normal_quantile import lower_quantile
from jgibbs.dist._random import Shape, first_accepted, opposite, split, uniform
from jgibbs.dist._special import LOG_ROOT_TWO_PI


class _Interval(NamedTuple):
    """A mirrored interval [a, b], in standard units."""

    a: Array
    b: Array
    width: Array
    near_end: Array
    unit: Array  # the sd, negated if mirrored

    @classmethod
    def standardise(cls, mean: Array, sd: Array, lower: Array, upper: Array) -> Self:
        sd = jnp.where((sd > 0) & (lower <= upper), sd, jnp.nan)
        mirror = upper - mean < mean - lower
        unit = jnp.where(mirror, -sd, sd)
        near_end, far_end = jnp.where(mirror, upper, lower), jnp.where(mirror, lower, upper)
        return cls((near_end - mean) / unit, (far_end - mean) / unit, (upper - lower) / sd, near_end, unit)

    @property
    def narrow(self) -> Array:
        # Here dropping t^2/2 from the mass costs as much as cancellation in a difference of CDFs.
        return self.width < jnp.finfo(self.a.dtype).eps ** (1 / 3)

    @property
    def delicate(self) -> Array:
        far = 20 if self.a.dtype == jnp.float64 else 8
        return (self.narrow | (self.a > far)) & jnp.isfinite(self.a)


def _upper_tail(z: Array) -> Array:
    return lax.erfc(z * 0.5**0.5) / 2


def _mills_ratio(z: Array) -> Array:
    """Tail probability over density, by the asymptotic series: exact to rounding where it is used."""
    series = jnp.ones_like(z)
    for odd in range(19, 0, -2):
        series = 1 - odd * series / (z * z)
    return series / z


def sample(
    key: Array, shape: Shape, mean: Array, sd: Array, lower: Array, upper: Array, away_from: Array | None = None
) -> Array:
    """If `away_from` has this distribution, so has the result, which tends to lie across the median from it."""
    interval = _Interval.standardise(mean, sd, lower, upper)
    a, b, width = interval.a, interval.b, interval.width
    inversion_key, rejection_key = split(key)

    u = uniform(inversion_key, shape)
    beyond_a, beyond_b = _upper_tail(abs(a)), _upper_tail(b)
    mass = jnp.where(a < 0, 1 - beyond_a, beyond_a) - beyond_b
    if away_from is not None:
        u = opposite((_upper_tail((away_from - mean) / interval.unit) - beyond_b) / mass, u)
    above, below = beyond_b + u * mass, beyond_a + (1 - u) * mass
    from_below = (a < 0) & (below < above)
    z = lower_quantile(jnp.where(from_below, below, above))
    inverted = mean + interval.unit * jnp.where(from_below, z, -z)

    def propose(key: Array) -> tuple[Array, Array]:
        u, v = uniform(key, (2, *shape))
        decay = a * width
        level = abs(decay) < jnp.finfo(decay.dtype).eps
        offset = jnp.where(level, u * width, -jnp.log1p(u * jnp.expm1(-decay)) / a)
        return offset, jnp.log(v) < -offset * offset / 2

    def with_delicate_draws() -> Array:
        offset = first_accepted(rejection_key, propose, jnp.broadcast_to(interval.delicate, shape))
        return jnp.where(interval.delicate, interval.near_end + interval.unit * offset, inverted)

    draw = lax.cond(interval.delicate.any(), with_delicate_draws, lambda: inverted)
    # Undoing the standardisation can round a draw one float past a bound.
    return jnp.clip(draw, lower, upper)


def _log_mass(interval: _Interval) -> Array:
    """The log of the interval's probability, divided (if it is delicate) by the density at its near end."""
    # Most intervals are open on one side, and need only one tail.
    is_closed = interval.b < jnp.maximum(interval.a, 0) + 40
    ordinary = _upper_tail(interval.a) - lax.cond(is_closed.any(), _upper_tail, jnp.zeros_like, interval.b)
    return jnp.log(lax.cond(interval.delicate.any(), _with_delicate_masses, lambda *_: ordinary, interval, ordinary))


def _with_delicate_masses(interval: _Interval, ordinary: Array) -> Array:
    a, width, delicate = interval.a, interval.width, interval.delicate
    # Each formula gets harmless inputs where it is not used, so that no NaN leaks into a gradient.
    a, width = jnp.where(delicate, a, 1), jnp.where(delicate, width, 1)
    level = abs(a * width) < jnp.finfo(a.dtype).eps
    a = jnp.where(level, 1, a)
    narrow = jnp.where(level, width, -jnp.expm1(-a * width) / a)
    far = _mills_ratio(a) - jnp.exp(-width * (a + width / 2)) * _mills_ratio(a + width)
    return jnp.where(delicate, jnp.where(interval.narrow, narrow, far), ordinary)


def _with_finite_ends(mean: Array, sd: Array, lower: Array, upper: Array) -> _Interval:
    """An infinite end is moved to where no mass is left: infinities would turn gradients into NaN."""
    reach = 50 * sd + 1e-6 * abs(mean - jnp.clip(mean, lower, upper))
    finite_lower = jnp.where(jnp.isinf(lower), jnp.minimum(mean, upper) - reach, lower)
    finite_upper = jnp.where(jnp.isinf(upper), jnp.maximum(mean, lower) + reach, upper)
    return _Interval.standardise(mean, sd, finite_lower, finite_upper)


def _log_unit(interval: _Interval) -> Array:
    """The log of what `_log_mass` divides by."""
    return jnp.where(interval.delicate, -(interval.a**2) / 2 - LOG_ROOT_TWO_PI, 0)


def log_mass(mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    interval = _with_finite_ends(mean, sd, lower, upper)
    return _log_mass(interval) + _log_unit(interval)


def log_density(x: Array, mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    interval = _with_finite_ends(mean, sd, lower, upper)
    offset = (x - interval.near_end) / interval.unit
    height = jnp.where(
        interval.delicate, -offset * (interval.a + offset / 2), -0.5 * ((x - mean) / sd) ** 2 - LOG_ROOT_TWO_PI
    )
    outside = (x < lower) | (x > upper) | jnp.isinf(x)
    return jnp.where(outside, -jnp.inf, height - _log_mass(interval) - jnp.log(sd))


def cdf(x: Array, mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    whole = _with_finite_ends(mean, sd, lower, upper)
    part = _with_finite_ends(mean, sd, lower, jnp.clip(x, lower, upper))
    # Each mass is relative to the density at its own near end, if it is delicate.
    gap = (part.near_end - whole.near_end) / whole.unit
    shift = jnp.where(part.delicate & whole.delicate, -gap * (whole.a + gap / 2), _log_unit(part) - _log_unit(whole))
    inside = jnp.minimum(jnp.exp(_log_mass(part) - _log_mass(whole) + shift), 1)
    return jnp.where(x <= lower, 0, jnp.where(x >= upper, 1, inside))
