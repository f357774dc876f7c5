"""Summing a total out, though it has no end, so that it moves with its detection rate.

The integers are cut into strata, which widen with the root of their distance from the largest count that was seen, as
a total's conditional sd does. A total is then a stratum and a place in it. Given the place and a window of strata, the
stratum is a label that can be summed out, and the sum is close to that over all integers. It is exact however close.

Windows that stayed put would be walls, which many totals could pass only one by one. So they follow the total with the
largest count, by a random shift whose chance is among that total's weights.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Block, Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import is_binomial_size
from jgibbs._derive.parts import Term
from jgibbs._derive.updates.tools.blocks import Summing, Table, Tables
from jgibbs._derive.updates.tools.shares import Shares
from jgibbs.dist._base import as_count, is_invalid
from jgibbs.dist._markov import MarkovChains
from jgibbs.dist._random import split, uniform

# The strata come in runs of the widths 1, 2, 4 and so on, each with twice as many. The last goes on for ever.
_BITS = 13
_FIRST_STRATA, _FIRST_VALUES = 6 * (2 ** np.arange(_BITS + 1) - 1), 2 * (4 ** np.arange(_BITS + 1) - 1)  # of each run
_WINDOWS = (32, 64, 128, 256)  # strata
_REACH = 6  # that the first window should have, in largest counts
_CHEAP = 2**11  # strata in all. Few totals get wider windows, since they leave their mean a long tail.
_HIGHEST, _SHIFTS = 0.8, 0.4  # as shares of a window: where in it the leading total may be, and how far below that


def applies(blanket: Blanket) -> bool:
    is_one_site = blanket.site.kind == "discrete" and len(blanket.names) == 1
    return is_one_site and blanket.bands is not None and not blanket.bands.width and bool(_counts_of(blanket))


def _counts_of(blanket: Blanket) -> list[Term]:
    sized = [term for term in blanket.terms if is_binomial_size(blanket, term)]
    return [term for term in sized if not blanket.program.reads([term.family.by_role()["value"], term.weight])]


def build(blanket: Blanket, tables: Tables) -> Kernel:
    """The block that comes before the step in which it is summed out, and the one that then draws it."""
    site, counts, ask = blanket.site, _counts_of(blanket), blanket.structure.facts.ask
    question = Fixed(_window_for, _CHEAP // site.size)
    window = max(ask(term.family.by_role()["value"], question) for term in counts)
    pairs = [tuple(map(tables.add, blanket.dependence(term).pattern.nonzero())) for term in counts]
    shares, name = Shares.of(blanket, blanket.all_terms, tables), blanket.program.unused_name(f"_{site.name}_place")
    strata = _Strata(shares, name, window, tuple(zip(counts, pairs, strict=True)))
    return Kernel((_PlaceBlock(strata, is_extra=True), _StratumBlock(strata, is_extra=True)))


def _window_for(least: int, counts: np.ndarray) -> int:
    needed = max(least, _stratum_of(_REACH * int(np.max(counts, initial=0))))
    return next((window for window in _WINDOWS if window >= needed), _WINDOWS[-1])


def _stratum_of(value: Any) -> Any:
    run = sum((value >= first for first in _FIRST_VALUES[1:].tolist()), 0)
    return 6 * ((1 << run) - 1) + ((value - 2 * ((1 << 2 * run) - 1)) >> run)


def _first_and_width(stratum: Any) -> tuple[Any, Any]:
    width = 1 << sum((stratum >= first for first in _FIRST_STRATA[1:].tolist()), 0)
    return 2 * (width * width - 1) + (stratum - 6 * (width - 1)) * width, width


@dataclass(frozen=True)
class _Strata:
    shares: Shares
    # The state's entry that has each window's first stratum, above `_BITS` bits. Of those, a place has the lowest.
    place: str
    window: int
    counts: tuple[tuple[Term, tuple[Table, ...]], ...]  # with pairs of a summand that is not masked and its total

    @property
    def highest(self) -> int:
        return int(_HIGHEST * self.window)

    @property
    def shifts(self) -> int:
        return int(_SHIFTS * self.window)

    def least(self, data: Any) -> Array:
        program, found = self.shares.program, jnp.zeros(self.shares.site.size, int)
        for term, (summands, totals) in self.counts:
            seen = jnp.broadcast_to(program.evaluate(term.family.by_role()["value"], {}, data), term.shape)
            found = found.at[totals(data)].max(seen.ravel()[summands(data)].astype(int))
        return found

    def is_leader(self, data: Any) -> Array:
        return jnp.arange(self.shares.site.size) == jnp.argmax(self.least(data))

    def value_and_width(self, index: Any, state: State, data: Any) -> tuple[Array, Array]:
        """In the stratum with this index in its window."""
        first, width = _first_and_width((state[self.place] >> _BITS) + index)
        return (self.least(data) + first + (state[self.place] & (width - 1))).reshape(self.shares.site.shape), width

    def chances(self, state: State, data: Any) -> MarkovChains:
        start = state[self.place] >> _BITS

        def log_weight(index: Array) -> Array:
            value, width = self.value_and_width(index, state, data)
            shares = self.shares(state | {self.shares.site.name: value}, data).ravel()
            # How many of the shifts would give this window. All that would be below 0 give the first.
            room = self.highest - index - jnp.minimum(start, 0)
            ways = jnp.where(start > 0, (room >= 0) & (room < self.shifts), jnp.clip(room + 1, 0, self.shifts))
            weight = jnp.log(1.0 * width * jnp.where(self.is_leader(data), ways, 1))
            # As to a Metropolis step, a value that takes a parameter out of its range is impossible.
            return jnp.where(jnp.isnan(shares), -jnp.inf, shares + weight)

        return MarkovChains(jax.vmap(log_weight)(jnp.arange(self.window))[None])


@dataclass(frozen=True)
class _PlaceBlock(Block):
    """It draws the windows' shift, and those bits of a place that the total's own stratum has no use for."""

    strata: _Strata
    kind = "gibbs"

    @property
    def names(self) -> tuple[str, ...]:
        return (self.strata.place,)

    @property
    def method(self) -> str:
        return f"exact draw: {self.strata.window} strata for `{self.strata.shares.site.name}`, and a place in each"

    def update(self, key: Array, state: State, data: Any) -> State:
        strata, (shift_key, bits_key) = self.strata, split(key)
        above = jnp.ravel(state[strata.shares.site.name]) - strata.least(data)
        own = _stratum_of(above)
        lowered = jnp.sum(own * strata.is_leader(data)) - strata.highest
        shift = jnp.maximum(lowered + (uniform(shift_key, ()) * strata.shifts).astype(int), 0)
        first, width = _first_and_width(own)
        fresh = (uniform(bits_key, own.shape) * 2**_BITS).astype(int) & -width
        return {strata.place: ((own - (own - shift) % strata.window) << _BITS) + fresh + above - first}


@dataclass(frozen=True)
class _StratumBlock(Block, Summing):
    strata: _Strata
    kind = "stratum"

    @property
    def names(self) -> tuple[str, ...]:
        return (self.strata.shares.site.name,)

    @property
    def method(self) -> str:
        return "exact draw: its stratum"

    @property
    def summed_terms(self) -> tuple[Term, ...]:
        return self.strata.shares.terms

    def log_total(self, state: State, data: Any) -> Array:
        return self.strata.chances(state, data).log_totals().sum()

    def update(self, key: Array, state: State, data: Any) -> State:
        (index,) = self.strata.chances(state, data).sample(key)
        value = self.strata.value_and_width(index, state, data)[0]
        return {self.strata.shares.site.name: as_count(value, ~is_invalid(index).reshape(value.shape))}
