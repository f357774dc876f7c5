"""Calling one compiled program over many rows, a tile at a time."""

from typing import Any

import jax
import numpy as np

from jgibbs._core.plan import Plan

# A tile of about this many numbers stays in a CPU core's cache.
_TILE_NUMBERS = 2**15
_LARGEST_TILE = 512


def power_of_two_below(x: float) -> int:
    return 2 ** max(int(x).bit_length() - 1, 0)


def tile_size(plan: Plan) -> int:
    return min(power_of_two_below(_TILE_NUMBERS / plan.size), _LARGEST_TILE)


def tiles(rows: Any, size: int) -> list[Any]:
    """Cut a pytree along its first axis. The last row is repeated to fill the last tile."""
    count = len(jax.tree.leaves(rows)[0])
    indices = [np.minimum(np.arange(first, first + size), count - 1) for first in range(0, count, size)]
    return [jax.tree.map(lambda x, index=index: x[index], rows) for index in indices]


def map_tiles(function: Any, rows: Any, size: int) -> Any:
    """`function(rows)` in NumPy, for a function that treats rows separately and compiles once per shape."""
    count = len(jax.tree.leaves(rows)[0])
    results = [function(tile) for tile in tiles(rows, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
