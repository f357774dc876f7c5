"""A close likeness of any density on the line, which is cheap to draw from and so makes a good proposal."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist

# The log odds of the tabulated quantiles. An exponential tail is a straight line against them.
_SPACING = 1.0
_LEVELS = _SPACING * np.arange(-8, 9)
# Distances from the peak, each a fixed multiple of the last, which resolve any scale from 1e-6 to 1e6.
_COARSE, _FINE = (1e-7 * np.sinh(np.linspace(-31, 31, count)) for count in (601, 2001))
_SEARCHES = 6
# A shoulder beyond the last quantile would trap a chain that started there, so a few draws reach much further.
_WIDE_SHARE, _WIDE_SCALE = 0.01, 4.0


class QuantileTable(dist.Distribution):
    """A logistic variable, mapped by the straight lines through `quantiles`. The outer lines run on for ever.

    It is mixed with a little of one wide logistic distribution.
    """

    def __init__(self, quantiles: Any) -> None:
        self.quantiles = quantiles

    @classmethod
    def like(cls, log_density: Callable[[np.ndarray], np.ndarray]) -> Self:
        """In NumPy. Each search for the peak starts from the last one's, until that stays within its own scale."""

        def heights(grid: np.ndarray) -> np.ndarray:
            return np.nan_to_num(log_density(grid), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

        peak = 0.0
        for _ in range(_SEARCHES):
            height = heights(peak + _COARSE)
            best = height.argmax()
            peak += _COARSE[best]
            if height[max(best - 1, 0) : best + 2].min() > height[best] - 0.1:
                break
        grid = peak + _FINE
        if not np.isfinite((height := heights(grid)).max()):
            return cls(_LEVELS)
        density = np.exp(height - height.max())
        mass = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(grid)))
        return cls(np.interp(mass[-1] / (1 + np.exp(-_LEVELS)), mass, grid))

    @property
    def _median(self) -> Array:
        return self.quantiles[len(_LEVELS) // 2]

    def _batch_shape(self) -> tuple[int, ...]:
        return ()

    def _line(self, value: Array, knots: Any) -> tuple[Array, Array, Array]:
        """The first level, the first quantile and the slope of the line whose `knots` lie around the value."""
        first, last, level = self.quantiles[0], self.quantiles[1], jnp.asarray(_LEVELS[0])
        for i in range(1, len(_LEVELS) - 1):  # unlike a search, these comparisons are vectorised
            line = self.quantiles[i], self.quantiles[i + 1], _LEVELS[i]
            first, last, level = (
                jnp.where(value >= knots[i], *ends) for ends in zip(line, (first, last, level), strict=True)
            )
        return level, first, (last - first) / _SPACING

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        line_key, wide_key = dist.split(key)
        t = jnp.log(jnp.expm1(dist.Exponential(1).sample(line_key, shape)))
        level, first, slope = self._line(t, _LEVELS)
        is_wide = dist.Bernoulli(_WIDE_SHARE).sample(wide_key, shape) == 1
        return jnp.where(is_wide, self._median + _WIDE_SCALE * t, first + slope * (t - level))

    def _log_density(self, x: Array) -> Array:
        level, first, slope = self._line(x, self.quantiles)
        narrow, wide = abs(level + (x - first) / slope), abs(x - self._median) / _WIDE_SCALE
        # Far out both densities underflow, so the larger exponential is taken out of their sum.
        nearer = jnp.minimum(narrow, wide)
        larger, ratio = jnp.exp(-nearer), jnp.exp(-abs(narrow - wide))

        def logistic(is_nearer: Array, scale: Any) -> Array:
            relative = jnp.where(is_nearer, 1, ratio)
            return relative / (scale * (1 + relative * larger) ** 2)

        is_wide = wide < narrow
        mixture = _WIDE_SHARE * logistic(is_wide, _WIDE_SCALE) + (1 - _WIDE_SHARE) * logistic(~is_wide, slope)
        return jnp.log(mixture) - nearer
