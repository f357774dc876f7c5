"""Coordinates in which normal effects have no funnel, whether the program centres them or not.

If the data said `N(estimate, 1 / information)` of each effect, its conditional would be a known normal. The effect's
distance from that mean, in those sds, is then independent of the hyperparameters: with weak data it is the non-centred
effect, and with strong data the centred one (Kleppe, 2019). The pilot chains show about what the data say.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.by_value import Fixed
from jgibbs._core.graph import Graph
from jgibbs._core.host.calling import on_host
from jgibbs._core.kernel import State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.dependence import positions
from jgibbs._derive.analysis.multipliers import Multiplier
from jgibbs._derive.families import LocationScale, MultivariateNormal, Normal
from jgibbs._derive.graphs.replay import replay
from jgibbs._derive.parts import Shape, Term
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import Table, Tables
from jgibbs._kernels.hamiltonian.charts import Chart, Lessons

_NUDGE = 1e-4  # of an element's spread, to measure the curvature


def population_of(blanket: Blanket) -> dict[str, int] | None:
    """The parameters of the site's prior, if it is an array of effects with a centre and a spread."""
    prior, site = blanket.prior, blanket.site
    if not (prior and isinstance(prior.family, Normal | LocationScale | MultivariateNormal) and blanket.is_unbounded):
        return None
    is_vector = isinstance(prior.family, MultivariateNormal)
    is_own = set(blanket.roles(prior)) == {"value"} and prior.shape == site.shape[: len(site.shape) - is_vector]
    if not is_own or site.size == 1:
        return None
    return {role: output for role, output in prior.family.by_role().items() if role != "value"}


@dataclass(frozen=True)
class Multipliers:
    """In the order in which they apply to a site."""

    program: Program
    graph: Graph
    places: tuple[Table | None, ...]  # None: the value serves as it is
    are_matrices: tuple[bool, ...]

    @classmethod
    def of(cls, program: Program, found: Sequence[Multiplier], tables: Tables) -> "Multipliers":
        places = []
        for multiplier in found:
            as_it_is = positions(program.graph.types[multiplier.number].shape)
            is_plain = not as_it_is.ndim or np.array_equal(multiplier.places, as_it_is)
            places.append(None if is_plain else tables.add(multiplier.places))
        graph = program.graph.only(multiplier.number for multiplier in found)
        return cls(program, graph, tuple(places), tuple(multiplier.axis is not None for multiplier in found))

    def __call__(self, state: State, data: Any) -> list[Array]:
        """Each is a number, or has the site's shape, or is a matrix."""
        arguments = [*data["constants"], *(state.get(site.name) for site in self.program.sites)]
        values = zip(replay(self.graph, arguments) if self.places else (), self.places, strict=True)
        return [value.ravel()[places(data)] if places else value for value, places in values]


