"""Large arrays of hidden states. Those that are not stored are averaged as the chains go, in each chain's own state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.bookkeeping import Clock, Entry, variables_in
from jgibbs._core.kernel import Block, Kernel, State
from jgibbs._core.layout import Variable
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan
from jgibbs._problems import warn
from jgibbs._workflow import memory
from jgibbs._workflow.settings import Settings
from jgibbs.diagnostics._rhat import plain_rhat

_LARGE = 64  # elements


def large_states(model: Model, plan: Plan) -> tuple[str, ...]:
    found = (plan.variables[name] for name in model._hidden_states() if name in plan.variables)
    return tuple(variable.name for variable in found if math.prod(variable.shape) >= _LARGE)


def that_fit(
    names: Sequence[str], states: Sequence[str], plan: Plan, chains: int, settings: Settings
) -> tuple[str, ...]:
    """The variables to store by default: all, less the largest states, if those would have the first draws thinned."""

    def size(names: Sequence[str]) -> int:
        return memory.bytes_per_draw([plan.variables[name] for name in names], chains, settings.precision)

    kept = list(names)
    for name in sorted(set(states) & set(names), key=lambda name: (-size([name]), name)):
        if len(kept) > 1 and not settings.has_room(size(kept)):
            kept.remove(name)
    if left_out := [name for name in names if name not in kept]:
        warn(
            f"The draws of {left_out} would crowd out the others, so only their means and sds are kept, in the "
            f"result's group `states`. To store their draws too, or to leave them out in silence, give `keep`."
        )
    return tuple(kept)


class _Keys(NamedTuple):
    seen: str  # how many sweeps
    mean: str
    squares: str  # about the mean


def _keys(name: str) -> _Keys:
    return _Keys._make(Entry.AVERAGE.key(name, field) for field in _Keys._fields)


@dataclass(frozen=True)
class _AveragingBlock(Block):
    """By Welford's formula, over the sweeps after the warm-up."""

    plan: Plan
    averaged: tuple[str, ...]
    kind = "averaging"

    def visible(self, state: State) -> State:
        return state

    def update(self, key: Array, state: State, data: Any) -> State:
        values, changes = state | self.plan.quantities(key, variables_in(state), data), State()
        counts = jnp.logical_not(Clock.of(state).is_tuning)
        for name in self.averaged:
            seen, mean, squares = (state[entry] for entry in _keys(name))
            gap = jnp.where(counts, values[name] - mean, 0)
            moved = mean + gap / (seen + 1)
            changes |= dict(
                zip(_keys(name), (seen + counts, moved, squares + gap * (values[name] - moved)), strict=True)
            )
        return changes


def with_averages(plan: Plan, names: tuple[str, ...]) -> Plan:
    if not names:
        return plan
    entries = [
        Variable(key, shape, np.dtype(float))
        for name in names
        for key, shape in zip(_keys(name), [(), *[plan.variables[name].shape] * 2], strict=True)
    ]
    kernel = Kernel((*plan.kernel.blocks, _AveragingBlock(plan, names)))
    return replace(plan, kernel=kernel, state=(*plan.state, *entries))


def averaged_in(plan: Plan) -> tuple[str, ...]:
    return next((block.averaged for block in plan.kernel.blocks if isinstance(block, _AveragingBlock)), ())


def afresh(states: State) -> State:
    return {name: np.zeros_like(x) if Entry.AVERAGE.subject_of(name) else x for name, x in states.items()}


def estimates(name: str, of_all_chains: Any) -> np.ndarray:
    """Along a first axis, the `STATISTICS`. `of_all_chains(key)` gives an entry of the state."""
    seen, means, squares = (np.asarray(of_all_chains(key), float) for key in _keys(name))
    count, chains, mean = seen.max(), len(means), means.mean(0)
    between = np.sum((means - mean) ** 2, 0)
    with np.errstate(all="ignore"):
        sd = np.sqrt((squares.sum(0) + count * between) / (chains * count - 1))
        rhat = plain_rhat(means, squares / (count - 1), count) if chains > 1 else np.full_like(mean, np.nan)
        return np.stack([mean, sd, np.sqrt(between / (chains - 1) / chains), rhat])
