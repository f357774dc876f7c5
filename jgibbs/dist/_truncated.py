"""A distribution cut to an interval, or to a union of intervals."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs.dist import _truncated_normal
from jgibbs.dist._base import Distribution, is_known
from jgibbs.dist._beta import Beta
from jgibbs.dist._categorical import Categorical
from jgibbs.dist._curves import CURVES
from jgibbs.dist._gamma import Exponential, Gamma, InverseGamma
from jgibbs.dist._log_concave import Curve
from jgibbs.dist._normal import Normal
from jgibbs.dist._random import Shape, split
from jgibbs.dist._support import SupportLike, as_support

FAMILIES = "Normal, Gamma, InverseGamma, Beta or Exponential"
_SDS_INSIDE = 2  # bounds this far from a beta's mean leave it most of its mass


def can_truncate(distribution: Any) -> bool:
    return type(distribution) in (Normal, *CURVES)


class Truncated(Distribution):
    """A `Normal`, `Gamma`, `InverseGamma`, `Beta` or `Exponential`, given that it lies between `lower` and `upper`.

    Draws and log densities stay exact however far out or narrow the interval is. An improper `base`, such as an
    exponential with a negative rate, will do if the bounds leave it a finite mass.
    """

    def __init__(self, base: Distribution, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        if not can_truncate(base):
            raise TypeError(f"{type(self).__name__}: `base` must be a dist.{FAMILIES}; got {base!r:.80}.")
        self.base: Any = base
        self.lower = self._parameter("lower", lower, "a number")
        self.upper = self._parameter("upper", upper, "a number")
        self._batch_shape()
        if is_known(self.lower, self.upper):
            if np.any(self.lower >= self.upper):
                raise ValueError(f"Truncated: `lower` must be below `upper`; got {self.lower} and {self.upper}.")
            if np.any(np.greater_equal(*self._ends())):
                raise ValueError(
                    f"Truncated: `lower` and `upper`, {self.lower} and {self.upper}, leave nothing of "
                    f"{type(base).__name__}'s support, {as_support(base._support)}."
                )

    def log_mass(self) -> Array:
        """The log of the probability that `base` gives to the interval."""
        return _log_mass(self)

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        first, last = map(float, as_support(self.base._support))
        return np.maximum(self.lower, first), np.minimum(self.upper, last)

    def _known_support(self) -> SupportLike | None:
        if is_known(self.lower, self.upper) and self.lower.ndim == self.upper.ndim == 0:
            return float(self._ends()[0]), float(self._ends()[1])
        return None

    def _is_proper(self) -> bool:
        base, (above_zero, bounded) = self.base, (self.lower > 0, self.upper < math.inf)
        if isinstance(base, Gamma):
            return bool(np.all(((base.shape > 0) | above_zero) & ((base.rate > 0) | bounded)))
        if isinstance(base, InverseGamma):
            return bool(np.all(((base.scale > 0) | above_zero) & ((base.shape > 0) | bounded)))
        return not isinstance(base, Exponential) or bool(np.all((base.rate > 0) | bounded))

    def _curve(self, upper: Array) -> Curve:
        return CURVES[type(self.base)](self.base, self.lower, upper)

    def _sample(self, key: Array, shape: Shape) -> Array:
        if isinstance(self.base, Normal):
            return _truncated_normal.sample(key, shape, self.base.mean, self.base.sd, self.lower, self.upper)
        return self._curve(self.upper).sample(key, shape)

    def _sample_away_from(self, key: Array, x: Array) -> Array:
        if isinstance(self.base, Normal):
            return _truncated_normal.sample(key, x.shape, self.base.mean, self.base.sd, self.lower, self.upper, x)
        if isinstance(self.base, Beta):
            return self._beta_away_from(key, x)
        return super()._sample_away_from(key, x)

    def _beta_away_from(self, key: Array, x: Array) -> Array:
        """Metropolis, which proposes the whole beta's reversible step, unless the bounds would often refuse that."""
        (step_key, draw_key), total = split(key), self.base.a + self.base.b
        mean = self.base.a / total
        reach = _SDS_INSIDE * jnp.sqrt(mean * (1 - mean) / (total + 1))
        is_roomy = ((self.lower <= 0) | (self.lower < mean - reach)) & ((self.upper >= 1) | (mean + reach < self.upper))
        can_step = is_roomy & (self.base.a >= 1) & (self.base.b >= 1) & (self.lower < x) & (x < self.upper)
        proposed = self.base._sample_away_from(step_key, x)
        stepped = jnp.where((self.lower < proposed) & (proposed < self.upper), proposed, x)
        return lax.cond(
            ~can_step.all(), lambda: jnp.where(can_step, stepped, self._sample(draw_key, x.shape)), lambda: stepped
        )

    def _log_density(self, x: Array) -> Array:
        if isinstance(self.base, Normal):
            return _truncated_normal.log_density(x, self.base.mean, self.base.sd, self.lower, self.upper)
        return self._curve(self.upper).log_density(x)

    def _cdf(self, x: Array) -> Array:
        if isinstance(self.base, Normal):
            return _truncated_normal.cdf(x, self.base.mean, self.base.sd, self.lower, self.upper)
        whole, part = self._curve(self.upper), self._curve(jnp.minimum(x, self.upper))
        inside = jnp.exp(whole.height(whole.step(part.anchor)) + part.log_area() - whole.log_area())
        return jnp.where(x <= whole.lower, 0, jnp.where(x >= whole.upper, 1, jnp.minimum(inside, 1)))


