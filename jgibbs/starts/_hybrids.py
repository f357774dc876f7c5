"""Modes that no scout found, but whose parts were found.

If each of k groups can take the data's side or the prior's, there are 2^k modes. Scouts show each group's two sides,
and trying the groups one at a time shows which side each prefers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jgibbs._core.kernel import State
from jgibbs.starts._mass import rough_most
from jgibbs.starts._regions import NEGLIGIBLE_MASS, REACH, Region
from jgibbs.starts._scouts import Tracks
from jgibbs.starts._space import Space

_MOST_SWAPS = 256
_MOST_CLOSE_CALLS = 8


class _Swap(NamedTuple):
    """One position in every array of this length, as another scout had it."""

    length: int
    position: int
    donor: State


def hybrids(best: Region, regions: list[Region], space: Space, follow: Callable[[State], Tracks]) -> Tracks | None:
    """Made-up tracks: the best region's with every swap that adds mass, and that with each close call reversed."""
    swaps = _swaps(best, [other for other in regions if other.is_settled and other.scouts[0] != best.scouts[0]], space)
    if len(swaps) < 2 or not best.is_settled:
        return None
    base, usual_sd = best.tracks.some(slice(1)), best.points.std(0)

    def swapped(choices: list[list[_Swap]]) -> Tracks:
        states = {name: x.repeat(len(choices), 0) for name, x in base.states.items()}
        for row, choice in enumerate(choices):
            for length, position, donor in choice:
                for name in (name for name, x in states.items() if x.shape[2:3] == (length,)):
                    states[name][row, :, position] = donor[name][:, position]
        return follow(states)

    trials = swapped([[swap] for swap in swaps])
    masses = np.array([rough_most(trials.some([row]), usual_sd) for row in range(len(swaps))])
    gains = np.nan_to_num(masses - rough_most(base, usual_sd), nan=-np.inf)
    close_calls = [i for i in np.argsort(abs(gains))[:_MOST_CLOSE_CALLS] if abs(gains[i]) < -np.log(NEGLIGIBLE_MASS)]
    takes = [gains > 0, *((gains > 0) ^ (np.arange(len(swaps)) == i) for i in close_calls)]
    choices = [[swaps[i] for i in np.flatnonzero(taken)] for taken in takes if taken.any()]
    return swapped(choices) if choices else None


def _swaps(best: Region, others: list[Region], space: Space) -> list[_Swap]:
    """For each position at which some region differs from the best, the one with the most scouts is the donor."""
    found: dict[tuple[int, int], _Swap] = {}
    for other in sorted(others, key=lambda region: (-len(region.scouts), -region.tracks.heights.mean())):
        gaps = abs(other.points.mean(0) - best.points.mean(0))
        differs = gaps > REACH * (other.points.std(0) + best.points.std(0))
        donor = other.tracks.some(0).states
        for variable, columns in space.columns().items():
            if len(variable.shape) > {"simplex": 1, "positive_definite": 2}.get(str(variable.support), 0):
                length = variable.shape[0]
                for position in np.flatnonzero(differs[columns].reshape(length, -1).any(1))[:_MOST_SWAPS]:
                    found.setdefault((length, position), _Swap(length, position, donor))
    return list(found.values())[:_MOST_SWAPS]
