"""L-BFGS from many points at once.

Optax chooses the directions, and a loop on the host backtracks along them. That keeps the model's
density out of the optimiser's program: `optax.lbfgs` with its own line search takes seconds to compile.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_EVALUATIONS = 1000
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


def climb(
    density_and_gradient: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each point stops rising, and the log density there. The points should have a spread near 1."""
    import optax

    shapes = jax.eval_shape(jax.vmap(optax.scale_by_lbfgs().init), points)
    memory = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    points = points.copy()
    height, gradient = density_and_gradient(points)
    direction, step = np.zeros_like(points), np.ones(len(points))
    moved, active = np.ones(len(points), bool), np.ones(len(points), bool)
    for _ in range(_EVALUATIONS):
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
