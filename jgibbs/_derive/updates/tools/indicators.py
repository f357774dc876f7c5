"""Many independent labels of 0 or 1. Their count and the parameters that explain it hold each other back."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.bookkeeping import SWEEP
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.facts import nonzero
from jgibbs._derive.parts import Site
from jgibbs._derive.updates.tools.blocks import Table, Tables, described
from jgibbs._derive.updates.tools.labels import Labels
from jgibbs._kernels.gibbs import GibbsBlock, overrelaxed
from jgibbs.dist._base import overrelax

_MANY = 32


def are_indicators(blanket: Blanket) -> bool:
    if blanket.site.kind != "discrete" or len(blanket.names) > 1 or blanket.size < _MANY:
        return False
    is_binary = (
        blanket.is_always(blanket.site.lower, 0) and blanket.structure.facts.ask(blanket.site.upper, np.max) == 1
    )
    return is_binary and blanket.possible_ties is not None and blanket.possible_ties.nnz == blanket.size


def overrelaxed_beside_indicators(blanket: Blanket, kernel: Kernel) -> Kernel:
    """For an exact draw of a family that `overrelaxed` acts on."""
    neighbours = (Blanket(blanket.structure, name) for name in _labels_beside(blanket))
    block = kernel.blocks[0]
    if type(block) is not GibbsBlock or not any(map(are_indicators, neighbours)):
        return kernel
    return described(overrelaxed(**{block.name: block.conditional}), family=block.family)


def _labels_beside(blanket: Blanket) -> list[str]:
    read = blanket.program.reads(blanket.terms)
    return [site.name for site in blanket.program.sites if site.kind == "discrete" and site.name in read]


@dataclass(frozen=True)
class _Open:
    """The elements that can be 1. If they are a range, a slice takes them, which is far cheaper than a gather."""

    site: Site
    where: range | Table

    def taken(self, whole: Array, data: Any) -> Array:
        flat = jnp.ravel(whole)
        return flat[self.where(data)] if isinstance(self.where, Table) else flat[self.where.start : self.where.stop]

    def placed(self, values: Array, elsewhere: Any, data: Any) -> Array:
        rest = jnp.full(self.site.size, elsewhere, values.dtype)
        if isinstance(self.where, Table):
            return rest.at[self.where(data)].set(values).reshape(self.site.shape)
        return jnp.concatenate([rest[: self.where.start], values, rest[self.where.stop :]]).reshape(self.site.shape)


@dataclass(frozen=True)
class IndicatorBlock(GibbsBlock):
    """They flip more often than a fresh draw would have them."""

    labels: Labels  # of the open elements
    open: _Open
    kind = "overrelaxed"

    @classmethod
    def of(cls, blanket: Blanket, tables: Tables) -> "IndicatorBlock":
        site = blanket.site
        elements = np.flatnonzero(np.broadcast_to(blanket.structure.facts.ask(site.upper, nonzero), site.shape))
        span = range(elements[0], elements[-1] + 1)
        where = _Open(site, span if len(span) == len(elements) else tables.add(elements))
        labels = Labels.of(blanket, blanket.all_terms, tables, elements)
        note = f"{site.size - len(elements)} are always 0" if len(elements) < site.size else ""
        return cls(site.name, Fixed(_of_all, labels, where), labels, where, note=note)

    @property
    def method(self) -> str:
        return "overrelaxed draw: one of 2 values"

    def update(self, key: Array, state: State, data: Any) -> State:
        conditional = self.labels(None, state, data)
        # Outside a run, the block may be asked to bring back a variable that was not stored.
        if self.name in state and SWEEP in state:
            drawn = overrelax(conditional, key, self.open.taken(state[self.name], data))
        else:
            drawn = conditional.sample(key)
        return {self.name: self.open.placed(drawn, 0, data)}


def _of_all(labels: Labels, where: _Open, state: State, data: Any) -> dist.Bernoulli:
    conditional: Any = labels(None, state, data)
    return dist.Bernoulli(logits=where.placed(conditional.logits, -jnp.inf, data))
