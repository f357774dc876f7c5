"""L-BFGS from many points at once.

Optax chooses the directions, and a loop with one evaluation of the density in it backtracks along them:
`optax.lbfgs` with its own line search takes seconds to compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# A point gives up if it is this far below the highest, after twice the time that half of them took to stop.
_HOPELESS, _FEWEST_EVALUATIONS = 10.0, 50
_LONGEST_STEP = 4.0  # in any coordinate, in units of the points' spread
_SUFFICIENT_RISE = 1e-4
_NEGLIGIBLE_RISE = 1e-7


class _Climber(NamedTuple):
    point: Array
    height: Array
    gradient: Array
    step: Array  # the next to try
    memory: Any
    active: Array


def _advanced(density: Callable[[Array], Array], lbfgs: Any, is_first: Array, old: _Climber) -> _Climber:
    """A step that rises enough is taken, and gives a new direction. Any other is shortened."""
    point = old.point + old.step
    height, gradient = jax.value_and_grad(density)(point)
    rises = (height - old.height >= _SUFFICIENT_RISE * jnp.vdot(old.gradient, old.step)) & jnp.isfinite(height)
    downhill, memory = lbfgs.update(-gradient, old.memory, point)
    # Where the density is not concave the memory can point the wrong way, and is dropped.
    fresh = gradient / jnp.linalg.norm(gradient), lbfgs.init(point)
    direction, memory = _either(jnp.vdot(downhill, gradient) < 0, (-downhill, memory), fresh)
    step = direction * jnp.minimum(1, _LONGEST_STEP / abs(direction).max())
    moves = is_first | (old.active & rises & jnp.isfinite(gradient).all())
    new = _either(moves, _Climber(point, height, gradient, step, memory, old.active), old._replace(step=old.step / 4))
    return new._replace(active=old.active & (jnp.vdot(new.gradient, new.step) > _NEGLIGIBLE_RISE))


def _either(condition: Array, this: Any, that: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)


def climb(density: Callable[[Array], Array], points: Array, evaluations: Array) -> tuple[Array, Array, Array]:
    """Where points with a spread near 1 stop rising, and the log density and its gradient there.

    With one evaluation nothing moves, so the same compiled program serves to look at any points.
    """
    import optax

    lbfgs = optax.scale_by_lbfgs()

    def begin(point: Array) -> _Climber:
        return _Climber(
            point, jnp.zeros(()), jnp.zeros_like(point), jnp.zeros_like(point), lbfgs.init(point), jnp.array(True)
        )

    def advance(carry: tuple[Any, Any, _Climber]) -> tuple[Any, Any, _Climber]:
        count, deadline, climbers = carry
        climbers = jax.vmap(lambda one: _advanced(density, lbfgs, count == 0, one))(climbers)
        half_stopped = climbers.active.mean() <= 0.5
        deadline = jnp.minimum(deadline, jnp.where(half_stopped, jnp.maximum(2 * count, _FEWEST_EVALUATIONS), deadline))
        has_hope = (count < deadline) | (climbers.height > climbers.height.max() - _HOPELESS)
        return count + 1, deadline, climbers._replace(active=climbers.active & has_hope)

    start = 0, evaluations, jax.vmap(begin)(points)
    ends = lax.while_loop(lambda carry: (carry[0] < evaluations) & carry[2].active.any(), advance, start)[2]
    return ends.point, ends.height, ends.gradient
