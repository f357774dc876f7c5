"""L-BFGS from many points at once.

Optax chooses the directions, and a loop on the host backtracks along them. That keeps the model's
density out of the optimiser's program: `optax.lbfgs` with its own line search takes seconds to compile.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_EVALUATIONS = 1000
# A point gives up if it is this far below the highest, after twice the time that half of them took to stop.
_HOPELESS, _FEWEST_EVALUATIONS = 10.0, 50
_LONGEST_STEP = 4.0  # in any coordinate, in units of the points' spread
_SUFFICIENT_RISE = 1e-4
_NEGLIGIBLE_RISE = 1e-10


@jax.jit
def _directions(memory: Any, points: Array, gradients: Array, moved: Array) -> tuple[Array, Any]:
    """Uphill directions. Only rows that have `moved` add to their memory."""
    import optax

    lbfgs = optax.scale_by_lbfgs()

    def one(old: Any, point: Array, gradient: Array, moved: Array) -> tuple[Array, Any]:
        downhill, new = lbfgs.update(-gradient, old, point)
        # Where the density is not concave the memory can point the wrong way, and is dropped.
        usable = jnp.vdot(downhill, gradient) < 0
        new = jax.tree.map(lambda a, b: jnp.where(usable, a, b), new, lbfgs.init(point))
        direction = jnp.where(usable, -downhill, gradient / jnp.linalg.norm(gradient))
        return direction, jax.tree.map(lambda a, b: jnp.where(moved, a, b), new, old)

    return jax.vmap(one)(memory, points, gradients, moved)


@lru_cache(maxsize=8)
def _empty_memory(shape: tuple[int, ...]) -> Any:
    import optax

    shapes = jax.eval_shape(jax.vmap(optax.scale_by_lbfgs().init), np.zeros(shape))
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def climb(
    density_and_gradient: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each point stops rising, and the log density there. The points should have a spread near 1."""
    memory, points = _empty_memory(points.shape), points.copy()
    height, gradient = density_and_gradient(points)
    direction, step = np.zeros_like(points), np.ones(len(points))
    moved, active = np.ones(len(points), bool), np.ones(len(points), bool)
    deadline = _EVALUATIONS
    for evaluation in range(_EVALUATIONS):
        if active.mean() <= 0.5:
            deadline = min(deadline, max(2 * evaluation, _FEWEST_EVALUATIONS))
        if evaluation >= deadline:
            active &= height > np.max(height) - _HOPELESS
        proposed, memory = _directions(memory, points, gradient, moved)
        direction[moved] = np.asarray(proposed)[moved]
        with np.errstate(all="ignore"):
            step[moved] = np.minimum(1, _LONGEST_STEP / abs(direction[moved]).max(1))
            promised = step * (gradient * direction).sum(1)
            active &= promised > _NEGLIGIBLE_RISE
            if not active.any():
                break
            trial = points + step[:, None] * direction
            trial_height, trial_gradient = density_and_gradient(trial)
            moved = active & (trial_height - height >= _SUFFICIENT_RISE * promised)
        moved &= np.isfinite(trial_height) & np.isfinite(trial_gradient).all(1)
        points[moved], height[moved], gradient[moved] = (trial[moved], trial_height[moved], trial_gradient[moved])
        step[~moved] /= 4
    return points, height
