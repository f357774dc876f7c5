"""A variable's conditional at each stored draw, where the model knows one."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._analysis.marginals import marginals
from jgibbs._core.batching import map_tiles, tile_size
from jgibbs._core.kernel import Conditional, Kernel, State
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan, plan_of
from jgibbs._core.reads import reads
from jgibbs.dist._random import as_key, fold


@dataclass(frozen=True)
class _Route:
    """A conditional, after running some blocks from a stored draw to bring back variables that were not stored."""

    plan: Plan
    name: str
    conditional: Conditional
    blocks: int

    def __call__(self, key: Array, state: State, data: Any) -> Any:
        if self.blocks:
            state = Kernel(self.plan.kernel.blocks[: self.blocks])(key, state, data)
            state |= self.plan.derive(dict(state), data) if self.plan.derive else {}
        return marginals(jax.tree.map(jnp.asarray, self.conditional(state, data)), self.plan.variables[self.name].shape)


def _routes(model: Model, plan: Plan, name: str) -> list[_Route]:
    blocks = plan.kernel.blocks
    places = [(found, i) for i, block in enumerate(blocks) if (found := block.conditional_of(name))]
    if name in model.conditionals:
        places = [(model.conditionals[name], len(blocks))]
    # Run only up to the conditional's own place: a collapsed one may not hold for what is drawn in between otherwise.
    return [_Route(plan, name, conditional, count) for conditional, place in places for count in sorted({0, place})]


def conditionals_at(model: Model, draws: State, name: str, elements: np.ndarray) -> Any:
    """A distribution whose axes are (draw, element), or None. Use it inside `jax.enable_x64(True)`."""
    plan = plan_of(model, whole_sweep=True)
    for stored, variable in ((draws[v.name], v) for v in plan.variables.values() if v.name in draws):
        if stored.shape[1:] != variable.shape:
            raise ValueError(
                f"`idata` is not from `model`: its `{variable.name}` has shape {stored.shape[1:]}, not "
                f"{variable.shape}."
            )
    for route in _routes(model, plan, name) if name in plan.variables else []:
        needed = reads(partial(route, as_key(0)), plan.variables.values(), model.data)
        if needed <= set(draws):
            rows = np.arange(len(draws[name])), {needed_name: draws[needed_name] for needed_name in needed}
            return map_tiles(partial(_evaluate, route, jax.device_put(model.data), elements), rows, tile_size(plan))
    return None


@partial(jax.jit, static_argnums=0)
def _evaluate(route: _Route, data: Any, elements: Array, rows: tuple[Array, State]) -> Any:
    def at_draw(index: Array, draw: State) -> Any:
        unread = {v.name: jnp.zeros(v.shape, v.dtype) for v in route.plan.variables.values()}
        return jax.tree.map(lambda leaf: leaf[elements], route(fold(as_key(0), index), unread | draw, data))

    return jax.vmap(at_draw)(*rows)
