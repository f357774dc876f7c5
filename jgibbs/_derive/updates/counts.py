"""Metropolis steps on the integers, for counts with no fixed end and for those that a sum ties together.

A move is of one count, or it takes from one count of a sum and gives to another. Moves that share no summand are
made at once. Slices would take five times as long, since all the elements wait for the slowest.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._core.bookkeeping import Entry
from jgibbs._core.kernel import Kernel, RememberingBlock, State
from jgibbs._derive.analysis.blanket import Blanket, colours_of
from jgibbs._derive.analysis.sums import sums_in
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.updates.tools.blocks import Table, Tables
from jgibbs._derive.updates.tools.shares import Shares
from jgibbs._kernels.metropolis import RandomWalkBlock
from jgibbs._kernels.walk import WalkMemory
from jgibbs.dist._base import as_count, is_invalid
from jgibbs.dist._random import fold, split, uniform

_FIRST_SCALE = 3.0
_STEPS = 3  # of each move in a sweep, which are together about as good as an exact draw
_MOST_MOVES_IN_SUM = 16


def build(blanket: Blanket, tables: Tables) -> Kernel:
    from scipy import sparse

    sums = [found for found in sums_in(blanket) for _ in range(min(len(found.elements) // 2, _MOST_MOVES_IN_SUM))]
    shape, size = (len(sums), max((len(found.elements) for found in sums), default=0)), blanket.size
    slots, signs, is_made = np.full(shape, size), np.zeros(shape, int), np.ones(size + len(sums), bool)
    for row, found in enumerate(sums):
        slots[row, : len(found.elements)], signs[row, : len(found.elements)] = found.elements, found.signs
        is_made[list(found.elements)] &= not found.is_fixed
    in_sums = sparse.csr_array((signs[signs != 0] != 0, (signs.nonzero()[0], slots[signs != 0])), (len(sums), size))
    members = sparse.vstack([sparse.eye_array(size, dtype=bool), in_sums], "csr")

    colours, ties = np.full(len(is_made), -1), blanket.possible_ties
    conflicts = None if ties is None else (members[is_made] @ ties @ members[is_made].T).tocsr()
    colours[is_made] = colours_of(conflicts, int(is_made.sum()))
    shares, sets = Shares.of_groups(blanket, members, tables), int(colours.max()) + 1
    notes = [f"in {sets} sets"] * (sets > 1) + ["counts in one sum also trade with each other"] * bool(len(slots))
    fields = blanket.whole_target, shares, tables.add(colours), sets, tables.add(slots), tables.add(signs)
    return Kernel((_CountsBlock(blanket.site.name, *fields, note="; ".join(notes)),))


class _Memory(NamedTuple):
    log_factor: Any  # by which each move's step has been tuned


@dataclass(frozen=True)
class _CountsBlock(RememberingBlock):
    """The moves are numbered: one for each element, and then those within sums."""

    target: Target
    shares: Shares  # of each move
    colours: Table  # the set that each move is in
    sets: int
    sums: Table  # for each move within one, its elements
    signs: Table  # theirs in that sum
    kind = "metropolis"
    usual_lag = 8

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(site.name for site in self.target.sites)

    @property
    def method(self) -> str:
        return "Metropolis steps on the integers"

    @property
    def memory_keys(self) -> _Memory:
        return _Memory(Entry.STEP_SIZE.key(",".join(self.names), *self.tags))

    def supports(self, state: State, data: Any) -> dict[str, Any]:
        return dict.fromkeys(self.names, "discrete")

    def log_conditional(self, state: State, data: Any, at: State) -> Array:
        return self.target.log_density(state | {name: at[name] for name in self.names}, data)

    def move(self, key: Array, state: State, data: Any, memory: _Memory) -> tuple[State, _Memory]:
        def move_set(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return self._move_set(fold(key, turn), self.colours(data) == turn % self.sets, *carry, state, data)

        log_factor = jnp.zeros(self.shares.shape) if memory.log_factor is None else memory.log_factor
        start = self.target.flat(state).astype(int), log_factor
        flat, log_factor = lax.fori_loop(0, _STEPS * self.sets, move_set, start)
        return self.target.split(flat), _Memory(log_factor)

    def _move_set(
        self, key: Array, is_due: Array, flat: Array, log_factor: Array, state: State, data: Any
    ) -> tuple[Array, Array]:
        pair_key, step_key = split(key)
        signs, size = self._random_pairs(pair_key, data), self.target.size

        def moved(amounts: Array) -> Array:
            amounts = jnp.where(is_due, amounts, 0)
            if not signs.size:
                return flat + amounts
            return (flat + amounts[:size]).at[self.sums(data)].add(signs * amounts[size:, None], mode="drop")

        def log_density(amounts: State, data: Any) -> Array:
            at = state | self.target.split(moved(amounts[self.name]))
            return jnp.where(is_due, self.shares(at, data), -jnp.inf)

        step, at_rest = RandomWalkBlock(self.name, log_density, "discrete", _FIRST_SCALE), jnp.zeros(is_due.shape, int)
        found, tuned = step.move(step_key, state | {self.name: at_rest}, data, WalkMemory(log_factor, None))
        is_lost = jnp.any(is_invalid(found[self.name]) & is_due) | is_invalid(flat)
        return as_count(moved(found[self.name]), ~is_lost), jnp.where(is_due, tuned.log_factor, log_factor)

    def _random_pairs(self, key: Array, data: Any) -> Array:
        """In each sum, the changes by which one element adds 1 to it, and another takes that away."""
        sums = self.sums(data)
        lengths, (u, v) = jnp.sum(sums < self.target.size, 1, keepdims=True), uniform(key, (2, len(sums), 1))
        gainer = (u * lengths).astype(int)
        giver = (gainer + 1 + (v * (lengths - 1)).astype(int)) % lengths
        places = jnp.arange(sums.shape[1])
        return self.signs(data) * ((places == gainer).astype(int) - (places == giver))
