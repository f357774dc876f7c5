"""Hamiltonian Monte Carlo for many chains, after Hoffman, Radul and Sountsov (2021).

All chains take the same number of leapfrog steps in a sweep, so none waits for another. They follow what the pilot
chains have learnt. A chain that has no such lesson, or is far from where it holds, tunes a scale for each coordinate.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._core.bookkeeping import SWEEP, TUNING, Clock, Entry, variables_in
from jgibbs._core.hoisting import hoisted
from jgibbs._core.kernel import Block, LogDensity, State, VariableBlock
from jgibbs._kernels.hamiltonian.charts import Chart
from jgibbs._kernels.hamiltonian.metric import Metric
from jgibbs._kernels.hamiltonian.space import Given, Target, point_of, slopes_at
from jgibbs._kernels.hamiltonian.tuning import (
    DIVERGENT,
    FIRST_MOST_STEPS,
    FIRST_STEP,
    Learnt,
    Memory,
    Pace,
    Place,
    retuned,
)
from jgibbs._kernels.walk import visits_at_bound
from jgibbs.dist._random import Shape, normal_and_uniform
from jgibbs.dist._support import SupportLike

_UNIFORMS = 5


@dataclass(frozen=True)
class HamiltonianBlock(VariableBlock):
    """Its `name` is that of its first chart."""

    charts: tuple[Chart, ...]
    log_density: LogDensity
    kind = "hamiltonian"
    # Its loop runs about ten times, but the pilot and the correlation of its draws cost as much again.
    usual_passes = 24

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(chart.name for chart in self.charts)

    @property
    def method(self) -> str:
        return "Hamiltonian step"

    def _key(self, entry: Entry, field: Any) -> str:
        return entry.key(",".join(self.names), *self.tags, field)

    @property
    def memory_keys(self) -> Memory:
        return Memory._make(self._key(Entry.HAMILTONIAN, field) for field in Memory._fields)

    @property
    def learnt_keys(self) -> Learnt:
        key = partial(self._key, Entry.LEARNT)
        lessons = tuple(key(f"lesson {place}") for place in range(len(self.charts)))
        return Learnt(
            key("is_ready"),
            key("step"),
            key("most_steps"),
            key("caution"),
            Metric(key("scale"), key("mixing")),
            lessons,
        )

    def nothing_learnt(self, shapes: Mapping[str, Shape]) -> Learnt:
        size = sum(math.prod(chart.free_shape(shapes[chart.name])) for chart in self.charts)
        lessons = tuple(chart.blank_lesson(shapes[chart.name]) for chart in self.charts)
        return Learnt(
            np.array(False),
            np.array(FIRST_STEP),
            np.array(FIRST_MOST_STEPS),
            np.array(0.0),
            Metric.unit(size),
            lessons,
        )

    def visible(self, state: State) -> State:
        return state

    def supports(self, state: State, data: Any) -> dict[str, SupportLike | None]:
        return {chart.name: chart.support for chart in self.charts}

    def log_conditional(self, state: State, data: Any, at: State) -> Array:
        return jnp.sum(self.log_density(state | {name: at[name] for name in self.names}, data))

    def parted(self, names: set[str]) -> tuple[Block, ...]:
        parts = [tuple(chart for chart in self.charts if (chart.name in names) == side) for side in (False, True)]
        return tuple(replace(self, name=charts[0].name, charts=charts) for charts in parts if charts)

    def update(self, key: Array, state: State, data: Any) -> State:
        clock, shapes = Clock.of(state), {name: jnp.shape(state[name]) for name in self.names}
        has_pilot = self.learnt_keys.step in state
        learnt = jax.tree.map(state.__getitem__, self.learnt_keys) if has_pilot else self.nothing_learnt(shapes)
        memory = Memory._make(state.get(name, blank) for name, blank in zip(self.memory_keys, Memory(), strict=True))
        others = {name: x for name, x in variables_in(state).items() if name not in (*self.names, SWEEP, TUNING)}
        target, given = (
            Target(self.charts, tuple(shapes.values()), self.log_density),
            Given(others, learnt.lessons, data),
        )

        point = point_of(target, given, [jnp.asarray(state[name], float) for name in self.names])
        momentum, uniforms = normal_and_uniform(key, (max(point.size, _UNIFORMS),))
        uniforms = lax.optimization_barrier(uniforms[:_UNIFORMS])  # or XLA would draw them again for each use
        pace = Pace.of(learnt, memory, clock, SWEEP in state, uniforms[1:])

        def mixed(vector: Array) -> Array:
            return jnp.where(pace.is_alone, vector, learnt.metric.mixed(vector)) if has_pilot else vector

        slopes = hoisted(partial(slopes_at, target, given), point)
        start, end, values, gain = _leapfrog(slopes, mixed, pace, point, momentum[: point.size], list(shapes.values()))
        # Far out, the error in the energy is huge though the move is good. Only a warm-up can rise so much.
        is_leap = clock.is_tuning & (end.height - start.height > 100 + 10 * point.size) & (end.height < jnp.inf)
        chance = jnp.where(is_leap, 1, jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0))
        is_accepted = uniforms[0] < chance

        # A chain where the density is 0 or undefined has gone wrong, and the NaN has it reported.
        changes = {
            name: jnp.where(jnp.isfinite(start.height), jnp.where(is_accepted, x, state[name]), jnp.nan)
            for name, x in zip(self.names, values, strict=True)
        }
        error = jnp.where(gain > -DIVERGENT, -gain, DIVERGENT)
        now = jax.tree.map(partial(jnp.where, is_accepted), end, start)
        memory = retuned(memory, clock, pace, chance, error, start, end)
        memory = memory._replace(error=jnp.where(pace.is_short, 0, error), **now._asdict())
        counters = self._counters(state, changes, (error == DIVERGENT) & jnp.logical_not(clock.is_tuning))
        return changes | counters | dict(zip(self.memory_keys, memory, strict=True))

    def telling(self, changes: State) -> list[Array]:
        return [changes[self.name].ravel()[:1]]

    def _counters(self, state: State, changes: State, has_diverged: Array) -> State:
        divergences = Entry.DIVERGENCES.key(", ".join(self.names))
        counters = {divergences: state.get(divergences, 0.0) + has_diverged}
        for chart in self.charts:
            at_bound = Entry.AT_BOUND.key(chart.name)
            counters[at_bound] = visits_at_bound(state.get(at_bound), chart.support, changes[chart.name])
        return {name: count for name, count in counters.items() if count is not None}


def _leapfrog(
    slopes: Callable[..., Any], mixed: Any, pace: Pace, point: Array, momentum: Array, shapes: list[Shape]
) -> tuple[Place, Place, list[Array], Array]:
    """The path's two ends, the variables at its last, and the log of the acceptance ratio.

    One loop does the ends too, so that the density is compiled once.
    """

    def advance(
        index: Array, carry: tuple[Place, Place, list[Array], Array]
    ) -> tuple[Place, Place, list[Array], Array]:
        start, here, _, momentum = carry
        is_first, is_last = index == 0, index == pace.steps
        gradient, (height, values) = slopes(here.point, is_first | is_last)
        momentum += jnp.where(is_first | is_last, 0.5, 1) * mixed(pace.strides * gradient)
        moved = jnp.where(is_last, here.point, here.point + pace.strides * mixed(momentum))
        start = Place(point, jnp.where(is_first, gradient, start.gradient), jnp.where(is_first, height, start.height))
        return start, Place(moved, gradient, height), values, momentum

    blank = Place(point, jnp.zeros_like(point), jnp.zeros(()))
    first = blank, blank, list(map(jnp.zeros, shapes)), momentum
    start, end, values, last_momentum = lax.fori_loop(0, pace.steps + 1, advance, first)
    return start, end, values, end.height - start.height + jnp.sum(momentum**2 - last_momentum**2) / 2
