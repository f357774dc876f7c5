"""Scouts: a few chains that start near the data or far from them, and whose tracks show where chains settle.

A prior that conflicts with the data makes a mode in which some variance is large enough to span the gap. Under a huge
variance the data say nothing, so a scout that starts there falls to the prior's side, wherever that is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from jgibbs._core.batching import power_of_two_below
from jgibbs._core.kernel import FunctionBlock, State
from jgibbs._core.layout import Variable, shapes_of
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan, plan_of
from jgibbs._core.reads import reads
from jgibbs._core.run import run
from jgibbs.dist._random import as_key
from jgibbs.starts._space import Space, host_generator

SNAPSHOTS = 16
_FEWEST, _MOST = 16, 128  # scouts
_NEAREST, _FURTHEST = 3.0, 1e12  # how far out they start, in units of the spread of `init`
_LOG_SHRINKING = np.log(1e-6)  # any further, and effects would round to their mean

# (key, starts, names, sweeps before the first snapshot, sweeps between snapshots) ->
#     those variables, with the axes (scout, snapshot, ...)
Sweeps: TypeAlias = Callable[[Array, State, Sequence[str], int, int], State]


def own_sweeps(model: Model) -> Sweeps:
    """For a caller that has no compiled sweep to lend."""

    def sweeps(key: Array, starts: State, names: Sequence[str], first: int, gap: int) -> State:
        with jax.enable_x64(True):
            _, draws = run(key, model.kernel, starts, model.data, draws=SNAPSHOTS, warmup=first, thin=gap, keep=names)
            return jax.device_get(draws)

    return sweeps


def scout_count(plan: Plan) -> int:
    return min(max(power_of_two_below(2**17 / plan.size), _FEWEST), _MOST)


def near_count(scouts: int) -> int:
    """The first so many start where the chains would."""
    return scouts // 4


def weighing_space(model: Model) -> Space:
    """The variables of the model's smallest density, whether or not that has modes."""
    plan = plan_of(model)
    if plan.start_density:
        return Space(model)
    if plan.marginal_density:
        return Space(model, replace(plan, start_density=plan.marginal_density))
    return Space(model, replace(plan, start=_read_by_density(plan, *_outline(model)), start_density=plan.log_density))


def _outline(model: Model) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    leaves, tree = jax.tree.flatten(model.data)
    return tree, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)


@lru_cache(maxsize=128)
def _read_by_density(plan: Plan, tree: Any, shapes: Any) -> tuple[Variable, ...]:
    assert plan.log_density
    names = reads(plan.log_density, plan.state, jax.tree.unflatten(tree, shapes))
    return tuple(variable for variable in plan.state if variable.name in names)


@lru_cache(maxsize=128)
def _is_safe_anywhere(plan: Plan, tree: Any, shapes: Any) -> bool:
    """A loop or a callback in a kernel of the user's own might never return from an absurd state."""
    for block in plan.kernel.blocks:
        if isinstance(block, FunctionBlock) and not getattr(block.function, "__module__", "").startswith("jgibbs."):
            text = str(jax.make_jaxpr(block.update)(as_key(0), shapes_of(plan.state), jax.tree.unflatten(tree, shapes)))
            if "while[" in text or "callback[" in text:
                return False
    return True


def sent_far(
    key: Array, model: Model, space: Space, points: np.ndarray, states: State, own: State, cases: int
) -> State:
    """The scouts' starts, from dispersed points and their states. Each case's are consecutive rows."""
    if not _is_safe_anywhere(space.plan, *_outline(model)):
        return states
    with np.errstate(all="ignore"):
        moved = _moved_out(key, space, points.reshape(cases, len(points) // cases, -1))
    discrete = {v.name: states[v.name] for v in space.plan.start if not v.is_continuous}
    return space.evaluate(moved.reshape(points.shape), discrete | own)[0]


def _moved_out(key: Array, space: Space, points: np.ndarray) -> np.ndarray:
    """The far scouts take turns: all variables grow; each variable grows, shrinks or stays; each element does."""
    generator, near = host_generator(key, purpose=2), near_count(points.shape[1])
    count = points.shape[1] - near
    log_reach, kind = np.linspace(np.log(_FURTHEST), np.log(_NEAREST), count)[:, None], np.arange(count)[:, None] % 3
    spread, moved = points.std(1, keepdims=True), points.copy()
    for variable, columns in space.columns().items():
        size = columns.stop - columns.start
        as_one, by_element = (generator.choice([1, 1, 0, -1], (count, width)) for width in (1, size))
        direction = np.choose(kind, [1, as_one, by_element])
        if variable.support in (None, (-np.inf, np.inf)):
            unit = np.where(spread[..., columns] > 0, spread[..., columns], 1)
            step = (direction > 0) * np.exp(log_reach) * generator.standard_normal((count, size)) * unit
        elif variable.support == "positive_definite":
            step = np.maximum(direction * log_reach, _LOG_SHRINKING / 2) * _is_log_sd(variable)
        elif isinstance(variable.support, tuple) and np.isinf(variable.support).any():
            step = np.maximum(2 * direction * log_reach, _LOG_SHRINKING)  # it may be a variance
        else:
            step = direction * log_reach * generator.choice([-0.5, 0.5], (count, size))
        moved[:, near:, columns] += step
    return moved


def _is_log_sd(variable: Variable) -> np.ndarray:
    rows, columns = np.tril_indices(variable.shape[-1])
    return np.tile(rows == columns, int(np.prod(variable.shape[:-2])))


@dataclass(frozen=True)
class Tracks:
    """Where scouts have been. Each array has the axes (scout, snapshot, ...)."""

    states: State
    points: np.ndarray  # in the weighing space
    labels: np.ndarray  # the values of that space's discrete variables
    heights: np.ndarray  # the log density there

    @classmethod
    def through(cls, states: State, space: Space, own: State) -> "Tracks":
        """`own` holds each scout's data, if it has any of its own."""
        shape = next(iter(states.values())).shape[:2]
        flat = {name: x.reshape(shape[0] * shape[1], *x.shape[2:]) for name, x in states.items()}
        discrete = {v.name: flat[v.name].astype(v.dtype) for v in space.plan.start if not v.is_continuous}
        points = space.locate(flat)
        heights = space.evaluate(points, discrete | {name: x.repeat(shape[1], 0) for name, x in own.items()})[1]
        labels = np.concatenate([np.zeros((*shape, 0)), *(x.reshape(*shape, -1) for x in discrete.values())], -1)
        return cls(states, points.reshape(*shape, space.dimension), labels, heights.reshape(shape))

    def some(self, index: Any) -> "Tracks":
        states = {name: x[index] for name, x in self.states.items()}
        return Tracks(states, self.points[index], self.labels[index], self.heights[index])

    def followed_by(self, more: "Tracks") -> "Tracks":
        fields = [(tracks.states, tracks.points, tracks.labels, tracks.heights) for tracks in (self, more)]
        return Tracks(*jax.tree.map(lambda *parts: np.concatenate(parts), *fields))

    @property
    def is_readable(self) -> np.ndarray:
        return np.isfinite(self.points).all((1, 2)) & np.isfinite(self.heights).all(1)

    @property
    def is_lost(self) -> np.ndarray:
        """A scout that has only rounded to the edge of a support cannot be read, but is not lost."""
        broken = [~np.isfinite(x).reshape(len(x), -1).all(1) for x in self.states.values()]
        return np.any(broken, 0) | (np.isfinite(self.points).all(2) & ~np.isfinite(self.heights)).all(1)
