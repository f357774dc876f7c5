"""Sums over many rows, taken a block at a time, so that what is worked out for each row stays in a core's cache."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

Total = TypeVar("Total")
_BLOCK, _MOST_AT_ONCE = 2**13, 2**17  # rows


def summed_by_blocks(add: Callable[[Total, Any], Total], zero: Total, rows: Any) -> Total:
    """`add(zero, rows)`, for a tree of arrays whose first axes are the rows."""
    if (count := len(jax.tree.leaves(rows)[0])) <= _MOST_AT_ONCE:
        return add(zero, rows)

    def add_block(number: Any, total: Total) -> Total:
        return add(total, jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, number * _BLOCK, _BLOCK), rows))

    blocks = (count - 1) // _BLOCK
    return add(lax.fori_loop(0, blocks, add_block, zero), jax.tree.map(lambda x: x[blocks * _BLOCK :], rows))
