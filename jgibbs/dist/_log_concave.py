"""Draws from, and the mass under, a log-concave curve on an interval.

No CDF is inverted and none is subtracted from another, so far tails and narrow intervals lose nothing.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs.dist._random import Shape, first_accepted, uniform

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# Panels are short around the knee. Past the last of these, the curve is a straight line to rounding.
_KNOTS = np.array([-np.inf, -36, -6, 0, 6, 36, np.inf])
_NEGLIGIBLE_DROP = 40


class Curve:
    """A log density on the scale where it is concave, as a function of the step d from its highest point."""

    lower: Array  # the ends and the highest point, on the original scale
    upper: Array
    anchor: Array
    extents: tuple[Array, Array]  # how far d may go below and above 0
    slope: Array  # at the anchor, where it is 0 unless that is an end
    curvature: Array
    bends: tuple[Any, Any]  # how much the slope changes in all, below and above the anchor
    knee: Array  # the step at which the curve turns most sharply

    def height(self, d: Array) -> Array:
        """Relative to the anchor."""
        raise NotImplementedError

    def slope_at(self, d: Array) -> Array:
        raise NotImplementedError

    def point(self, d: Array) -> Array:
        raise NotImplementedError

    def step(self, x: Array) -> Array:
        raise NotImplementedError

    def log_stretch(self, x: Array) -> Array:
        """The log of how fast x changes with the step."""
        raise NotImplementedError

    def _reach(self, side: int, drop: float) -> Array:
        """A distance at which the curve has fallen by a little over `drop`, or else the interval's end."""
        y, extent = drop / self.curvature, self.extents[side > 0]
        by_bending = jnp.log1p(y + jnp.sqrt(2 * y)) + drop / self.bends[side > 0]
        by_sloping = jnp.where(side * self.slope < 0, drop / abs(self.slope), jnp.inf)
        distance = lax.stop_gradient(jnp.minimum(by_bending, by_sloping))
        return jnp.where(extent <= distance, extent, distance)

    def _tangent(self, side: int) -> tuple[Array, Array, Array]:
        """Where a tangent leaves the anchor's level, how steeply it falls, and the mass under it from there."""
        touch, extent = self._reach(side, 0.7), self.extents[side > 0]
        rate = -side * self.slope_at(side * touch)
        start = jnp.where(rate > 0, jnp.clip(touch + self.height(side * touch) / rate, 0, extent), extent)
        return start, rate, jnp.where(rate > 0, -jnp.expm1(-rate * (extent - start)) / rate, 0)

    def sample(self, key: Array, shape: Shape) -> Array:
        """Rejection from under a plateau and two tangents. Any tangents are exact; these accept over 70%."""
        (left, left_rate, left_mass), (right, right_rate, right_mass) = self._tangent(-1), self._tangent(1)
        total = left_mass + left + right + right_mass

        def propose(key: Array) -> tuple[Array, Array]:
            u, v = uniform(key, (2, *shape))
            along = u * total - left_mass - left
            level = jnp.clip(along, -left, right)
            rate = jnp.where(along < level, -left_rate, right_rate)
            log_roof = jnp.log1p(-rate * (along - level))
            d = jnp.where(along == level, level, level - log_roof / rate)
            return d, jnp.log(v) + log_roof < self.height(d)

        valid = (
            jnp.isfinite(total)
            & jnp.isfinite(left_rate + right_rate)
            & (self.curvature >= 0)
            & (self.lower <= self.upper)
        )
        # Leaving this scale can round a draw one float past a bound.
        return jnp.clip(
            self.point(first_accepted(key, propose, jnp.broadcast_to(valid, shape))), self.lower, self.upper
        )

    def _quadrature(self) -> tuple[Array, Array]:
        """Gauss-Legendre nodes along the first two axes, and each one's part of the integral of `exp(height)`."""
        first, last, knee = jnp.broadcast_arrays(
            -self._reach(-1, _NEGLIGIBLE_DROP), self._reach(1, _NEGLIGIBLE_DROP), lax.stop_gradient(self.knee)
        )
        leading = (-1, *[1] * first.ndim)
        knots = jnp.clip(jnp.nan_to_num(knee) + _KNOTS.reshape(leading), first, last)
        half = (knots[1:] - knots[:-1]) / 2
        nodes = knots[:-1] + half * (1 + _NODES.reshape(*leading, 1))
        return nodes, half * _WEIGHTS.reshape(*leading, 1) * jnp.exp(self.height(nodes))

    def log_area(self) -> Array:
        return jnp.log(self._quadrature()[1].sum((0, 1)))

    def mean(self) -> Array:
        nodes, areas = self._quadrature()
        return jnp.sum(self.point(nodes) * areas, (0, 1)) / areas.sum((0, 1))

    def log_density(self, x: Array) -> Array:
        step = self.step(x)
        inside = (x >= self.lower) & (x <= self.upper) & jnp.isfinite(step)
        return jnp.where(inside | jnp.isnan(x), self.height(step) - self.log_stretch(x) - self.log_area(), -jnp.inf)