@jax.jit
def _log_mass(cut: Truncated) -> Array:
    if isinstance(cut.base, Normal):
        return _truncated_normal.log_mass(cut.base.mean, cut.base.sd, cut.lower, cut.upper)
    curve = cut._curve(cut.upper)
    log_mass = cut.base._log_density(curve.anchor) + curve.log_stretch(curve.anchor) + curve.log_area()
    return jnp.where(curve.lower >= curve.upper, -jnp.inf, log_mass)


class TruncatedUnion(Distribution):
    """Like `Truncated`, given that the value lies in any of `intervals`, a list of pairs `(lower, upper)`.

    The intervals must ascend without overlapping. Under `jit`, one whose bounds meet or cross is empty.
    """

    def __init__(self, base: Distribution, intervals: Sequence[tuple[Any, Any]]) -> None:
        try:
            pairs = [(lower, upper) for lower, upper in intervals]
        except (TypeError, ValueError):
            pairs = []
        if not pairs:
            raise TypeError(
                f"TruncatedUnion: `intervals` must be a list of pairs (lower, upper); got {intervals!r:.80}."
            )
        pieces = [Truncated(base, *pair) for pair in pairs]
        ends = [end for piece in pieces for end in (piece.lower, piece.upper)]
        shape, numpy = self._broadcast(*(piece._batch_shape() for piece in pieces)), np if is_known(ends) else jnp
        stacked = numpy.stack([numpy.broadcast_to(end, shape) for end in ends], -1)
        self.base, self.lower, self.upper = base, stacked[..., ::2], stacked[..., 1::2]
        if is_known(ends) and np.any(self.upper[..., :-1] > self.lower[..., 1:]):
            raise ValueError(f"TruncatedUnion: `intervals` must ascend without overlapping; got {intervals!r:.200}.")

    def _pieces(self) -> Truncated:
        return Truncated(jax.tree.map(lambda parameter: parameter[..., None], self.base), self.lower, self.upper)

    def _batch_shape(self) -> Shape:
        return self.lower.shape[:-1]

    def _known_support(self) -> SupportLike | None:
        return None

    def _is_proper(self) -> bool:
        return self._pieces()._is_proper()

    def _log_shares(self) -> Array:
        log_masses = jnp.where(self.lower >= self.upper, -jnp.inf, self._pieces().log_mass())
        overlap = (self.upper[..., :-1] > self.lower[..., 1:]) & (log_masses[..., :-1] + log_masses[..., 1:] > -jnp.inf)
        return jnp.where(overlap.any(-1, keepdims=True), jnp.nan, jax.nn.log_softmax(log_masses))

    def _sample(self, key: Array, shape: Shape) -> Array:
        piece_key, point_key = split(key)
        chosen = Categorical(logits=self._log_shares()).sample(piece_key, shape)[..., None]
        is_chosen = chosen == jnp.arange(self.lower.shape[-1])
        lower, upper = (jnp.where(is_chosen, end, 0).sum(-1) for end in (self.lower, self.upper))
        return jnp.where(is_chosen.any(-1), Truncated(self.base, lower, upper).sample(point_key, shape), jnp.nan)

    def _log_density(self, x: Array) -> Array:
        shares = self._log_shares()
        return jnp.where(shares == -jnp.inf, -jnp.inf, shares + self._pieces().log_density(x[..., None])).max(-1)

    def _cdf(self, x: Array) -> Array:
        shares = jnp.exp(self._log_shares())
        return jnp.where(shares == 0, 0, shares * self._pieces().cdf(x[..., None])).sum(-1)
