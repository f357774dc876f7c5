"""Telling apart groups of chains that seldom or never visit each other's ground."""

import numpy as np

_MOST_CROSSING = 0.15  # as a share of the chains on the smaller side of a gap


def split_at_gaps(means: np.ndarray, reach: np.ndarray) -> list[np.ndarray]:
    """The chains, in groups that some scalar keeps apart. The few that span a gap are in no group.

    Both arrays have the axes (chain, scalar).
    """
    low, high = means - reach, means + reach
    waiting, groups = [np.arange(len(means))], []
    while waiting:
        rows = waiting.pop()
        column, cuts = _gaps(low[rows], high[rows])
        if not len(cuts):
            groups.append(rows)
            continue
        first, last = np.searchsorted(cuts, low[rows, column]), np.searchsorted(cuts, high[rows, column])
        rows, sides = rows[first == last], first[first == last]
        waiting += np.split(rows[np.argsort(sides, kind="stable")], np.cumsum(np.bincount(sides))[:-1])
    return groups


def _gaps(low: np.ndarray, high: np.ndarray) -> tuple[int, np.ndarray]:
    """A column and the places to cut it: every gap that no interval spans, or else the widest that few do."""
    low, high, on_the_left = np.sort(low, 0), np.sort(high, 0), np.arange(1, len(low))
    is_clear = low[on_the_left] > high[:-1]
    if is_clear.any():
        column = int(is_clear.any(0).argmax())
        return column, high[:-1][is_clear[:, column], column]
    crossing = (_MOST_CROSSING * np.minimum(on_the_left, (len(low) - on_the_left) / (1 + _MOST_CROSSING))).astype(int)
    widths = low[on_the_left + crossing] - high[:-1]
    if not (widths > 0).any():
        return 0, np.zeros(0)
    column = int((widths > 0).any(0).argmax())
    return column, high[[widths[:, column].argmax()], column]
