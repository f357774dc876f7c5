"""How long a chain's steps are and how many it takes, and how it tunes them in warm-up."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jgibbs._core.bookkeeping import Clock
from jgibbs._kernels.hamiltonian.metric import Metric

FIRST_STEP, FIRST_MOST_STEPS = 0.5, 12
DIVERGENT = 1000.0  # an error in the energy
_SHORTEST_PATH = 0.4  # as a share of the longest
_WANTED_ACCEPTANCE = 0.8
_SLIGHT_ERROR = 2e-4  # of a step that is far too short
_LOG_MISFIT = -2.5  # a chain whose steps must be so much shorter than the shared ones goes on alone
# Narrow necks need shorter steps. In some sweeps all chains halve theirs up to so often, and take more of them.
_MOST_HALVINGS = 3
# For deeper necks, a chain now and then takes steps that are far shorter still.
_TINY_CHANCE, _LOG_SHORTENING = 0.03, 6.0
# Multiples of these, less their whole parts, fill the unit square evenly.
_IRRATIONALS = (0.7548776662, 0.5698402910)


class Learnt(NamedTuple):
    """From the pilot. All chains share it."""

    is_ready: Any
    step: Any
    most_steps: Any
    caution: Any  # the chance of each further halving of the step
    metric: Metric
    lessons: tuple[Any, ...]  # one for each chart


class Memory(NamedTuple):
    """Each chain's own. Zeros stand for a chain that has not moved yet."""

    is_alone: Any = False  # whether it warms up by its own scales, though the pilot has learnt others
    log_scale: Any = 0.0
    log_step: Any = 0.0  # a factor on the shared step
    # Its last step, for the pilot to learn from. The kernel never reads these.
    point: Any = None
    gradient: Any = None
    height: Any = None
    error: Any = None  # in the energy, if the step had its full length


class Place(NamedTuple):
    point: Array
    gradient: Array
    height: Array


class Pace(NamedTuple):
    """It does not depend on where the chain is, so every pace is exact."""

    strides: Array  # for each coordinate
    steps: Array
    is_alone: Array
    is_short: Array

    @classmethod
    def of(cls, learnt: Learnt, memory: Memory, clock: Clock, is_in_run: bool, uniforms: Array) -> "Pace":
        # By the sweep's index, the count is the same in all chains.
        for_count, for_halving = (clock.sweep * jnp.array(_IRRATIONALS) + 0.5) % 1 if is_in_run else uniforms[2:4]
        parts = 1 << sum(jnp.asarray(for_halving < learnt.caution**k, int) for k in range(1, _MOST_HALVINGS + 1))
        count = parts * jnp.ceil(learnt.most_steps * (1 - for_count * (1 - _SHORTEST_PATH))).astype(int)

        is_alone, is_tiny = (
            jnp.asarray((memory.is_alone & clock.is_tuning) | ~learnt.is_ready),
            uniforms[0] < _TINY_CHANCE,
        )
        own_factor = jnp.where(is_alone | clock.is_tuning, memory.log_step, 0)
        jitter = jnp.where(is_tiny, -_LOG_SHORTENING * uniforms[1], 0.4 * uniforms[1] - 0.2)
        usual = jnp.where(is_alone, FIRST_STEP * jnp.exp(memory.log_scale), learnt.step * learnt.metric.scale)
        return cls(usual * (jnp.exp(own_factor + jitter) / parts), count, is_alone, is_tiny | (parts > 1))


def retuned(memory: Memory, clock: Clock, pace: Pace, chance: Array, error: Array, start: Place, end: Place) -> Memory:
    rate = jnp.where(clock.is_tuning, (1 + clock.sweep / 16) ** -0.5, 0)
    surplus = jnp.where(abs(error) < _SLIGHT_ERROR, 1, chance - _WANTED_ACCEPTANCE)
    log_step = memory.log_step + rate * jnp.where(pace.is_short, jnp.minimum(surplus, 0), surplus)
    # A chain's own scales take up its step, so that neither can run away while the other makes up for it.
    log_step = jnp.where(pace.is_alone, jnp.clip(log_step, -3, 1), log_step)
    log_scale = memory.log_scale + rate * _scale_shortfall(start, end, memory.log_scale)
    return Memory(memory.is_alone | (log_step < _LOG_MISFIT), log_scale, log_step)


def _scale_shortfall(start: Place, end: Place, log_scale: Array) -> Array:
    """How much larger each log scale should be, by the curvature along the path, or by the slope if that overflowed."""
    by_curvature = jnp.log(abs((end.point - start.point) / (end.gradient - start.gradient))) / 2 - log_scale
    by_slope = jnp.minimum(-jnp.log(abs(start.gradient)) - log_scale, -1)
    is_readable = jnp.isfinite(end.height) & jnp.isfinite(end.point)
    # A coordinate that was too slow to move at all gives 0 / 0.
    found = jnp.where(is_readable, jnp.where(jnp.isnan(by_curvature), 1, by_curvature), by_slope)
    return jnp.clip(jnp.where(jnp.isnan(found), 0, found), -8, 2) / 2
