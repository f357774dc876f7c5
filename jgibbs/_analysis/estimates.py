"""Estimates of one scalar's density: callables with a `method`, a `mean`, and a `sample` to lay a grid by."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._analysis.marginals import mean_of
from jgibbs._core.kernel import State

_SAMPLE_SIZE = 40_000
_GRID_PIECE = 128  # points for each call, so that any grid uses one compiled program


def _in_pieces(function: Callable[[np.ndarray], Any], grid: np.ndarray) -> np.ndarray:
    pieces = np.resize(grid, (math.ceil(len(grid) / _GRID_PIECE), _GRID_PIECE))
    return np.concatenate([function(piece) for piece in pieces])[: len(grid)]


@jax.jit
def _average_density(conditionals: Any, grid: Array) -> Array:
    return jnp.exp(conditionals.log_density(grid[:, None])).mean(1)


class RaoBlackwell:
    """The average of the conditionals, which have one axis, of draws."""

    method = "Rao-Blackwell"

    def __init__(self, conditionals: Any) -> None:
        count = len(jax.tree.leaves(conditionals)[0])
        self.conditionals = conditionals
        self.sample = np.asarray(conditionals.sample(0, (math.ceil(_SAMPLE_SIZE / count), count)))
        self.mean = float(np.mean(jax.jit(mean_of)(conditionals)))

    def __call__(self, grid: np.ndarray) -> np.ndarray:
        return _in_pieces(partial(_average_density, self.conditionals), grid)


class ChangeOfVariable:
    """The same for `function(draw)`, which is monotone in one element of the variable `name`."""

    method = "Rao-Blackwell"

    def __init__(
        self, base: RaoBlackwell, function: Callable[[State], Any], draws: State, name: str, position: int
    ) -> None:
        def along(x: Array, draw: State) -> Array:
            value = jnp.asarray(
                function({**draw, name: draw[name].ravel().at[position].set(x).reshape(draw[name].shape)})
            )
            if value.shape:
                raise ValueError(f"`function` must return one number; it returned shape {value.shape}.")
            return value

        self._base, self._draws = base, draws
        self._values = jax.vmap(jax.vmap(along), (0, None))  # x has the axes (point, draw)
        self._ends = base.sample.min(), base.sample.max()
        probes = np.quantile(base.sample, np.linspace(0, 1, 33))[:, None] + np.zeros(base.sample.shape[1])
        steps = np.diff(jax.jit(self._values)(probes, draws), axis=0)
        if not ((steps >= 0).all(0) | (steps <= 0).all(0)).all() or not steps.any(0).all():
            raise ValueError(
                f"`function` must be strictly monotone in `{name}` from {self._ends[0]:.4g} to {self._ends[1]:.4g}. If "
                f"it is not, add it with jgibbs.with_derived, and ask for that variable's density."
            )
        self.sample = np.asarray(jax.jit(self._values)(base.sample, draws))
        self.mean = float(self.sample.mean())

    def __call__(self, grid: np.ndarray) -> np.ndarray:
        return _in_pieces(partial(jax.jit(self._density), self._base.conditionals, self._draws), grid)

    def _density(self, conditionals: Any, draws: State, grid: Array) -> Array:
        target = jnp.broadcast_to(grid[:, None], (len(grid), self.sample.shape[1]))
        first, last = (jnp.full(target.shape, end) for end in self._ends)
        at_first, at_last = self._values(first, draws), self._values(last, draws)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1]) if self._ends[0] > 0 else (ends[0] + ends[1]) / 2
            short = (self._values(middle, draws) < target) == (at_first < at_last)
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        x = lax.fori_loop(0, 40, halve, (first, last))[0]
        slope = jax.jvp(lambda x: self._values(x, draws), (x,), (jnp.ones_like(x),))[1]
        reached = (at_first < target) != (at_last < target)
        return jnp.where(reached, jnp.exp(conditionals.log_density(x)) / abs(slope), 0).mean(1)


class KernelEstimate:
    """Normal kernels of Silverman's width, or plain frequencies for a discrete variable.

    At a bound the kernels are reflected, which suits a density that is high there. They are laid on the log or logit
    scale instead if that clearly predicts held-out draws better, as it does for a skewed one.
    """

    def __init__(self, draws: np.ndarray, bounds: tuple[float, float]) -> None:
        self.mean, self._bounds, self._transformed = float(draws.mean()), bounds, False
        self._draws = self.sample = draws
        self.method = "kernel" if draws.dtype.kind == "f" else "frequencies"
        if self.method == "frequencies":
            return
        if np.isfinite(bounds).any() and len(draws) >= 20 and ((bounds[0] < draws) & (draws < bounds[1])).all():
            held_out = np.arange(len(draws)) % max(len(draws) // 500, 5) == 0
            reflected, moved = (self._density(draws[held_out], draws[~held_out], t) for t in (False, True))
            floor = 0.01 * np.median(moved)  # so that a few lone draws in a tail do not decide
            gain = np.log((moved + floor) / (reflected + floor))
            self._transformed = bool(gain.mean() > 2 * gain.std() / np.sqrt(len(gain)))
        # Kernels reach beyond the outermost draws.
        spread = np.linspace(-3, 3, 7) * (0 if self._transformed else _silverman(draws))
        self.sample = np.clip(np.concatenate([draws, draws.min() + spread[:3], draws.max() + spread[4:]]), *bounds)

    def __call__(self, grid: np.ndarray) -> np.ndarray:
        if self.method == "frequencies":
            return np.array([np.mean(self._draws == value) for value in grid])
        return _in_pieces(lambda piece: self._density(piece, self._draws, self._transformed), grid)

    def _density(self, grid: np.ndarray, draws: np.ndarray, transformed: bool) -> np.ndarray:
        finite = [(bound, sign) for bound, sign in zip(self._bounds, (1, -1), strict=True) if math.isfinite(bound)]
        with np.errstate(all="ignore"):
            if transformed:
                points, centres = (
                    sum(sign * np.log(sign * (x - bound)) for bound, sign in finite) for x in (grid, draws)
                )
                density = _sum_of_kernels(points, centres) * sum(1 / abs(grid - bound) for bound, _ in finite)
            else:
                density = np.sum([_sum_of_kernels(x, draws) for x in (grid, *(2 * b - grid for b, _ in finite))], 0)
        return np.where((self._bounds[0] <= grid) & (grid <= self._bounds[1]), np.nan_to_num(density), 0)


def _silverman(x: np.ndarray) -> float:
    quartiles = np.diff(np.quantile(x, [0.25, 0.75]))[0]
    return 0.9 * min(x.std(), quartiles / 1.34 or np.inf) * len(x) ** -0.2


def _sum_of_kernels(points: Any, centres: Any) -> np.ndarray:
    width = _silverman(centres)
    return np.exp(-(((points[:, None] - centres) / width) ** 2) / 2).mean(1) / (width * math.sqrt(2 * math.pi))
