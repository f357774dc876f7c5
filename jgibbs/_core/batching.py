"""Calling one compiled program over many rows, a tile at a time."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jgibbs._core.bookkeeping import Entry
from jgibbs._core.kernel import State
from jgibbs._core.plan import Plan

# A tile of about this many numbers stays in a CPU core's cache.
_TILE_NUMBERS = 2**17
_LARGEST_TILE = 512
_GRADIENT_TILE_WORK, _WIDEST_GRADIENT_TILE = 2**29, 64
_SLIGHT_WORK, _WIDEST_SLIGHT_TILE = 2**17, 128  # here, starting each loop costs as much as running it
_SHARING_ROWS, _MOST_FOR_SHARED_ROWS = 4, 2**20  # so many chains pass over indexed rows in twice the time of one
LANES = 8  # tiles are padded to fill the vector lanes
_ACCELERATOR_TILE_NUMBERS = 2**25  # enough to occupy a GPU, in about a gigabyte


def power_of_two_below(x: float) -> int:
    return 2 ** max(int(x).bit_length() - 1, 0)


def largest_tile(plan: Plan, platform: str) -> int:
    if platform != "cpu":
        return power_of_two_below(_ACCELERATOR_TILE_NUMBERS / plan.size)
    if not plan.has_gradient:
        is_mostly_data = 2 * sum(math.prod(v.shape) for v in plan.state) < plan.size < _MOST_FOR_SHARED_ROWS
        return max(tile_size(plan), _SHARING_ROWS if is_mostly_data else 1)
    if plan.work < _SLIGHT_WORK and plan.size <= _TILE_NUMBERS / _WIDEST_SLIGHT_TILE:
        return _WIDEST_SLIGHT_TILE
    # Wide tiles share the reading of each row's data. But the pilot is long, and should not run in a tile half empty.
    return min(max(power_of_two_below(_GRADIENT_TILE_WORK / (plan.work + 1)), LANES), _WIDEST_GRADIENT_TILE)


def tile_size(plan: Plan, largest: int = _LARGEST_TILE) -> int:
    return min(power_of_two_below(_TILE_NUMBERS / plan.size), largest)


def own_data(trees: Sequence[Any]) -> State:
    """Entries for a state, with a row for each tree, that hold the leaves in which the trees differ."""
    columns = (np.stack(column) for column in zip(*map(jax.tree.leaves, trees), strict=True))
    return {Entry.OWN_DATA.key(i): x for i, x in enumerate(columns) if (x != x[0]).any()}


def with_own_data(tree: Any, state: State) -> Any:
    """The tree, with the leaves that this chain has of its own."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [state.get(Entry.OWN_DATA.key(i), leaf) for i, leaf in enumerate(leaves)])


def tiles(rows: Any, size: int) -> list[Any]:
    """Cut a pytree along its first axis. The last row is repeated to fill the last tile."""
    count = len(jax.tree.leaves(rows)[0])
    indices: list[Any] = [slice(first, first + size) for first in range(0, count - size + 1, size)]
    indices += [np.minimum(np.arange(size) + count // size * size, count - 1)] * bool(count % size)
    return [jax.tree.map(lambda x, index=index: x[index], rows) for index in indices]


def map_tiles(function: Any, rows: Any, size: int) -> Any:
    """`function(rows)` in NumPy, for a function that treats rows separately and compiles once per shape."""
    count = len(jax.tree.leaves(rows)[0])
    if count == size:
        return jax.tree.map(np.array, function(rows))
    results = [function(tile) for tile in tiles(rows, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
