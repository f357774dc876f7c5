"""Slice sampling (Neal, 2003)."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jgibbs._core.bookkeeping import Entry
from jgibbs._core.kernel import Kernel, LogDensity
from jgibbs._kernels.walk import WalkBlock, walk
from jgibbs.dist._random import fold, split, uniform
from jgibbs.dist._support import SupportLike

# Vectorised chains wait for the slowest, and stepping out has a long tail. So the first interval is made
# generous, this many typical moves wide, and is only ever shrunk: that takes logarithmic time.
_WIDTH_IN_MOVES = 20


def _step(
    key: Array, z: Array, height: Array, target: Callable[[Array], Array], width: Array
) -> tuple[Array, Array, Array]:
    start_key, shrink_key = split(key)
    u, v = uniform(start_key, (2, *z.shape))
    level = height + jnp.log(u)

    def shrink(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, left, right, point, point_height, pending = carry
        candidate = jnp.where(pending, left + uniform(fold(shrink_key, count), z.shape) * (right - left), point)
        value = target(candidate)
        found = ((value >= level) & jnp.isfinite(value)) | (candidate == z) | ~jnp.isfinite(candidate)
        left, right = jnp.where(candidate < z, candidate, left), jnp.where(candidate < z, right, candidate)
        return count + 1, left, right, candidate, jnp.where(pending, value, point_height), pending & ~found

    start: tuple[Array, ...] = (jnp.zeros((), int), z - v * width, z + (1 - v) * width, z, height, jnp.isfinite(height))
    _, _, _, point, point_height, _ = lax.while_loop(lambda carry: carry[-1].any(), shrink, start)
    return point, point_height, jnp.log(jnp.where(point == z, 1, _WIDTH_IN_MOVES * abs(point - z) / width))


@dataclass(frozen=True)
class SliceBlock(WalkBlock):
    kind, step, tuning = "slice_sampler", _step, Entry.SLICE_WIDTH
    usual_passes = 10

    @property
    def method(self) -> str:
        return "slice sampling"


def slice_sampler(name: str, log_density: LogDensity, *, support: SupportLike = "real", width: float = 10.0) -> Kernel:
    """A kernel that updates the variable `name` by slice sampling.

    Args:
        name: The variable.
        log_density: `(state, data) -> log density`, up to terms that do not involve the variable. If it
            returns one term for each element, they are taken as independent and updated at once; if it
            returns a scalar, they are updated in turn.
        support: "real", "positive", "unit_interval", "simplex", "positive_definite", `(lower, upper)`, or "discrete"
            for integers. The sampler works on the matching unconstrained scale, and adds the Jacobian itself.
        width: The first interval's width on that scale. Each chain tunes its own, in warm-up only.
    """
    return walk(SliceBlock, name, log_density, support, width=width)
