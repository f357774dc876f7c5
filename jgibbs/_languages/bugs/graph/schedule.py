"""The order in which pieces are computed. A recursion's rows are arranged by step."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jgibbs._languages.bugs.graph.ancestry import Ancestry, in_order, steps_of
from jgibbs._languages.bugs.graph.pieces import Locations, Piece, Role

_MOST_UNROLLED = 3  # steps


class Schedule:
    """Pieces go by their numbers. In a recursion's, the rows have the axes (step, slot), and padding is at -1."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = list(pieces)
        self._locate()
        if recursions := [group for group in self._groups_computed() if self.is_cycle(group)]:
            members = {number for group in recursions for number in group}
            arranged = [piece for group in recursions for piece in _arranged([pieces[number] for number in group])]
            self.pieces = [piece for number, piece in enumerate(pieces) if number not in members] + arranged
            self._locate()
        self.computed = self._groups_computed()

    def _locate(self) -> None:
        self.locations = Locations(self.pieces)
        self._parents = {number: self.locations.parents(piece) for number, piece in enumerate(self.pieces)}

    def _groups_computed(self) -> list[list[int]]:
        return in_order({n: own for n, own in self._parents.items() if self.pieces[n].role is Role.COMPUTED})

    def is_cycle(self, group: Sequence[int]) -> bool:
        return len(group) > 1 or group[0] in self._parents[group[0]]

    def random(self) -> list[tuple[int, int]]:
        """The random pieces, parents first. Each comes with the length of the chain that it is in, or else with 0."""
        found = []
        for group in in_order(self._parents):
            steps = {number: np.zeros((), int) for number in group}
            if self.is_cycle(group) and any(self.pieces[number].is_random for number in group):
                ancestry = Ancestry([self.pieces[number].statement for number in group])
                parents, children = ancestry.edges()
                lags = ancestry.joined(self.pieces[number].is_random for number in group)[children].astype(int)
                steps = dict(zip(group, ancestry.split(steps_of(ancestry.count, parents, children, lags)), strict=True))
            length = self.is_cycle(group) * (1 + max(int(own.max()) for own in steps.values()))
            found += [(n, length) for n in sorted(group, key=lambda n: steps[n].min()) if self.pieces[n].is_random]
        return found


def _arranged(pieces: list[Piece]) -> list[Piece]:
    """A short recursion is cut into its steps. In a longer one, each piece reads earlier ones within its own step."""
    statements = [piece.statement for piece in pieces]
    statements = [x.where(~x.by_row(x.variable.is_known)[1]) for x in statements]
    ancestry = Ancestry(statements)
    parents, children = ancestry.edges()
    levels = ancestry.split(steps_of(ancestry.count, parents, children))
    if max(own.max() for own in levels) < _MOST_UNROLLED:
        return [
            replace(piece, statement=statement.where(own == level))
            for piece, statement, own in zip(pieces, statements, levels, strict=True)
            for level in np.unique(own)
        ]
    order = sorted(range(len(pieces)), key=lambda place: levels[place].min())
    ranks = ancestry.joined(np.argsort(order))
    steps = steps_of(ancestry.count, parents, children, (ranks[parents] >= ranks[children]).astype(int))
    heights, found = ancestry.split(steps_of(ancestry.count, children, parents)), []
    for place in order:
        grid = _grid(ancestry.split(steps)[place].ravel(), heights[place].ravel(), steps.max() + 1)
        statement = statements[place].at(_filled(grid))
        is_padding = (grid < 0).reshape(grid.shape + (1,) * len(statement.value_shape))
        statement = replace(statement, positions=np.where(is_padding, -1, statement.positions))
        found.append(replace(pieces[place], statement=statement))
    return found


def _grid(steps: np.ndarray, heights: np.ndarray, count: int) -> np.ndarray:
    """Where chains differ in length, the longest take the first slots, so that each keeps its own."""
    widths = np.bincount(steps, minlength=count)
    is_ragged = len(np.unique(widths[widths > 0])) > 1
    order = np.lexsort((-heights * is_ragged, steps))
    grid = np.full((count, widths.max()), -1)
    grid[steps[order], np.arange(len(order)) - (np.cumsum(widths) - widths)[steps[order]]] = order
    return grid


def _filled(grid: np.ndarray) -> np.ndarray:
    """Padding repeats the last row of its slot, or else the first."""
    steps = np.where(grid >= 0, np.arange(len(grid))[:, None], np.argmax(grid >= 0, 0))
    return np.take_along_axis(grid, np.maximum.accumulate(steps), 0)
