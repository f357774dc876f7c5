"""A distribution cut to an interval."""

import math
from typing import Any

import numpy as np
from jax import Array

from jgibbs.dist import _truncated_normal
from jgibbs.dist._base import Distribution, is_known
from jgibbs.dist._normal import Normal
from jgibbs.dist._random import Shape
from jgibbs.dist._support import SupportLike


class Truncated(Distribution):
    """A `Normal` given that it lies between `lower` and `upper`.

    Draws and log densities stay exact however far out or narrow the interval is.
    """

    def __init__(self, base: Distribution, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        if not isinstance(base, Normal):
            raise TypeError(f"Truncated: `base` must be a dist.Normal; got {base!r:.80}.")
        self.base = base
        self.lower = self._parameter("lower", lower, "a number")
        self.upper = self._parameter("upper", upper, "a number")
        self._batch_shape()
        if is_known(self.lower, self.upper) and np.any(self.lower >= self.upper):
            raise ValueError(f"Truncated: `lower` must be below `upper`; got {self.lower} and {self.upper}.")

    def _known_support(self) -> SupportLike | None:
        if is_known(self.lower, self.upper) and self.lower.ndim == self.upper.ndim == 0:
            return float(self.lower), float(self.upper)
        return None

    def _sample(self, key: Array, shape: Shape) -> Array:
        return _truncated_normal.sample(key, shape, self.base.mean, self.base.sd, self.lower, self.upper)

    def _log_density(self, x: Array) -> Array:
        return _truncated_normal.log_density(x, self.base.mean, self.base.sd, self.lower, self.upper)

    def _cdf(self, x: Array) -> Array:
        return _truncated_normal.cdf(x, self.base.mean, self.base.sd, self.lower, self.upper)
