"""Summing a total out, though it has no end, so that it moves with its detection rate.

The integers are cut into strata, which widen with the root of their distance from the largest count that was seen. A
total is then a stratum and a place in it. Given the place, the stratum is a label that can be summed out, and the sum
is close to that over all integers. It is exact however close: far out the strata begin again, and the total's own
update crosses between those spans.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.kernel import Block, Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import is_binomial_size
from jgibbs._derive.parts import Term
from jgibbs._derive.updates.tools.blocks import Summing, Table, Tables
from jgibbs._derive.updates.tools.shares import Shares
from jgibbs.dist._base import as_count, is_invalid
from jgibbs.dist._markov import MarkovChains
from jgibbs.dist._random import uniform

# So many strata have the widths 1, 2, 4 and so on. None is much wider than a total's conditional sd there.
_RUNS = (6, 8, 17, 33, 67, 133)
_REACH = 6  # a span, in largest counts
_FEW_TOTALS, _REACH_OF_FEW = 4, 50  # these are cheap, and their tails are long


def applies(blanket: Blanket) -> bool:
    is_one_site = blanket.site.kind == "discrete" and len(blanket.names) == 1
    return is_one_site and blanket.bands is not None and not blanket.bands.width and bool(_counts_of(blanket))


def _counts_of(blanket: Blanket) -> list[Term]:
    sized = [term for term in blanket.terms if is_binomial_size(blanket, term)]
    return [term for term in sized if not blanket.program.reads(term.family.by_role()["value"])]


def build(blanket: Blanket, tables: Tables) -> Kernel:
    """The block that comes before the step in which it is summed out, and the one that then draws it."""
    site, counts = blanket.site, _counts_of(blanket)
    question = _runs_for_few if site.size <= _FEW_TOTALS else _runs_for_many
    runs = max(blanket.structure.facts.ask(term.family.by_role()["value"], question) for term in counts)
    pairs = [tuple(map(tables.add, blanket.dependence(term).pattern.nonzero())) for term in counts]
    shares, name = Shares.of(blanket, blanket.all_terms, tables), blanket.program.unused_name(f"_{site.name}_place")
    strata = _Strata(shares, name, runs, tuple(zip(counts, pairs, strict=True)))
    return Kernel((_PlaceBlock(strata, is_extra=True), _StratumBlock(strata, is_extra=True)))


def _runs_for_many(counts: np.ndarray, reach: int = _REACH) -> int:
    spans = np.cumsum(np.array(_RUNS) << np.arange(len(_RUNS)))
    return int(np.clip(np.searchsorted(spans, reach * np.max(counts, initial=0)) + 1, 3, len(_RUNS)))


def _runs_for_few(counts: np.ndarray) -> int:
    return _runs_for_many(counts, _REACH_OF_FEW)


@dataclass(frozen=True)
class _Strata:
    shares: Shares
    # The state's entry for the span's number times the widest stratum's width, plus a number below that width.
    # A stratum's place is the remainder of that by its own width.
    place: str
    runs: int
    counts: tuple[tuple[Term, tuple[Table, ...]], ...]  # with pairs of a summand and its total

    @property
    def widths(self) -> np.ndarray:
        return np.repeat(2 ** np.arange(self.runs), _RUNS[: self.runs])

    def least(self, data: Any) -> Array:
        site, program = self.shares.site, self.shares.program
        found = jnp.zeros(site.size, int)
        for term, (summands, totals) in self.counts:
            seen = jnp.broadcast_to(program.evaluate(term.family.by_role()["value"], {}, data), term.shape)
            found = found.at[totals(data)].max(seen.ravel()[summands(data)].astype(int))
        return found.reshape(site.shape)

    def value(self, first: Any, width: Any, state: State, data: Any) -> Array:
        """In the stratum that begins so far into a span."""
        span = state[self.place] >> (self.runs - 1)
        return self.least(data) + span * int(self.widths.sum()) + first + (state[self.place] & (width - 1))

    def of_stratum(self, is_taken: Array) -> tuple[Array, Array]:
        """Its first value and width, given which of the strata, along a last axis, lie before it."""
        widths = self.widths
        return jnp.sum(is_taken * widths[:-1], -1), 1 + jnp.sum(is_taken * np.diff(widths), -1)

    def chances(self, state: State, data: Any) -> MarkovChains:
        def log_weight(first: Any, width: Any) -> Array:
            at = state | {self.shares.site.name: self.value(first, width, state, data)}
            shares = self.shares(at, data).ravel()
            # As to a Metropolis step, a value that takes a parameter out of its range is impossible.
            return jnp.where(jnp.isnan(shares), -jnp.inf, shares + jnp.log(width))

        return MarkovChains(jax.vmap(log_weight)(np.cumsum(self.widths) - self.widths, self.widths)[None])


@dataclass(frozen=True)
class _PlaceBlock(Block):
    """The bits of the place that the total's own stratum has no use for are drawn afresh."""

    strata: _Strata
    kind = "gibbs"

    @property
    def names(self) -> tuple[str, ...]:
        return (self.strata.place,)

    @property
    def method(self) -> str:
        return f"exact draw: where `{self.strata.shares.site.name}` is in each of {len(self.strata.widths)} strata"

    def update(self, key: Array, state: State, data: Any) -> State:
        strata, widths = self.strata, self.strata.widths
        span, within = divmod(state[strata.shares.site.name] - strata.least(data), int(widths.sum()))
        first, width = strata.of_stratum(within[..., None] >= np.cumsum(widths)[:-1])
        fresh = (uniform(key, span.shape) * int(widths[-1])).astype(int) & -width
        return {strata.place: span * int(widths[-1]) + fresh + within - first}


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
        strata, site = self.strata, self.strata.shares.site
        stratum = strata.chances(state, data).sample(key).reshape(site.shape)
        first, width = strata.of_stratum(stratum[..., None] > np.arange(len(strata.widths) - 1))
        return {site.name: as_count(strata.value(first, width, state, data), ~is_invalid(stratum))}
