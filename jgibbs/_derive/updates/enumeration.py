"""Discrete sites with a fixed range: each value's probability is worked out."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Block, Kernel, State
from jgibbs._derive.analysis.blanket import Blanket, colours_of
from jgibbs._derive.families import Support
from jgibbs._derive.parts import Term
from jgibbs._derive.updates.tools.blocks import Table, Tables, described
from jgibbs._derive.updates.tools.indicators import IndicatorBlock, are_indicators
from jgibbs._derive.updates.tools.labels import Labels
from jgibbs._kernels.gibbs import gibbs
from jgibbs.dist._random import fold, split

_SETS_FOR_A_TRY = 4  # so a constraint that seldom holds adds only a quarter to the cost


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
    fields = labels, tables.add(colours.reshape(blanket.site.shape)), last + 1
    if last >= _SETS_FOR_A_TRY and (constraints := _constraints_that_tie(blanket)):
        free = Labels.of(blanket, [term for term in blanket.all_terms if term not in constraints], tables)
        note = f"all at once until their constraint holds, and failing that in {last + 1} sets"
        return Kernel((_FreelyFirst(*fields, free, constraints, note=note),))
    return Kernel((_SetBySet(*fields, note=note),))


def _constraints_that_tie(blanket: Blanket) -> tuple[Term, ...]:
    """Such as that no class be empty. There are none if the elements are tied without them too."""
    constraints = tuple(term for term in blanket.all_terms if isinstance(term.family, Support))
    ties = blanket.ties_by([term for term in blanket.all_terms if term not in constraints])
    return constraints if ties is not None and ties.nnz == blanket.size else ()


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


@dataclass(frozen=True)
class _FreelyFirst(_SetBySet):
    """A draw with no regard to the constraints is exact if it obeys them.

    Whether one of a few does is independent of the old values, so going set by set after that is exact too.
    """

    free: Labels
    constraints: tuple[Term, ...]

    def update(self, key: Array, state: State, data: Any) -> State:
        (name,), (free_key, sets_key) = self.names, split(key)
        free, old = self.free(None, state, data), jnp.asarray(state[name], int)

        def is_wanted(carry: tuple[Array, Array, Array]) -> Array:
            tries, _, holds = carry
            return ~holds & (tries < self.sets // _SETS_FOR_A_TRY)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            drawn = jnp.asarray(free.sample(fold(free_key, carry[0])), int)
            height = self.free.shares.program.total(self.constraints, state | {name: drawn}, data)
            return carry[0] + 1, drawn, height > -jnp.inf

        _, drawn, holds = lax.while_loop(is_wanted, attempt, (jnp.zeros((), int), old, jnp.array(False)))
        return lax.cond(~holds, lambda: _SetBySet.update(self, sets_key, state, data), lambda: {name: drawn})
