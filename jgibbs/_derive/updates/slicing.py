"""Slice sampling, for a continuous site with no exact update. Elements that are independent move at once."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket, independent_sets
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import Table, Tables, described
from jgibbs._derive.updates.tools.shares import Shares
from jgibbs._kernels.slice import SliceBlock, slice_sampler

_FIRST_WIDTH = 10.0


def build(blanket: Blanket, tables: Tables, reason: str) -> Kernel:
    name, support, note = blanket.site.name, blanket.support, f"no exact update: {reason}"
    total = Fixed(Program.total, blanket.program.code, tuple(blanket.all_terms))
    is_separable = blanket.site.kind == "interval" and not blanket.bounds_itself
    sets = independent_sets(blanket.possible_ties, blanket.size) if is_separable else None
    if not sets or len(sets) == blanket.size:
        return of_the_whole(blanket, replace(blanket.target, terms=tuple(blanket.all_terms), roles=()), reason)
    shares = Shares.of(blanket, blanket.all_terms, tables)
    if len(sets) == 1:
        return described(slice_sampler(name, shares, support=support), note=note)
    blocks = [
        _SetBlock(name, total, support, _FIRST_WIDTH, shares, tables.add(chosen), tags=(str(number),))
        for number, chosen in enumerate(sets)
    ]
    return described(Kernel(tuple(blocks)), note=f"{note}; in {len(sets)} sets")


def of_the_whole(blanket: Blanket, target: Target, reason: str) -> Kernel:
    """Each element in turn, under the target's whole density. That must include the site's own bounds."""
    kernel = slice_sampler(blanket.site.name, Fixed(type(target).log_density, target), support=blanket.support)
    return described(kernel, note=f"no exact update: {reason}" + "; one element at a time" * (blanket.size > 1))


@dataclass(frozen=True)
class _SetBlock(SliceBlock):
    """Moves the independent elements at `slots(data)`."""

    shares: Shares
    slots: Table

    def move(self, key: Array, state: State, data: Any, memory: Any) -> tuple[State, Any]:
        whole, slots = jnp.asarray(state[self.name], float), self.slots(data)

        def with_part(part: State) -> State:
            return {self.name: whole.ravel().at[slots].set(part[self.name]).reshape(whole.shape)}

        def log_density(part: State, data: Any) -> Array:
            return self.shares(state | with_part(part), data).ravel()[slots]

        of_part = SliceBlock(self.name, log_density, self.support, self.step_size)
        moved, memory = of_part.move(key, state | {self.name: whole.ravel()[slots]}, data, memory)
        return with_part(moved), memory
