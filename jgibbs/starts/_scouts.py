"""Scouts: a few chains that start near the data or far from them, and whose tracks show where chains settle."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from jgibbs._cache.entries import remembered
from jgibbs._core.batching import power_of_two_below
from jgibbs._core.bookkeeping import LOG_DENSITY
from jgibbs._core.kernel import State, compose
from jgibbs._core.layout import Variable
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan, plan_of
from jgibbs._core.reads import reads
from jgibbs._core.run import run_schedule
from jgibbs.starts._space import Space

SNAPSHOTS = 16
_FEWEST, _MOST = 16, 128  # scouts
_WORK = 2**24  # in a sweep of them all
_MOST_NUMBERS = 2**17  # in one snapshot of one scout

# (key, starts, names, sweeps before the first snapshot, sweeps between snapshots) ->
#     those variables, with the axes (scout, snapshot, ...). The log density may be asked for, and may not be given.
Sweeps: TypeAlias = Callable[[Array, State, Sequence[str], int, int], State]


def own_sweeps(model: Model) -> Sweeps:
    """For a caller that has no compiled sweep to lend."""

    def sweeps(key: Array, starts: State, names: Sequence[str], first: int, gap: int) -> State:
        with jax.enable_x64(True):
            schedule = np.append(first + gap, np.full(SNAPSHOTS - 1, gap))
            numbers = np.arange(len(next(iter(starts.values()))))
            position = {"chain_numbers": numbers, "first_sweep": 0, "tune_until": schedule.sum()}
            kernel, names = compose(model.kernel), tuple(name for name in names if name != LOG_DENSITY)
            return jax.device_get(run_schedule(key, kernel, names, starts, model.data, schedule, position)[1])

    return sweeps


def can_scout(model: Model) -> bool:
    """Tracks are weighed by a density, and must fit in memory."""
    return bool(model.log_density) and sum(math.prod(v.shape) for v in _weighing_plan(model).start) <= _MOST_NUMBERS


def scout_count(plan: Plan) -> int:
    by_room, by_work = power_of_two_below(2**17 / plan.size), power_of_two_below(_WORK / (plan.work + 1))
    # With a gradient step, fewer than 32 would leave vector lanes or a core idle.
    fewest = 2 * _FEWEST if plan.has_gradient and plan.work < _WORK and plan.size < 2**15 else _FEWEST
    return min(max(min(by_room, by_work), fewest), _MOST)


def near_count(scouts: int) -> int:
    """The first so many start where the chains would."""
    return scouts // 4


def weighing_space(model: Model) -> Space:
    """The variables of the model's smallest density, whether or not that has modes."""
    return Space(model, _weighing_plan(model))


def _weighing_plan(model: Model) -> Plan:
    plan = plan_of(model)
    if plan.start_density:
        return plan
    if plan.marginal_density:
        return replace(plan, start_density=plan.marginal_density)
    return replace(plan, start=_read_by_density(plan, *outline(model)), start_density=plan.log_density)


def wanted_of(space: Space) -> tuple[str, ...]:
    """For tracks in a weighing space. If that has the sweep's own density, it need not be evaluated again."""
    return (*(v.name for v in space.plan.start), *[LOG_DENSITY] * (space.plan.start_density is space.plan.log_density))


def outline(model: Model) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    leaves, tree = jax.tree.flatten(model.data)
    return tree, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)


@lru_cache(maxsize=128)
def _read_by_density(plan: Plan, tree: Any, shapes: Any) -> tuple[Variable, ...]:
    names = remembered(_names_read, plan.log_density, plan.state, tree, shapes)
    return tuple(variable for variable in plan.state if variable.name in names)


def _names_read(density: Any, variables: tuple[Variable, ...], tree: Any, shapes: Any) -> list[str]:
    return sorted(reads(density, variables, jax.tree.unflatten(tree, shapes)))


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
        shape, known = next(iter(states.values())).shape[:2], states.get(LOG_DENSITY)
        states = {name: x for name, x in states.items() if name != LOG_DENSITY}
        flat = {name: x.reshape(shape[0] * shape[1], *x.shape[2:]) for name, x in states.items()}
        discrete = {v.name: flat[v.name].astype(v.dtype) for v in space.plan.start if not v.is_continuous}
        points = space.locate(flat)
        if known is None:
            heights = space.evaluate(points, discrete | {name: x.repeat(shape[1], 0) for name, x in own.items()})[1]
        else:
            heights = known.ravel() + space.log_jacobians(points)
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
