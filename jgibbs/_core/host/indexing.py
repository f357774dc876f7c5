"""XLA's look-ups and updates in NumPy, with its ways of treating an index that is out of range."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import lax

Params = dict[str, Any]


class _Windows(NamedTuple):
    """Which windows of an array a gather reads, or a scatter writes."""

    indexed: Sequence[int]  # the axes that the indices are for
    batched: dict[int, int]  # axes that go in step with an axis of the indices
    spanned: Sequence[int]  # axes along which a window keeps its length
    widths: Sequence[int]

    def elements(self, shape: tuple[int, ...], starts: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """An index with the axes (windows..., within a window...), clamped; and where that was not needed."""
        whole = (*starts.shape[:-1], *(self.widths[axis] for axis in self.spanned))
        grid = np.indices(whole, sparse=True)
        index, is_inside = [], np.ones(whole, bool)
        for axis, length in enumerate(shape):
            position = grid[self.batched[axis]] if axis in self.batched else np.zeros((), int)
            if axis in self.indexed:
                start = starts[(..., self.indexed.index(axis), *[None] * len(self.spanned))].astype(int)
                position = np.clip(start, 0, length - self.widths[axis])
                is_inside &= position == start
            if axis in self.spanned:
                position = position + grid[starts.ndim - 1 + self.spanned.index(axis)]
            index.append(np.broadcast_to(position, whole))
        return tuple(index), is_inside


def _gather(params: Params, x: np.ndarray, starts: np.ndarray) -> Any:
    numbers = params["dimension_numbers"]
    batched = dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True))
    spanned = [axis for axis in range(x.ndim) if axis not in (*numbers.collapsed_slice_dims, *batched)]
    if not (x.size and x.ndim):
        return None
    windows = _Windows(numbers.start_index_map, batched, spanned, params["slice_sizes"])
    whole = [axis for axis in spanned if axis not in windows.indexed and windows.widths[axis] == x.shape[axis]]
    if whole == spanned and starts.ndim > 1:
        # Slices take these far sooner than indices do.
        index, is_inside = windows._replace(spanned=[]).elements(x.shape, starts)
        picked = [axis for axis in range(x.ndim) if axis not in whole]
        found = x.transpose(*picked, *whole)[tuple(index[axis] for axis in picked)]
        is_inside = is_inside.reshape(*is_inside.shape, *[1] * len(whole))
        found = found if picked else np.broadcast_to(found, (*starts.shape[:-1], *found.shape))
    else:
        index, is_inside = windows.elements(x.shape, starts)
        found = np.asarray(x[index])
    if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        found = np.where(is_inside, found, np.asarray(params["fill_value"], x.dtype))
    return np.moveaxis(found, range(-len(spanned), 0), numbers.offset_dims)


def _scatter(combine: Any, params: Params, x: np.ndarray, starts: np.ndarray, updates: np.ndarray) -> Any:
    numbers = params["dimension_numbers"]
    if not (x.size and x.ndim) or (combine is None and params["update_jaxpr"] is not None):
        return None
    batched = dict(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True))
    spanned = [axis for axis in range(x.ndim) if axis not in (*numbers.inserted_window_dims, *batched)]
    widths = np.ones(x.ndim, int)
    widths[spanned] = [updates.shape[axis] for axis in numbers.update_window_dims]
    windows = _Windows(numbers.scatter_dims_to_operand_dims, batched, spanned, widths.tolist())
    index, counts = windows.elements(x.shape, starts)
    counts |= params["mode"] == lax.GatherScatterMode.CLIP
    updates = np.moveaxis(updates, numbers.update_window_dims, range(-len(spanned), 0))[counts]
    result, index = np.array(x), tuple(along[counts] for along in index)
    if combine is None:
        result[index] = updates
    else:
        combine.at(result, index, updates)
    return result


def _window(x: np.ndarray, starts: Sequence[Any], widths: Sequence[int]) -> tuple[slice, ...]:
    firsts = [min(max(int(start), 0), n - width) for start, n, width in zip(starts, x.shape, widths, strict=True)]
    return tuple(slice(first, first + width) for first, width in zip(firsts, widths, strict=True))


def _update_window(params: Params, x: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    result = np.array(x)
    result[_window(x, starts, update.shape)] = update
    return result


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": lambda params, x, *starts: x[_window(x, starts, params["slice_sizes"])],
    "dynamic_update_slice": _update_window,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    "scatter-add": partial(_scatter, np.add),
    "scatter-max": partial(_scatter, np.maximum),
    "scatter-min": partial(_scatter, np.minimum),
    "scatter-mul": partial(_scatter, np.multiply),
    "scatter-sub": partial(_scatter, np.subtract),
}
