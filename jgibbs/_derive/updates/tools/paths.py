"""The joint conditional of finite sites that form chains. Independent labels are chains of one step.

Elements that are `width + 1` steps apart share a colour, so no summand has two of one colour. Giving each colour each
value in turn then shows every summand at every combination of its own elements' values.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import State
from jgibbs._derive.analysis.bands import Bands
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.parts import Term
from jgibbs._derive.updates.tools.blocks import Grid, PartBlock, Summing, Table, Tables, of_site
from jgibbs._derive.updates.tools.labels import Offset
from jgibbs.dist._base import as_count, is_invalid
from jgibbs.dist._markov import MarkovChains


@dataclass(frozen=True)
class _InOrder:
    """Each of these elements owns as many summands, in a row. That needs no look-ups."""

    elements: range


@dataclass(frozen=True)
class _Terms:
    """Each summand counts for one element, its owner: the latest that it has."""

    terms: tuple[Term, ...]
    owners: tuple[_InOrder | Table, ...]

    def by_element(self, target: Target, values: Array, state: State, data: Any) -> Array:
        total, at = jnp.zeros(target.size), state | target.split(jnp.broadcast_to(values, target.size))
        for term, owners in zip(target.program.evaluate(self.terms, at, data), self.owners, strict=True):
            if isinstance(owners, Table):
                total += jax.ops.segment_sum(term.summands().ravel(), owners(data), target.size)
            else:
                sums = term.summands().reshape(len(owners.elements), -1).sum(1)
                total += jnp.pad(sums, (owners.elements.start, target.size - owners.elements.stop))
        return total


@dataclass(frozen=True)
class _Weights:
    target: Target
    slots: Table | Grid
    values: range
    alone: _Terms  # whose summands have one element each
    tied: _Terms
    width: int
    settings: Table | None  # if any are tied: for each way to give the colours values, those of the elements

    def __call__(self, state: State, data: Any) -> MarkovChains:
        def by_slot(terms: _Terms, values: Array) -> Array:
            return self.slots.take(terms.by_element(self.target, values, state, data), data)

        count, colours = len(self.values), self.width + 1
        weights = jax.vmap(by_slot, (None, 0), 1)(self.alone, self.values.start + jnp.arange(count))
        if not self.settings:
            return MarkovChains(weights)
        by_colour = jax.vmap(by_slot, (None, 0), 1)(self.tied, self.settings(data))
        by_colour = by_colour.reshape(len(weights), *[count] * colours, -1)
        own_colour, by_age = jnp.expand_dims(jnp.arange(len(weights)) % colours, range(1, colours + 2)), by_colour
        for colour in range(colours - 1):
            oldest_first = 1 + (colour + 1 + np.arange(colours)) % colours
            by_age = jnp.where(own_colour == colour, by_colour.transpose(0, *oldest_first, colours + 1), by_age)
        return MarkovChains(by_age + jnp.expand_dims(weights, range(1, colours)))


@dataclass(frozen=True)
class PathBlock(PartBlock, Summing):
    conditional: _Weights

    @classmethod
    def of(cls, blanket: Blanket, bands: Bands, tables: Tables) -> "PathBlock":
        values, steps, colours = blanket.values, bands.steps_of_elements()[: blanket.size], bands.width + 1
        assert values
        owners = {term: _owners(blanket.dependence(term).pattern, steps, tables) for term in blanket.all_terms}
        is_tied = {term: _has_pairs(blanket.dependence(term).pattern) for term in owners}
        groups = [[term for term in owners if is_tied[term] == kind] for kind in (False, True)]
        alone, tied = (_Terms(tuple(group), tuple(map(owners.__getitem__, group))) for group in groups)
        by_colour = values.start + np.indices([len(values)] * colours).reshape(colours, -1).T
        settings = tables.add(by_colour[:, steps % colours]) if bands.width else None
        target, slots = blanket.whole_target, tables.slots(bands.slots, blanket.size)
        weights = _Weights(target, slots, values, alone, tied, bands.width, settings)
        family = f"whole paths of {len(values)} states" if bands.width else f"one of {len(values)} values"
        return cls(blanket.site.name, target, slots, weights, Fixed(_marginal, weights), family=family)

    @property
    def summed_terms(self) -> tuple[Term, ...]:
        return self.target.terms

    def log_total(self, state: State, data: Any) -> Array:
        return self.conditional(state, data).log_totals().sum()

    def drawn_in(self, state: State, data: Any) -> Array:
        return self.slots.take(self.target.flat(state) - self.conditional.values.start, data)

    def placed(self, drawn: Array, state: State, data: Any) -> State:
        if first := self.conditional.values.start:
            drawn = as_count(drawn + first, ~is_invalid(drawn))
        return self.target.split(self.slots.put(jnp.zeros(self.target.size, drawn.dtype), drawn, data))

    def supports(self, state: State, data: Any) -> dict[str, Any]:
        return dict.fromkeys(self.names, "discrete")


def _has_pairs(pattern: Any) -> bool:
    return pattern is not None and bool(np.diff(pattern.indptr).max() > 1)


def _owners(pattern: Any, steps: np.ndarray, tables: Tables) -> _InOrder | Table:
    """A summand that has no element may count for any."""
    if pattern is None:  # there is only one
        return _InOrder(range(1))
    summands, elements = pattern.nonzero()
    order = np.lexsort((steps[elements], summands))
    is_latest = np.append(np.diff(summands[order]) > 0, True)
    summands, elements = summands[order][is_latest], elements[order][is_latest]
    count = pattern.shape[0]
    for repeats in {max(count // len(steps), 1), int(np.bincount(elements).max())}:
        first = int(elements[0] - summands[0] // repeats)
        fits = count % repeats == 0 and 0 <= first <= len(steps) - count // repeats
        if fits and np.array_equal(elements, first + summands // repeats):
            return _InOrder(range(first, first + count // repeats))
    owners = np.zeros(count, int)
    owners[summands] = elements
    return tables.add(owners)


def _marginal(weights: _Weights, name: str, state: State, data: Any) -> dist.Distribution:
    of_the_site = partial(of_site, weights.target, weights.slots, name, data)
    chances = jax.vmap(of_the_site, -1, -1)(weights(state, data).probabilities())
    if weights.values == range(2):
        return dist.Bernoulli(logits=jnp.log(chances[..., 1]) - jnp.log(chances[..., 0]))
    index = dist.Categorical(chances)
    return Offset(index, jnp.asarray(weights.values.start)) if weights.values.start else index
