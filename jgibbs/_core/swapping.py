"""Putting another kernel in the place of some variables' update, so that the sweep stays exact."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import jax.numpy as jnp
from jax import Array

from jgibbs._core.bookkeeping import Clock
from jgibbs._core.kernel import Block, Kernel, KernelLike, State, compose, every
from jgibbs._core.layout import trace_sweep
from jgibbs._core.reads import reads
from jgibbs.dist._random import as_key


def swapped(sweep: Kernel, names: set[str], kernel: KernelLike, start: State, data: Any) -> Kernel:
    """`start` has the shapes of the variables that chains start from."""
    groups = [list(group) for _, group in groupby(sweep.blocks, lambda block: (block.names or block, block.is_extra))]
    places = _first_updates(groups, names)
    old = Kernel(tuple(block for place in places for block in groups[place]))
    new = compose(kernel) if names <= set(start) else compose(_AtFirstSweep(old), kernel)
    if len(periods := {block.period for block in old.blocks}) > 1:
        raise ValueError(f"`names` has updates with different periods, {old}. Replace them one at a time.")
    new = new if periods == {1} else every(periods.pop(), new)

    # Variables that are integrated out have stale values until an exact draw brings them back.
    stale = {name for block in old.blocks for name in block.integrates_out}
    reads_stale = bool(stale) and bool(stale & _read_by(compose(kernel), sweep, start, data))
    is_exact = all(block.kind == "gibbs" for block in compose(kernel).blocks) and not reads_stale
    last = _end_of_collapse(groups, places[0]) if reads_stale else places[0]
    blocks: list[Block] = []
    for place, group in enumerate(groups):
        if place not in places:
            blocks += group
        elif not is_exact:
            blocks += [replace(block, is_extra=True) for block in group if block.redraws]
        if place == last:
            blocks += new.blocks if reads_stale else _in_place_of(old.blocks[0], new, is_exact)
    return Kernel(tuple(blocks))


def _first_updates(groups: list[list[Block]], names: set[str]) -> list[int]:
    updated = {place: _updated_by(group) for place, group in enumerate(groups) if not group[0].is_extra}
    places = {min((place for place in updated if name in updated[place]), default=-1) for name in names}
    if -1 in places or not names or set().union(*(updated[place] for place in places)) != names:
        known = [sorted(found) for found in updated.values() if found]
        raise ValueError(f"`names` must be all the variables of one or more updates, {known}; got {sorted(names)}.")
    return sorted(places)


def _updated_by(blocks: Collection[Block]) -> set[str]:
    return {name for block in blocks for name in block.names}


def _read_by(kernel: Kernel, sweep: Kernel, start: State, data: Any) -> set[str]:
    def changes(state: State, data: Any) -> State:
        return {name: x for name, x in kernel(as_key(0), state, data).items() if x is not state.get(name)}

    return reads(changes, trace_sweep(sweep, start, data), kernel.prepared(data))


def _end_of_collapse(groups: Sequence[list[Block]], first: int) -> int:
    return next(place for place in range(first, len(groups)) if not groups[place][-1].integrates_out)


def _in_place_of(old: Block, new: Kernel, is_exact: bool) -> list[Block]:
    redraws = old.redraws and is_exact
    return [replace(block, integrates_out=old.integrates_out, redraws=redraws) for block in new.blocks]


@dataclass(frozen=True)
class _AtFirstSweep:
    """Gives a start to variables that had none, because the old update drew them before reading them."""

    kernel: Kernel
    __name__ = "first_draw"

    def __call__(self, key: Array, state: State, data: Any) -> State:
        drawn, is_first = self.kernel(key, state, data), Clock.of(state).sweep == 0
        return {name: jnp.where(is_first, drawn[name], state.get(name, 0)) for name in _updated_by(self.kernel.blocks)}
