"""A law with a truncation, and perhaps known to lie in an interval."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jgibbs._derive.intervals import is_infinite, within
from jgibbs._derive.parts import Shape
from jgibbs._languages.bugs.laws.base import Law, between, numbers
from jgibbs._languages.bugs.laws.continuous import Normal


def _tighter(choose: str, *ends: Any) -> Any:
    """A plain float if they all are, and so fixed by the model's text."""
    first, *rest = [end for end in ends if end is not None and not is_infinite(end)] or ends[:1]
    for end in rest:
        is_plain = isinstance(first, float) and isinstance(end, float)
        first = getattr(numbers(first, end), choose)(first, end)
        first = first if is_plain else numbers(first).asarray(first)
    return first


@dataclass(frozen=True, eq=False)
class Bounded:
    law: Law
    first: Any = None  # of the truncation, which includes both
    last: Any = None
    above: Any = None  # of the interval, which leaves this end out
    up_to: Any = None

    @property
    def is_truncated(self) -> bool:
        return self.first is not None or self.last is not None

    @property
    def is_plain(self) -> bool:
        return not self.is_truncated and self.above is None and self.up_to is None

    def _whole(self, end: Any, rounding: str, step: int = 0) -> Any:
        is_discrete = end is not None and self.law.kind == "discrete"
        return getattr(numbers(end), rounding)(1.0 * end) + step if is_discrete else end

    @property
    def lower(self) -> Any:
        return _tighter("maximum", self.law.lower, self._whole(self.first, "ceil"), self._whole(self.above, "floor", 1))

    @property
    def upper(self) -> Any:
        return _tighter("minimum", self.law.upper, self._whole(self.last, "floor"), self._whole(self.up_to, "floor"))

    @property
    def typical(self) -> Any:
        centre = self.law.typical
        spread = self.law.sd if isinstance(self.law, Normal) else abs(centre) + 0.1
        return centre if self.is_plain else within(centre, spread, self.lower, self.upper)

    def contains(self, x: Any) -> Any:
        return self.law.contains(x) & (self.is_plain or between(x, self.lower, self.upper, True))

    def _ends(self, above: Any, up_to: Any) -> tuple[Any, Any]:
        first = self._whole(self.first, "ceil", -1)
        return _tighter("maximum", -math.inf, first, above), _tighter("minimum", math.inf, self.last, up_to)

    def log_normaliser(self) -> Array:
        """What truncation adds to the log density. Where it leaves nothing, the parameters are impossible."""
        kept = self.law.log_mass(*self._ends(None, None))
        return jnp.where(kept == -jnp.inf, kept, -kept)

    def log_mass(self) -> Array:
        """Of the interval, before that."""
        return self.law.log_mass(*self._ends(self.above, self.up_to))

    def draw(self, key: Array, shape: Shape) -> Array:
        if self.is_plain:
            return self.law.draw(key, shape)
        return self.law.draw_between(key, shape, *self._ends(self.above, self.up_to))
