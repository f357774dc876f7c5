"""Modes that no scout found, but whose parts were found.

If each of k groups can take the data's side or the prior's, there are 2^k modes. Scouts show each group's two sides,
and trying the groups one at a time shows which side each prefers.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from jgibbs.starts._regions import NEGLIGIBLE_MASS, REACH, Region
from jgibbs.starts._space import Space

_MOST_PASSES, _MOST_CLOSE_CALLS = 4, 8
_SNAPSHOTS_TRIED = 4
_MOST_WORK = 2**25  # swaps in a pass, times the size of the model
_SWAPS_AT_ONCE = 128
_OWN_AXES = {"simplex": 1, "positive_definite": 2, "correlation_factor": 2}

Heights = Callable[[np.ndarray], np.ndarray]
Swap = tuple[np.ndarray, np.ndarray]  # some columns, and a track from which to take them


def hybrids(best: Region, regions: list[Region], space: Space, heights_at: Heights) -> list[np.ndarray]:
    """Made-up tracks of points: the best region's with every swap that adds mass, and that with each close call."""
    others = [other for other in regions if other.is_settled and other.scouts[0] != best.scouts[0]]
    if not (others and best.is_settled):
        return []
    others.sort(key=lambda region: (-len(region.scouts), -region.tracks.heights.mean()))
    first, parts = best.tracks.points[0], _parts(space)
    track, donors = first, np.stack([first, *(other.tracks.points[0] for other in others)])
    for _ in range(_MOST_PASSES):
        swaps = list(_swaps(track, donors, parts))[
            : max(_MOST_WORK // max(space.plan.size, int(space.plan.work) // 16), 1)
        ]
        gains = _gains(track, swaps, heights_at)
        # Noise alone can make a gain of about 1.
        if not (gains > 1).any():
            break
        track = _swapped(track, [swaps[i] for i in np.argsort(-gains) if gains[i] > 1])
    close_calls = [i for i in np.argsort(-gains)[:_MOST_CLOSE_CALLS] if gains[i] > np.log(NEGLIGIBLE_MASS)]
    return [track] * (track is not first) + [_swapped(track, [swaps[i]]) for i in close_calls]


def _parts(space: Space) -> list[np.ndarray]:
    """Sets of columns that may move as one: an element of one array, of two, or of all of a shape; a row of all."""
    by_shape, by_length = defaultdict(list), defaultdict(list)
    for variable, where in space.columns().items():
        columns = np.arange(where.start, where.stop)
        shape = variable.shape[: len(variable.shape) - _OWN_AXES.get(str(variable.support), 0)]
        if shape and columns.size:
            by_shape[shape].append(columns.reshape(np.prod(shape), -1))
            by_length[shape[0]].append(columns.reshape(shape[0], -1))
    sets = [arrays for group in by_shape.values() for size in (1, 2) for arrays in combinations(group, size)]
    tables = (np.hstack(arrays) for arrays in [*sets, *by_shape.values(), *by_length.values()])
    return list({(table.shape, table.tobytes()): table for table in tables}.values())


def _swaps(track: np.ndarray, donors: np.ndarray, parts: list[np.ndarray]) -> Iterator[Swap]:
    """Each part comes from the first donor that differs in the most of its columns."""
    differs = abs(donors.mean(1) - track.mean(0)) > REACH * (donors.std(1) + track.std(0))
    for table in parts:
        counts = differs[:, table].sum(-1)
        for row in np.flatnonzero(counts.any(0)):
            yield table[row], donors[counts[:, row].argmax()]


def _swapped(track: np.ndarray, swaps: list[Swap]) -> np.ndarray:
    """Of swaps that overlap, the first counts."""
    result, is_taken = track.copy(), np.zeros(track.shape[1], bool)
    for columns, donor in swaps:
        if not is_taken[columns].any():
            result[:, columns], is_taken[columns] = donor[:, columns], True
    return result


def _gains(track: np.ndarray, swaps: list[Swap], heights_at: Heights) -> np.ndarray:
    """In log mass: the change in height, and that in spread."""
    if not swaps:
        return np.zeros(0)
    tried, heights = slice(None, None, len(track) // _SNAPSHOTS_TRIED), []
    trials = [[], *([(columns, donor[tried])] for columns, donor in swaps)]
    for first in range(0, len(trials), _SWAPS_AT_ONCE):
        points = np.stack([_swapped(track[tried], trial) for trial in trials[first : first + _SWAPS_AT_ONCE]])
        heights += list(heights_at(np.concatenate(points)).reshape(len(points), -1).mean(1))
    widenings = [np.log(donor[:, columns].std(0) / track[:, columns].std(0)).sum() for columns, donor in swaps]
    return np.nan_to_num(np.array(heights[1:]) - heights[0] + widenings, nan=-np.inf, posinf=-np.inf)
