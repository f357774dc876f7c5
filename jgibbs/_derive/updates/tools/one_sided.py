"""Coordinates for intercepts that the data may bound on one side only, as that of a trial with no events.

Under a vague prior such an element has a cliff beside a wide plain, and no step suits both. The plain is crossed on a
log scale, from where the likelihood levels off. Other elements stay as they are.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.by_value import Fixed
from jgibbs._core.host.calling import on_host
from jgibbs._core.kernel import State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.families import Normal
from jgibbs._derive.families.links import Linked
from jgibbs._derive.parts import Shape, Term
from jgibbs._derive.program import Program
from jgibbs._kernels.hamiltonian.charts import Chart, Lessons

_VAGUE = 10.0  # an sd, on the scale of a linear predictor
_GRID = np.arange(-24.0, 25, 2)
_LEVEL, _KNEE = 1e-4, 0.3  # slopes of the log likelihood
_MOST_SUMMANDS = 10_000  # for the whole grid to be cheap


def may_be_one_sided(blanket: Blanket) -> bool:
    prior, others = blanket.prior, [term for term in blanket.terms if term != blanket.prior]
    if not (prior and isinstance(prior.family, Normal) and blanket.is_unbounded and blanket.size > 1):
        return False
    are_linked = all(isinstance(term.family, Linked) for term in others)
    is_small = sum(np.prod(term.shape) for term in others) <= _MOST_SUMMANDS
    return bool(
        are_linked and is_small and blanket.structure.facts.ask(prior.family.sd, _is_vague) and blanket.independent
    )


def _is_vague(sd: np.ndarray) -> bool:
    return bool(np.all(sd >= _VAGUE))


@dataclass(frozen=True)
class OneSided(Chart):
    """Its lesson has two rows: the side on which each element's plain lies, or 0; and where that begins."""

    program: Program
    others: tuple[Term, ...]

    def to_free(self, x: Array, state: State, data: Any, lesson: Any) -> Array:
        beyond = jnp.maximum(lesson[0] * (x - lesson[1]), 0)
        return x + lesson[0] * (jnp.log1p(beyond) - beyond)

    def from_free(self, z: Array, state: State, data: Any, lesson: Any) -> tuple[Array, Array]:
        beyond = jnp.maximum(lesson[0] * (z - lesson[1]), 0)
        return z + lesson[0] * (jnp.expm1(beyond) - beyond), beyond.sum()

    def blank_lesson(self, shape: Shape) -> np.ndarray:
        return np.zeros((2, *shape))

    def learn(self, states: State, data: Any, lessons: Lessons, generator: np.random.Generator) -> np.ndarray:
        state = {site.name: states[site.name][0].astype(site.dtype) for site in self.program.sites}
        slopes = on_host(Fixed(_slopes_on_grid, self), state, data)
        side = 1.0 * (abs(slopes[-1]) < _LEVEL) - (abs(slopes[0]) < _LEVEL)
        steep = np.sum(abs(slopes) > _KNEE, 0).clip(0, len(_GRID) - 1)
        return np.stack([side, side * _GRID[steep]])


def _slopes_on_grid(chart: OneSided, state: State, data: Any) -> Array:
    slope = jax.grad(lambda x: chart.program.total(chart.others, state | {chart.name: x}, data))
    return jax.vmap(lambda x: slope(jnp.full(state[chart.name].shape, x)))(_GRID)
