"""Hamiltonian Monte Carlo for many chains, after Hoffman, Radul and Sountsov (2021).

All chains take the same number of leapfrog steps in a sweep, so none waits for another. They follow what the pilot
chains have learnt. A chain that has no such lesson, or is far from where it holds, tunes a scale for each coordinate.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._core.bookkeeping import SWEEP, TUNING, Clock, Entry, variables_in
from jgibbs._core.hoisting import hoisted
from jgibbs._core.kernel import Block, LogDensity, State, VariableBlock
from jgibbs._kernels.hamiltonian.charts import Chart
from jgibbs._kernels.hamiltonian.metric import Metric
from jgibbs._kernels.walk import visits_at_bound
from jgibbs.dist._random import Shape, normal_and_uniform
from jgibbs.dist._support import SupportLike

FIRST_STEP, _FIRST_MOST_STEPS = 0.5, 12
SHORTEST_PATH = 0.4  # as a share of the longest
_WANTED_ACCEPTANCE = 0.8
_LOG_MISFIT = -2.5  # a chain whose steps must be so much shorter than the shared ones goes on alone
_DIVERGENT = 1000.0  # an error in the energy
# Narrow necks need shorter steps. In some sweeps all chains halve theirs up to so often, and take more of them.
_MOST_HALVINGS, LEAST_CAUTION = 3, 0.05
# For deeper necks, a chain now and then takes steps that are far shorter still.
_TINY_CHANCE, _LOG_SHORTENING = 0.03, 6.0
# Multiples of these, less their whole parts, fill the unit square evenly.
_IRRATIONALS = np.array([0.7548776662, 0.5698402910])


class Learnt(NamedTuple):
    """What all chains share."""

    is_ready: Any
    step: Any
    most_steps: Any
    caution: Any  # the chance of each further halving of the step
    metric: Metric
    lessons: tuple[Any, ...]  # one for each chart


class Memory(NamedTuple):
    """Each chain's own. Zeros stand for a chain that has not moved yet."""

    is_alone: Any  # whether it warms up by its own scales, though the pilot has learnt others
    log_scale: Any
    log_step: Any  # a factor on the shared step
    # Where it has been, for the pilot to learn from. The kernel never reads these.
    point: Any
    gradient: Any
    height: Any
    error: Any  # in the energy, if the step had its full length


class _Place(NamedTuple):
    point: Array
    gradient: Array
    height: Array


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
        return Learnt(key("is_ready"), key("step"), key("most_steps"), key("caution"), Metric(key("scale"), key("mixing")), lessons)

    def nothing_learnt(self, shapes: Mapping[str, Shape]) -> Learnt:
        size = sum(math.prod(chart.free_shape(shapes[chart.name])) for chart in self.charts)
        lessons = tuple(chart.blank_lesson(shapes[chart.name]) for chart in self.charts)
        return Learnt(np.array(False), np.array(FIRST_STEP), np.array(_FIRST_MOST_STEPS), np.array(0.0), Metric.unit(size), lessons)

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
        clock = Clock.of(state)
        shapes = tuple(jnp.shape(state[name]) for name in self.names)
        learnt, has_pilot = self.nothing_learnt(dict(zip(self.names, shapes, strict=True))), False
        if self.learnt_keys.step in state:
            learnt, has_pilot = jax.tree.map(state.__getitem__, self.learnt_keys), True
        others = {name: x for name, x in variables_in(state).items() if name not in (*self.names, SWEEP, TUNING)}
        space = _Space(self.charts, shapes, self.log_density), others, learnt.lessons, data
        point = _point_of(*space, [jnp.asarray(state[name], float) for name in self.names])
        blank = Memory(False, jnp.zeros_like(point), 0.0, None, None, None, None)
        memory = Memory._make(state.get(name, x) for name, x in zip(self.memory_keys, blank, strict=True))

        is_alone = jnp.asarray((memory.is_alone & clock.is_tuning) | ~learnt.is_ready)
        scale = jnp.where(is_alone, jnp.exp(memory.log_scale), learnt.metric.scale)
        momentum, uniforms = normal_and_uniform(key, (max(point.size, 5),))
        for_acceptance, for_shortening, for_jitter = uniforms[:3]
        # By the sweep's index the count is the same in all chains.
        for_count, for_halving = (clock.sweep * _IRRATIONALS + 0.5) % 1 if SWEEP in state else uniforms[3:5]
        parts = 1 << sum((for_halving < learnt.caution**power).astype(int) for power in range(1, _MOST_HALVINGS + 1))
        count = parts * jnp.ceil(learnt.most_steps * (1 - for_count * (1 - SHORTEST_PATH))).astype(int)
        is_tiny = for_shortening < _TINY_CHANCE
        is_short = is_tiny | (parts > 1)
        step = jnp.where(is_tiny, jnp.exp(-_LOG_SHORTENING * for_jitter), 0.8 + 0.4 * for_jitter) / parts
        step *= jnp.where(is_alone, FIRST_STEP, learnt.step)
        step *= jnp.exp(jnp.where(is_alone | clock.is_tuning, memory.log_step, 0))

        def mixed(vector: Array) -> Array:
            return jnp.where(is_alone, vector, learnt.metric.mixed(vector)) if has_pilot else vector

        slopes = hoisted(partial(_height_and_gradient, *space), point)
        start, end, gain = _leapfrog(slopes, mixed, step * scale, count, point, momentum[: point.size])
        # Far out, the error in the energy is huge though the move is good. Only a warm-up can rise so much.
        is_leap = clock.is_tuning & (end.height - start.height > 100 + 10 * point.size) & (end.height < jnp.inf)
        chance = jnp.where(is_leap, 1, jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0))
        is_accepted = for_acceptance < chance

        # A chain where the density is 0 or undefined has gone wrong, and the NaN has it reported.
        is_sound, changes = jnp.isfinite(start.height), {}
        for chart, x in zip(self.charts, _values_at(*space, end.point)[0], strict=True):
            changes[chart.name] = jnp.where(is_sound, jnp.where(is_accepted, x, state[chart.name]), jnp.nan)
            counter = Entry.AT_BOUND.key(chart.name)
            if (visits := visits_at_bound(state.get(counter), chart.support, changes[chart.name])) is not None:
                changes[counter] = visits
        counter = Entry.DIVERGENCES.key(", ".join(self.names))
        changes[counter] = state.get(counter, 0.0) + (~(gain > -_DIVERGENT) & jnp.logical_not(clock.is_tuning))

        rate = jnp.where(clock.is_tuning, (1 + clock.sweep / 16) ** -0.5, 0)
        shortfall = jnp.where(is_short, jnp.minimum(chance - _WANTED_ACCEPTANCE, 0), chance - _WANTED_ACCEPTANCE)
        log_step = memory.log_step + rate * shortfall
        log_scale = memory.log_scale + rate * _scale_shortfall(start, end, memory.log_scale)
        now = jax.tree.map(partial(jnp.where, is_accepted), end, start)
        # A chain's own scales take up its step, so that neither can run away while the other makes up for it.
        log_step = jnp.where(is_alone, jnp.clip(log_step, -3, 1), log_step)
        error = jnp.where(is_short, 0, jnp.where(gain > -_DIVERGENT, -gain, _DIVERGENT))
        memory = Memory(memory.is_alone | (log_step < _LOG_MISFIT), log_scale, log_step, *now, error)
        return changes | dict(zip(self.memory_keys, memory, strict=True))