@dataclass(frozen=True)
class Standardised(Chart):
    """Its lesson has rows: the information on each effect; that times the estimate, which is called its pull; and the
    pull's slope in each number of the rivals."""

    program: Program
    prior: Term
    others: tuple[Term, ...]
    multipliers: Multipliers  # the effects are the site times these
    # Sites that explain the same data, as an intercept does. An estimate falls as they rise, so no ridge is left.
    rivals: tuple[str, ...] = field(default=(), kw_only=True)
    followers: tuple["Standardised", ...] = field(default=(), kw_only=True)  # those that move as these do

    def population(self, state: State, data: Any) -> Any:
        """The prior's family, with no value. Heavier tails are taken for a normal's."""
        family = self.program.evaluate(replace(self.prior.family, value=None), state, data)  # type: ignore[type-var]
        family = Normal(None, family.loc, family.scale) if isinstance(family, LocationScale) else family
        return jax.tree.map(lambda x: jnp.asarray(x, float), family)

    def multiplier(self, state: State, data: Any) -> Array:
        return math.prod(self.multipliers(state, data), start=jnp.ones(()))

    def effects(self, state: State, data: Any) -> Array:
        """What the data say something of, element by element."""
        return state[self.name]

    def site_from(self, effects: Array, state: State, data: Any) -> Array:
        return effects

    @property
    def rival_count(self) -> int:
        return sum(self.program.site(name).size for name in self.rivals)

    def pull(self, rows: Array, state: State) -> Array:
        if not self.rivals:
            return rows[0]
        return rows[0] + jnp.moveaxis(rows[1:], 0, -1) @ jnp.concatenate([state[name].ravel() for name in self.rivals])

    def _mean_and_sd(self, state: State, data: Any, lesson: Array) -> tuple[Array, Array]:
        prior, multiplier = self.population(state, data), self.multiplier(state, data)
        information, pull = lesson[0], self.pull(lesson[1:], state)
        narrowing = 1 / (1 + information * (multiplier * prior.sd) ** 2)
        return (prior.mean + multiplier * prior.sd**2 * pull) * narrowing, prior.sd * jnp.sqrt(narrowing)

    def to_free(self, x: Array, state: State, data: Any, lesson: Any) -> Array:
        mean, sd = self._mean_and_sd(state, data, lesson)
        return (x - mean) / sd

    def from_free(self, z: Array, state: State, data: Any, lesson: Any) -> tuple[Array, Array]:
        mean, sd = self._mean_and_sd(state, data, lesson)
        return mean + sd * z, jnp.log(sd).sum()

    def blank_lesson(self, shape: Shape) -> np.ndarray:
        return np.zeros((2 + self.rival_count, *shape))

    def learn(self, states: State, data: Any, lessons: Lessons, generator: np.random.Generator) -> np.ndarray:
        """Nudges of random sign give the Hessian's diagonal: exactly if the effects are independent."""
        x = on_host(Fixed(_effects, self), self._sites_in(states), data)
        nudge = nudge_for(x) * generator.choice([-1, 1], x.shape)
        slope, multiplier = self.slopes(x, states, data, lessons)
        curvature = (slope - self.slopes(x + nudge, states, data, lessons)[0]) / nudge
        multiplier = multiplier if multiplier.ndim > 1 else multiplier.reshape(-1, *[1] * (x.ndim - 1))
        weights = multiplier**2 / np.mean(multiplier**2, 0)
        information = curvature.mean(0) / np.mean(multiplier**2, 0)
        pulls = self.pulls(states, lambda states: self.slopes(x, states, data, lessons)[0] / multiplier, weights)
        pulls[0] += np.mean(weights * information * multiplier * x, 0)
        return finite(np.where(information > 0, [information, *pulls], 0))

    def pulls(self, states: State, slope_at: Callable[[State], np.ndarray], weights: Any) -> np.ndarray:
        """The data's mean slope in each effect with the rivals at 0, and how that changes with each of those."""
        slope, changes = slope_at(states), []
        at_zero = np.mean(weights * slope, 0)
        for name in self.rivals:
            values = states[name].reshape(len(slope), -1)
            for column, nudge in enumerate(np.diag(nudge_for(values))):
                nudged = slope_at(states | {name: (values + nudge).reshape(states[name].shape)})
                changes.append(np.mean(weights * (nudged - slope), 0) / nudge[column])
                at_zero -= changes[-1] * np.mean(weights * values[:, column].reshape(-1, *[1] * (slope.ndim - 1)), 0)
        return np.stack([at_zero, *changes])

    def slopes(self, x: np.ndarray, states: State, data: Any, lessons: Lessons) -> tuple[np.ndarray, np.ndarray]:
        """For each row: the gradient at x of all but the prior, as the followers move along; and the multiplier."""
        theirs = [lessons[chart.name] for chart in self.followers]
        return on_host(Fixed(_slopes, self), x, self._sites_in(states), theirs, data)

    def _sites_in(self, states: State) -> State:
        return {site.name: states[site.name].astype(site.dtype) for site in self.program.sites}


def nudge_for(rows: np.ndarray) -> np.ndarray:
    return _NUDGE * np.where(rows.std(0) > 0, rows.std(0), 1)


def finite(lesson: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(lesson), lesson, 0)


def _effects(chart: Standardised, states: State, data: Any) -> Array:
    return jax.vmap(chart.effects, (0, None))(states, data)


def _slopes(chart: Standardised, x: Array, states: State, lessons: list[Array], data: Any) -> tuple[Array, Array]:
    terms = tuple(dict.fromkeys([*chart.others, *(term for follower in chart.followers for term in follower.others)]))

    def height(x: Array, state: State) -> Array:
        moved, log_jacobian = state | {chart.name: chart.site_from(x, state, data)}, jnp.zeros(())
        for follower, lesson in zip(chart.followers, lessons, strict=True):
            z = follower.to_free(state[follower.name], state, data, lesson)
            moved[follower.name], own = follower.from_free(z, moved, data, lesson)
            log_jacobian += own
        return chart.program.total(terms, moved, data) + log_jacobian

    return jax.vmap(lambda x, state: (jax.grad(height)(x, state), chart.multiplier(state, data)))(x, states)
