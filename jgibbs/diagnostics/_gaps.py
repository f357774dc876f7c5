"""Telling apart groups of chains that never visit each other's ground."""

import numpy as np


def split_at_gaps(means: np.ndarray, reach: np.ndarray) -> list[np.ndarray]:
    """The chains, in groups that some scalar keeps apart. Both arrays have the axes (chain, scalar)."""
    low, high = means - reach, means + reach
    waiting, groups = [np.arange(len(means))], []
    while waiting:
        rows = waiting.pop()
        order = np.argsort(low[rows], 0)
        reached = np.maximum.accumulate(np.take_along_axis(high[rows], order, 0), 0)
        gaps = np.take_along_axis(low[rows], order, 0)[1:] > reached[:-1]
        if gaps.any():
            column = gaps.any(0).argmax()
            waiting += np.split(rows[order[:, column]], np.flatnonzero(gaps[:, column]) + 1)
        else:
            groups.append(np.sort(rows))
    return groups
