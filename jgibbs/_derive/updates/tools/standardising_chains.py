"""The same for a normal chain, as in stochastic volatility. Its stand-in conditional has a banded precision.

The whole path then moves as the chain's parameters do, as if it had been integrated out.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._derive.analysis.bands import Bands, bands_of
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import are_narrow
from jgibbs._derive.analysis.recursions import Coefficients, Recursion
from jgibbs._derive.families import LocationScale, Normal
from jgibbs._derive.updates.tools.blocks import Grid, Table, Tables
from jgibbs._derive.updates.tools.quadratic import Banded
from jgibbs._derive.updates.tools.standardising import Standardised
from jgibbs.dist._banded import Factored, NormalChains, backwards


def chain_in_prior(blanket: Blanket) -> Bands | None:
    """The site's layout, if each element's prior has a centre that is linear in the few before it, and a spread."""
    prior = blanket.prior
    if not (prior and isinstance(prior.family, Normal | LocationScale) and blanket.is_unbounded):
        return None
    roles, ties = blanket.roles(prior), blanket.ties_by([prior])
    is_linear = set(roles) in ({"value", "mean"}, {"value", "loc"}) and all(role.linear for role in roles.values())
    if not is_linear or prior.weight is not None or prior.shape != blanket.site.shape or ties is None:
        return None
    return bands if are_narrow(bands := bands_of(ties)) else None


@dataclass(frozen=True)
class StandardisedChain(Standardised):
    chains: Banded = field(kw_only=True)  # by the prior alone

    @staticmethod
    def by_prior(blanket: Blanket, bands: Bands, tables: Tables) -> Banded:
        assert blanket.prior
        target = replace(blanket.target, terms=(blanket.prior,), roles=(tuple(blanket.roles(blanket.prior)),))
        return Banded(target, tables.slots(bands.slots, blanket.size), bands.width)

    def _in_slots(self, x: Array, data: Any) -> Array:
        return self.chains.slots.take(jnp.ravel(x), data)

    def _as_site(self, by_slot: Array, data: Any) -> Array:
        target = self.chains.target
        return self.chains.slots.put(jnp.zeros(target.size), by_slot, data).reshape(target.site.shape)

    def _factored(self, state: State, data: Any, lesson: Array) -> Factored:
        prior, multiplier = self.chains(state, data), self.multiplier(state, data)
        information = prior.information + self._in_slots(multiplier * self.pull(lesson[1:], state), data)
        diagonal = prior.bands[:, :1] + self._in_slots(multiplier**2 * lesson[0], data)[:, None]
        return NormalChains(information, jnp.concatenate([diagonal, prior.bands[:, 1:]], 1)).factored()

    def to_free(self, x: Array, state: State, data: Any, lesson: Any) -> Array:
        return self._as_site(self._factored(state, data, lesson).to_standard(self._in_slots(x, data)), data)

    def from_free(self, z: Array, state: State, data: Any, lesson: Any) -> tuple[Array, Array]:
        factored = self._factored(state, data, lesson)
        return self._as_site(factored.from_standard(self._in_slots(z, data)), data), -jnp.log(factored.pivots).sum() / 2


@dataclass(frozen=True)
class StandardisedSteps(Standardised):
    """For a site whose elements make the steps of a path. The path is the effects, and any other elements stay."""

    recursion: Recursion = field(kw_only=True)
    slots: Table | Grid = field(kw_only=True)

    def _take(self, x: Array, data: Any) -> Array:
        shape = self.program.site(self.name).shape
        return self.slots.take(jnp.broadcast_to(x, shape).ravel(), data)

    def _put(self, x: Array, by_slot: Array, data: Any) -> Array:
        return self.slots.put(jnp.ravel(x), by_slot, data).reshape(x.shape)

    def _coefficients(self, x: Array, state: State, data: Any) -> Coefficients:
        zeros = jnp.zeros(self.slots(data).shape)
        return self.recursion.coefficients(self._put(x, zeros, data), self._put(0 * x, zeros + 1, data), state, data)

    def effects(self, state: State, data: Any) -> Array:
        x = state[self.name]
        slopes, offsets, scales = self._coefficients(x, state, data)
        return self._put(x, backwards((offsets + scales * self._take(x, data))[::-1], slopes[::-1])[::-1], data)

    def site_from(self, effects: Array, state: State, data: Any) -> Array:
        slopes, offsets, scales = self._coefficients(effects, state, data)
        path = self._take(effects, data)
        return self._put(effects, (path - slopes * jnp.pad(path, [(1, 0), (0, 0)])[:-1] - offsets) / scales, data)

    def _factored(self, x: Array, state: State, data: Any, lesson: Array) -> tuple[Factored, Array]:
        """With the scales. Of x it reads only the elements that make no step."""

        def of_next(by_step: Array) -> Array:
            return jnp.pad(by_step, [(0, 1), (0, 0)])[1:]

        (slopes, offsets, scales), prior = self._coefficients(x, state, data), self.population(state, data)
        precisions, centres = (
            (scales * self._take(prior.sd, data)) ** -2,
            offsets + scales * self._take(prior.mean, data),
        )
        multiplier = self.multiplier(state, data)
        diagonal = precisions + of_next(slopes**2 * precisions) + self._take(multiplier**2 * lesson[0], data)
        information = precisions * centres - of_next(slopes * precisions * centres)
        information += self._take(multiplier * self.pull(lesson[1:], state), data)
        return NormalChains(information, jnp.stack([diagonal, -of_next(slopes * precisions)], 1)).factored(), scales

    def to_free(self, x: Array, state: State, data: Any, lesson: Any) -> Array:
        path = self._take(self.effects(state | {self.name: x}, data), data)
        return self._put(x, self._factored(x, state, data, lesson)[0].to_standard(path), data)

    def from_free(self, z: Array, state: State, data: Any, lesson: Any) -> tuple[Array, Array]:
        factored, scales = self._factored(z, state, data, lesson)
        effects = self._put(z, factored.from_standard(self._take(z, data)), data)
        return self.site_from(effects, state, data), -jnp.log(factored.pivots * scales**2).sum() / 2