class _Space(NamedTuple):
    charts: tuple[Chart, ...]
    shapes: tuple[Shape, ...]
    log_density: LogDensity


@partial(jax.jit, static_argnums=0)
def _point_of(space: _Space, others: State, lessons: Any, data: Any, values: list[Array]) -> Array:
    """A chart sees only the variables before its own, so the Jacobian is triangular."""
    state, parts = dict(others), []
    for chart, lesson, x in zip(space.charts, lessons, values, strict=True):
        parts.append(chart.to_free(x, state, data, lesson).ravel())
        state[chart.name] = x
    return jnp.concatenate(parts)


@partial(jax.jit, static_argnums=0)
def _values_at(space: _Space, others: State, lessons: Any, data: Any, point: Array) -> tuple[list[Array], Array]:
    shapes = [chart.free_shape(shape) for chart, shape in zip(space.charts, space.shapes, strict=True)]
    parts = lax.split(point, [math.prod(shape) for shape in shapes])
    state, total = dict(others), jnp.zeros(())
    for chart, lesson, part, shape in zip(space.charts, lessons, parts, shapes, strict=True):
        state[chart.name], log_jacobian = chart.from_free(part.reshape(shape), state, data, lesson)
        total += log_jacobian
    return [state[chart.name] for chart in space.charts], total


@partial(jax.jit, static_argnums=0)
def _height_and_gradient(space: _Space, others: State, lessons: Any, data: Any, point: Array) -> tuple[Array, Array]:
    def height(point: Array) -> Array:
        values, log_jacobian = _values_at(space, others, lessons, data, point)
        state = others | {chart.name: x for chart, x in zip(space.charts, values, strict=True)}
        return jnp.sum(jnp.asarray(space.log_density(state, data), float)) + log_jacobian

    value, gradient = jax.value_and_grad(height)(point)
    # Any force that depends on the point alone keeps the step exact. `where` often leaves NaN in a true gradient.
    return value, jnp.where(jnp.isfinite(gradient), gradient, 0)


def _leapfrog(
    slopes: Any, mixed: Any, strides: Array, count: Array, point: Array, momentum: Array
) -> tuple[_Place, _Place, Array]:
    """The two ends, and the log of the acceptance ratio. The density is compiled once, so one loop does it all."""

    def advance(index: Array, carry: tuple[_Place, _Place, Array]) -> tuple[_Place, _Place, Array]:
        start, here, momentum = carry
        is_first, is_last = index == 0, index == count
        height, gradient = slopes(here.point, is_first | is_last)
        momentum += jnp.where(is_first | is_last, 0.5, 1) * mixed(strides * gradient)
        moved = jnp.where(is_last, here.point, here.point + strides * mixed(momentum))
        start = _Place(point, jnp.where(is_first, gradient, start.gradient), jnp.where(is_first, height, start.height))
        return start, _Place(moved, gradient, height), momentum

    blank = _Place(point, jnp.zeros_like(point), jnp.zeros(()))
    start, end, last_momentum = lax.fori_loop(0, count + 1, advance, (blank, blank, momentum))
    return start, end, end.height - start.height + jnp.sum(momentum**2 - last_momentum**2) / 2


def _scale_shortfall(start: _Place, end: _Place, log_scale: Array) -> Array:
    """How much larger each log scale should be, by the curvature along the path, or by the slope if that overflowed."""
    by_curvature = jnp.log(abs((end.point - start.point) / (end.gradient - start.gradient))) / 2 - log_scale
    by_slope = jnp.minimum(-jnp.log(abs(start.gradient)) - log_scale, -1)
    is_readable = jnp.isfinite(end.height) & jnp.isfinite(end.point)
    # A coordinate that was too slow to move at all gives 0 / 0.
    found = jnp.where(is_readable, jnp.where(jnp.isnan(by_curvature), 1, by_curvature), by_slope)
    return jnp.clip(jnp.where(jnp.isnan(found), 0, found), -8, 2) / 2
