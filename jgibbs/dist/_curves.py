"""The gamma, inverse gamma, beta and exponential densities on an interval, each on a scale where it is log-concave."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid

from jgibbs.dist._beta import Beta, open_unit_interval
from jgibbs.dist._gamma import Exponential, Gamma, InverseGamma, positive_exp
from jgibbs.dist._log_concave import Curve


def _log_ratio(x: Array, base: Array, difference: Array) -> Array:
    """`log(x / base)`, given `x - base`, which keeps the digits when the two are close."""
    close, ordinary = abs(difference) < base / 2, (x > 0) & (x < jnp.inf)
    # Each formula gets harmless inputs where it is not used, so that no NaN leaks into a gradient.
    far = jnp.where(ordinary, jnp.log(jnp.where(ordinary, x, 1)), lax.stop_gradient(jnp.log(x))) - jnp.log(base)
    return jnp.where(close, jnp.log1p(jnp.where(close, difference, 0) / base), far)


class GammaCurve(Curve):
    """In log x for a gamma, and in -log x for an inverse gamma. Between bounds, even a negative shape will do."""

    def __init__(self, base: Gamma | InverseGamma, lower: Array, upper: Array) -> None:
        self._sign, a, b = (1, base.shape, base.rate) if isinstance(base, Gamma) else (-1, base.shape, base.scale)
        b = jnp.where(b < 0, jnp.nan, abs(b))  # minus zero would put the mode at the wrong end
        self.lower, self.upper = jnp.maximum(lower, 0), upper
        mode = jnp.where(a > 0, a / b, 0) ** self._sign
        self.anchor = lax.stop_gradient(jnp.clip(mode, self.lower, self.upper))
        self.curvature = b * self.anchor**self._sign
        self.slope, self.bends = a - self.curvature, (self.curvature, jnp.inf)
        first, last = (self.lower, self.upper) if self._sign > 0 else (self.upper, self.lower)
        self.extents = -self.step(first), self.step(last)
        self.knee = jnp.log(jnp.maximum(a, 1) / self.curvature)

    def height(self, d: Array) -> Array:
        return self.slope * d - self.curvature * (jnp.expm1(jnp.minimum(d, self._largest_log(d))) - d)

    def slope_at(self, d: Array) -> Array:
        return self.slope - self.curvature * jnp.expm1(jnp.minimum(d, self._largest_log(d)))

    @staticmethod
    def _largest_log(d: Array) -> Any:
        """Short of overflow, so that a curvature of 0 still gives 0."""
        return jnp.log(jnp.finfo(d.dtype).max) - 1

    def point(self, d: Array) -> Array:
        near = self.anchor + self.anchor * jnp.expm1(self._sign * d)
        far = positive_exp(jnp.log(self.anchor) + self._sign * d)
        return jnp.where((abs(d) < 0.5) & (near > 0), near, far)

    def step(self, x: Array) -> Array:
        return self._sign * _log_ratio(x, self.anchor, x - self.anchor)

    def log_stretch(self, x: Array) -> Array:
        return jnp.log(x)


class BetaCurve(Curve):
    """In the log odds."""

    def __init__(self, base: Beta, lower: Array, upper: Array) -> None:
        self._a, self._b = a, b = base.a, base.b
        self.lower, self.upper = jnp.maximum(lower, 0), jnp.minimum(upper, 1)
        self.anchor = p = lax.stop_gradient(jnp.clip(open_unit_interval(a / (a + b)), self.lower, self.upper))
        self._log_odds = jnp.log(p / (1 - p))
        self.slope, self.bends = a * (1 - p) - b * p, ((a + b) * p, (a + b) * (1 - p))
        self.curvature = jnp.where((a > 0) & (b > 0), (a + b) * p * (1 - p), jnp.nan)
        self.extents = -self.step(self.lower), self.step(self.upper)
        self.knee = jnp.log(jnp.maximum(a, 1) / jnp.maximum(b, 1)) - self._log_odds

    def height(self, d: Array) -> Array:
        # Seen from the nearer end of (0, 1), the two terms do not cancel.
        mirror = self.anchor > 0.5
        p, d = jnp.where(mirror, 1 - self.anchor, self.anchor), jnp.where(mirror, -d, d)
        near = jnp.log1p(p * jnp.expm1(jnp.minimum(d, 30)))
        growth = jnp.where(d < 30, near, jnp.logaddexp(jnp.log1p(-p), jnp.log(p) + d))
        return jnp.where(mirror, self._b, self._a) * d - (self._a + self._b) * growth

    def slope_at(self, d: Array) -> Array:
        return self._a * sigmoid(-self._log_odds - d) - self._b * sigmoid(self._log_odds + d)

    def point(self, d: Array) -> Array:
        p, growth = self.anchor, jnp.expm1(d)
        near = p + p * (1 - p) * growth / (1 + p * growth)
        return open_unit_interval(jnp.where(abs(d) < 0.5, near, sigmoid(self._log_odds + d)))

    def step(self, x: Array) -> Array:
        return _log_ratio(x, self.anchor, x - self.anchor) - _log_ratio(1 - x, 1 - self.anchor, self.anchor - x)

    def log_stretch(self, x: Array) -> Array:
        return jnp.log(x) + jnp.log1p(-x)


class ExponentialCurve(Curve):
    """In x itself, where it is a straight line."""

    def __init__(self, base: Exponential, lower: Array, upper: Array) -> None:
        self.lower, self.upper = jnp.maximum(lower, 0), upper
        self.anchor = lax.stop_gradient(jnp.where(base.rate < 0, self.upper, self.lower))
        self.slope, self.bends = -base.rate, (jnp.inf, jnp.inf)
        self.curvature = self.knee = jnp.zeros_like(self.anchor)
        self.extents = self.anchor - self.lower, self.upper - self.anchor

    def height(self, d: Array) -> Array:
        return self.slope * d

    def slope_at(self, d: Array) -> Array:
        return self.slope

    def point(self, d: Array) -> Array:
        return self.anchor + d

    def step(self, x: Array) -> Array:
        return x - self.anchor

    def log_stretch(self, x: Array) -> Array:
        return jnp.zeros_like(x)


CURVES: dict[type, Any] = {Gamma: GammaCurve, InverseGamma: GammaCurve, Beta: BetaCurve, Exponential: ExponentialCurve}
