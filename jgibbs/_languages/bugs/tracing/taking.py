"""Taking elements by a table of positions. Slices and transpositions serve where they can, being far cheaper."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._derive.graphs.formulas import compact

_MOST_RUNS = 8


def assembled(sources: Mapping[int, Any], which: np.ndarray, offsets: np.ndarray, known: np.ndarray) -> Any:
    """Each element is that of source `which` at a flat offset, or where that is -1 the known one."""
    used = np.flatnonzero(np.bincount(which.ravel() + 1)[1:]).tolist()
    if not used:
        return known
    arrays, is_known = {number: sources[number] for number in used}, which < 0
    if len(used) == 1 and not is_known.any():
        return taken(arrays[used[0]], offsets)
    is_whole = all(x.dtype.kind == "i" for x in arrays.values()) and (known[is_known] % 1 == 0).all()
    dtype = int if is_whole else float
    arrays, known = {n: jnp.asarray(x, dtype) for n, x in arrays.items()}, np.where(is_known, known, 0).astype(dtype)
    margin = compact(which)
    starts = np.flatnonzero(np.diff(margin.ravel(), prepend=-2))
    if margin.size == max(margin.shape) and len(starts) <= _MOST_RUNS:
        axis = int(np.argmax(margin.shape))
        runs = zip(margin.ravel()[starts], *(np.split(x, starts[1:], axis) for x in (offsets, known)), strict=True)
        return jnp.concatenate([values if n < 0 else taken(arrays[n], own) for n, own, values in runs], axis)
    firsts = np.zeros(max(used) + 2, int)
    firsts[used] = np.cumsum([0, *(x.size for x in arrays.values())])[:-1]
    found = gathered(jnp.concatenate([x.ravel() for x in arrays.values()]), np.maximum(firsts[which] + offsets, 0))
    return jnp.where(is_known, known, found) if is_known.any() else found


def taken(source: Any, table: np.ndarray) -> Any:
    if isinstance(source, np.ndarray | np.generic):
        return source.ravel()[table]
    first = int(table.flat[0])
    if np.array_equal(table.ravel(), first + np.arange(table.size)) and table.size == source.size:
        return source.reshape(table.shape)
    coordinates = [compact(np.asarray(x)) for x in np.unravel_index(table, source.shape or (1,))]
    axes = [[axis for axis, length in enumerate(x.shape) if length > 1] for x in coordinates]
    spanned = [axis for own in axes for axis in own]
    if len(set(spanned)) < len(spanned):
        return jnp.broadcast_to(gathered(source.ravel(), compact(table)), table.shape)
    # Each of the source's axes is then picked from alone, and gives some of the table's.
    found = source.reshape(source.shape or (1,))
    for axis in sorted(range(found.ndim), key=lambda axis: coordinates[axis].size / found.shape[axis]):
        found = _along(found, axis, coordinates[axis].ravel())
    found = found.reshape([table.shape[axis] for axis in spanned]).transpose(np.argsort(spanned).tolist())
    found = found.reshape([length if axis in spanned else 1 for axis, length in enumerate(table.shape)])
    return found if found.shape == table.shape else jnp.broadcast_to(found, table.shape)


def _along(x: Array, axis: int, places: np.ndarray) -> Array:
    stride = int(places[1] - places[0]) if len(places) > 1 else 1
    if stride <= 0 or (np.diff(places) != stride).any():
        return gathered(x, places, axis)
    return x if len(places) == x.shape[axis] else lax.slice_in_dim(x, int(places[0]), int(places[-1]) + 1, stride, axis)


def gathered(x: Array, places: Any, axis: int = 0) -> Array:
    """Like `take`, for places that are known to be in range."""
    others = [other + (places.ndim - 1) * (other > axis) for other in range(x.ndim) if other != axis]
    numbers = lax.GatherDimensionNumbers(tuple(others), (axis,), (axis,))
    sizes = tuple(1 if other == axis else length for other, length in enumerate(x.shape))
    return lax.gather(x, places[..., None], numbers, sizes, mode="promise_in_bounds")
