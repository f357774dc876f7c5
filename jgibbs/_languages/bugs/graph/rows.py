"""The turns of a relation's loops. They form a grid while the loops are rectangular, and one long axis otherwise."""

import math
from dataclasses import dataclass, field

import numpy as np

from jgibbs._derive.graphs.formulas import compact
from jgibbs._derive.parts import Shape


@dataclass(frozen=True, eq=False)
class Rows:
    shape: Shape = ()
    counters: dict[str, np.ndarray] = field(default_factory=dict)  # each has all the axes, and broadcasts to the shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ones(self) -> Shape:
        return (1,) * len(self.shape)

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def crossed(self, counter: str, values: np.ndarray) -> "Rows":
        """With an inner loop over the last axis of `values`."""
        counters = {name: x[..., None] for name, x in self.counters.items()}
        return Rows((*self.shape, values.shape[-1]), counters | {counter: values})

    def repeated(self, counts: np.ndarray) -> tuple["Rows", np.ndarray, np.ndarray]:
        """Each row so many times, along one axis. Also which row each new one was, and which of its repeats."""
        counts = np.broadcast_to(counts, self.shape).ravel()
        outer = np.repeat(np.arange(self.size), counts)
        return self.at(outer), outer, np.arange(len(outer)) - (np.cumsum(counts) - counts)[outer]

    def at(self, numbers: np.ndarray) -> "Rows":
        """These rows, arranged as their numbers are."""
        counters = {name: compact(self.picked(x, numbers)) for name, x in self.counters.items()}
        return Rows(numbers.shape, counters)

    def picked(self, array: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The same for an array that begins with the rows' axes."""
        whole = np.broadcast_to(array, self.shape + array.shape[len(self.shape) :])
        return whole[np.unravel_index(numbers, self.shape)] if self.shape else whole[None][numbers]

    def where(self, is_chosen: np.ndarray) -> np.ndarray:
        """The numbers of some rows: still as a grid, if they make one."""
        is_chosen, axes = np.broadcast_to(is_chosen, self.shape), range(len(self.shape))
        margins = [is_chosen.any(tuple(other for other in axes if other != axis)) for axis in axes]
        if math.prod(np.count_nonzero(margin) for margin in margins) == np.count_nonzero(is_chosen):
            return np.asarray(self.numbers[np.ix_(*margins)])
        return np.flatnonzero(is_chosen)

    def first(self, is_wrong: np.ndarray) -> tuple[tuple[int, ...], str]:
        """The first index at which an array that begins with the rows' axes is true; and that row, as " when i = 3"."""
        index = tuple(map(int, np.unravel_index(np.argmax(is_wrong), np.shape(is_wrong))))
        values = [f"{name} = {element(x, index):.12g}" for name, x in self.counters.items()]
        return index, f" when {' and '.join(values)}" if values else ""


def element(array: np.ndarray, index: tuple[int, ...]) -> np.ndarray:
    """At the index's first axes, along which the array may be broadcast."""
    return array[tuple(i if length > 1 else 0 for i, length in zip(index, array.shape, strict=False))]
