"""Putting another kernel in the place of some variables' update, so that the sweep stays exact."""

from collections.abc import Callable, Collection, Sequence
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
    if forward := sweep.drawn_forward:
        # No other block keeps those variables current, so a kernel that needs them must follow a draw of them.
        if names and names <= forward:
            return compose(sweep, kernel)
        if names & forward or _read_by(compose(kernel), sweep, start, data) & forward:
            draw = next(block for block in sweep.blocks if block.kind == "forward")
            kernel = compose(Kernel((replace(draw, is_extra=True, note="for the next update"),)), kernel)
        names = names - forward
    blocks = [part for block in sweep.blocks for part in block.parted(names)]
    groups = [list(group) for _, group in groupby(blocks, lambda block: (block.names or block, block.is_extra))]
    places = _first_updates(groups, names)
    first, new = places[0], compose(kernel)
    old = Kernel(tuple(block for place in places for block in groups[place]))
    if len(periods := {block.period for block in old.blocks}) > 1:
        raise ValueError(f"`names` has updates with different periods, {old}. Replace them one at a time.")
    (period,) = periods

    # Variables that are integrated out have stale values until an exact draw brings them back.
    stale = old.blocks[0].integrates_out + (old.blocks[0].names if old.blocks[0].redraws else ())
    read = _read_by(new, sweep, start, data).intersection(stale) if stale else set()
    unread = [name for name in stale if name not in read]
    is_in_one_place = places[-1] - first < len(places)
    can_redraw = is_in_one_place and not read and _draws_exactly(new, names)

    steps, dropped = list(groups), []
    for place in places:
        steps[place] = [replace(block, is_extra=True) for block in groups[place] if block.redraws and not can_redraw]
        dropped += [block for block in groups[place] if can_redraw or not block.redraws]

    # The kernel waits for what it reads. It may have integrated out the rest, so earlier draws of those are repeated.
    last = max((_where_redrawn(groups, first, name) for name in read), default=first)
    earliest = min((_where_redrawn(groups, first, name) for name in unread if read), default=len(groups))
    repeated = [replace(block, is_extra=True) for step in steps[earliest : last + 1] for block in step]
    new = _within_collapse(new, unread, names, can_redraw)
    steps[last] = [*steps[last], *_with_period(period, new), *repeated]
    if _updated_by(dropped) - set(start):
        steps[first] = [*_with_period(period, _AtFirstSweep(Kernel(tuple(dropped)))), *steps[first]]
    return Kernel(tuple(block for step in steps for block in step))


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

    return reads(changes, trace_sweep(sweep, start, data).written, kernel.prepared(data))


def _draws_exactly(kernel: Kernel, names: set[str]) -> bool:
    is_gibbs = all(block.kind == "gibbs" and block.period == 1 for block in kernel.blocks)
    return is_gibbs and names <= _updated_by(kernel.blocks)


def _where_redrawn(groups: Sequence[list[Block]], first: int, name: str) -> int:
    return next(place for place in range(first, len(groups)) if name not in groups[place][-1].integrates_out)


def _within_collapse(kernel: Kernel, stale: list[str], replaced: set[str], can_redraw: bool) -> Kernel:
    """The kernel, with each block saying what is still integrated out, and whether it is the one to redraw that."""
    blocks = []
    for place, block in enumerate(kernel.blocks):
        drawn_later = _updated_by(kernel.blocks[place + 1 :]) - set(block.names)
        still_out = [name for name in stale if name not in replaced or name in drawn_later]
        integrates_out = tuple(dict.fromkeys([*block.integrates_out, *still_out]))
        redraws = block.redraws or (can_redraw and block.names[0] in stale)
        blocks.append(replace(block, integrates_out=integrates_out, redraws=redraws))
    return Kernel(tuple(blocks))


def _with_period(period: int | Callable[[Any], Any], kernel: KernelLike) -> tuple[Block, ...]:
    return (compose(kernel) if period == 1 else every(period, kernel)).blocks


@dataclass(frozen=True)
class _AtFirstSweep:
    """Gives a start to variables that had none, because the old update drew them before reading them."""

    kernel: Kernel
    __name__ = "first_draw"

    def __call__(self, key: Array, state: State, data: Any) -> State:
        drawn, is_first = self.kernel(key, state, data), Clock.of(state).sweep == 0
        return {name: jnp.where(is_first, drawn[name], state.get(name, 0)) for name in _updated_by(self.kernel.blocks)}
