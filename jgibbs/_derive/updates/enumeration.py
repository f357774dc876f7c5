"""Discrete sites with a fixed range: each value's probability is worked out."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Block, Kernel, State
from jgibbs._derive.analysis.blanket import Blanket, independent_sets
from jgibbs._derive.updates.tools.blocks import Tables, described, set_by_set
from jgibbs._derive.updates.tools.indicators import IndicatorBlock, are_indicators
from jgibbs._derive.updates.tools.labels import Labels
from jgibbs._kernels.gibbs import gibbs
from jgibbs.dist._random import fold


def suits(blanket: Blanket) -> bool:
    return len(blanket.names) == 1 and blanket.values is not None


def why_not(blanket: Blanket) -> str | None:
    return None


def build(blanket: Blanket, tables: Tables) -> Kernel:
    if are_indicators(blanket):
        return Kernel((IndicatorBlock.of(blanket, tables),))
    labels = Labels.of(blanket, blanket.all_terms, tables)
    family, sets = f"one of {labels.count} values", independent_sets(blanket.possible_ties, blanket.size)
    if not sets:
        return Kernel((_OneByOne(labels, note="one element at a time, since all are tied"),))
    if len(sets) > 1:
        return set_by_set(blanket.target, sets, tables, labels, family)
    return described(gibbs(**{blanket.site.name: Fixed(labels, None)}), family=family)


@dataclass(frozen=True)
class _OneByOne(Block):
    labels: Labels
    kind = "gibbs"

    @property
    def names(self) -> tuple[str, ...]:
        return (self.labels.shares.site.name,)

    @property
    def method(self) -> str:
        return f"exact draw: one of {self.labels.count} values"

    def update(self, key: Array, state: State, data: Any) -> State:
        site = self.labels.shares.site

        def draw(element: Array, x: Array) -> Array:
            conditional = self.labels(lambda data: element, state | {site.name: x}, data)
            return x.ravel().at[element].set(conditional.sample(fold(key, element))).reshape(x.shape)

        return {site.name: lax.fori_loop(0, site.size, draw, jnp.asarray(state[site.name], int))}
