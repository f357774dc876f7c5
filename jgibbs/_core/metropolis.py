"""Random-walk Metropolis."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jgibbs._core.kernel import Kernel, LogDensity
from jgibbs._core.walk import walk
from jgibbs.dist._random import normal, split, uniform
from jgibbs.dist._support import SupportLike

_BEST_ACCEPTANCE = 0.44  # for a normal target in one dimension


def _move(
    key: Array, z: Array, height: Array, target: Callable[[Array], Array], scale: Array
) -> tuple[Array, Array, Array]:
    step_key, accept_key = split(key)
    candidate = z + scale * normal(step_key, z.shape)
    value = target(candidate)
    chance = jnp.where(jnp.isfinite(value), jnp.exp(jnp.minimum(value - height, 0)), 0)
    accept = uniform(accept_key, z.shape) < chance
    return jnp.where(accept, candidate, z), jnp.where(accept, value, height), 2 * (chance - _BEST_ACCEPTANCE)


def metropolis(name: str, log_density: LogDensity, *, support: SupportLike = "real", scale: float = 1.0) -> Kernel:
    """A kernel that updates each element of the variable `name` by a random-walk Metropolis step.

    `log_density` and `support` are as for `slice_sampler`. `scale` is the proposal's first standard
    deviation on the unconstrained scale. Each chain tunes its own for each element, in warm-up only.
    """
    return walk("metropolis", _move, name, log_density, support, scale=scale)
