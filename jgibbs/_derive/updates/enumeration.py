"""Discrete sites with a fixed range: each value's probability is worked out."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Block, Kernel, State
from jgibbs._derive.analysis.blanket import Blanket, colours_of
from jgibbs._derive.updates.tools.blocks import Table, Tables, described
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
    family, colours = f"one of {labels.count} values", colours_of(blanket.possible_ties, blanket.size)
    if not (last := int(colours.max())):
        return described(gibbs(**{blanket.site.name: Fixed(labels, None)}), family=family)
    note = f"in {last + 1} sets of independent elements, since too many are tied to draw whole paths"
    return Kernel((_SetBySet(labels, tables.add(colours.reshape(blanket.site.shape)), last + 1, note=note),))


@dataclass(frozen=True)
class _SetBySet(Block):
    labels: Labels
    colours: Table  # the set that each element is in
    sets: int
    kind = "gibbs"

    @property
    def names(self) -> tuple[str, ...]:
        return (self.labels.shares.site.name,)

    @property
    def method(self) -> str:
        return f"exact draw: one of {self.labels.count} values"

    def update(self, key: Array, state: State, data: Any) -> State:
        (name,) = self.names

        def draw(colour: Array, x: Array) -> Array:
            is_due = self.colours(data) == colour
            return jnp.where(is_due, self.labels(is_due, state | {name: x}, data).sample(fold(key, colour)), x)

        return {name: lax.fori_loop(0, self.sets, draw, jnp.asarray(state[name], int))}
