"""Columns are paired by position. Their pandas indexes can show that this would pair the wrong rows."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from jgibbs._problems import warn

_BY_POSITION = "or use to_numpy() on one if the rows do pair up as they stand"
_REMEDY = f"Take both from one frame, {_BY_POSITION}."


def require_aligned(columns: Mapping[str, Any]) -> None:
    indexes: dict[str, Any] = {}
    for name, values in columns.items():
        if hasattr(values, "iloc") and not any(values.index.equals(index) for index in indexes.values()):
            indexes[name] = values.index
    for (first_name, first), (second_name, second) in combinations(indexes.items(), 2):
        # Unequal lengths get a message of their own, and in a prediction one value stands for all rows.
        if len(first) == len(second):
            _compare(f"`{second_name}` and `{first_name}`", first, second)


def _compare(names: str, first: Any, second: Any) -> None:
    both = first.to_flat_index().append(second.to_flat_index())
    first_rows, second_rows = both.factorize(use_na_sentinel=False)[0].reshape(2, -1)
    if np.array_equal(first_rows, second_rows) or not np.isin(first_rows, second_rows).any():
        return
    if np.array_equal(np.sort(first_rows), np.sort(second_rows)):
        # Sorting cannot restore the order among rows that share a label.
        remedy = "Use sort_index() on both" if first.is_unique else "Take both from one frame"
        raise ValueError(f"{names} have the same index in different orders. {remedy}, {_BY_POSITION}.")

    position = int(np.argmax(first_rows != second_rows))
    mismatch = f"at position {position}, row {second[position]} would be paired with row {first[position]}"
    if _is_default(first) or _is_default(second):
        # A new column is numbered from 0 whichever rows it is for, so it may stand beside filtered or stacked ones.
        if _is_resampled(first) or _is_resampled(second):
            warn(f"{names} have different indexes, as if only one was resampled: {mismatch}. {_REMEDY}")
    elif first.is_unique and (_lags(first_rows, second_rows) or _lags(second_rows, first_rows)):
        warn(f"{names} have indexes that are shifted, as for a lag: {mismatch}. {_REMEDY}")
    else:
        raise ValueError(f"{names} have indexes that agree only in part: {mismatch}. {_REMEDY}")


def _is_default(index: Any) -> bool:
    return index.dtype.kind in "iu" and not index.hasnans and np.array_equal(index, np.arange(len(index)))


def _is_resampled(index: Any) -> bool:
    """Drawn with replacement from 0, 1, 2..., which leaves gaps and no order. Stacking and repeating do not."""
    if index.is_unique or index.dtype.kind not in "iu" or index.is_monotonic_increasing:
        return False
    return bool(index.nunique() <= index.max() < len(index))


def _lags(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether `later` starts part of the way through `earlier`, and goes on past its end."""
    (starts,) = np.nonzero(earlier == later[0])
    if len(starts) != 1:
        return False
    shared = len(earlier) - starts[0]
    return np.array_equal(earlier[starts[0] :], later[:shared]) and not np.isin(later[shared:], earlier).any()
