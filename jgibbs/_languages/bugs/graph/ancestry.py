"""Which rows depend on which. The rows of several statements are numbered one after another."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import Any, TypeVar

import numpy as np

from jgibbs._languages.bugs.graph.indexing import require_room
from jgibbs._languages.bugs.graph.nodes import Read
from jgibbs._languages.bugs.graph.statements import Statement
from jgibbs._languages.bugs.graph.variables import Variable

Item = TypeVar("Item", bound=Hashable)
_MOST_IN_A_CYCLE = 4  # that an error names


def _matrix(sources: np.ndarray, targets: np.ndarray, count: int) -> Any:
    from scipy import sparse

    return sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), (count, count))


def _strong_components(matrix: Any) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    return connected_components(matrix, connection="strong")[1]


def in_order(parents: Mapping[Item, Iterable[Item]]) -> list[list[Item]]:
    """Groups of items that depend on each other, each after all that it depends on."""
    numbers = {item: number for number, item in enumerate(parents)}
    pairs = [(numbers[parent], numbers[item]) for item, own in parents.items() for parent in own if parent in numbers]
    sources, targets = np.array(sorted(pairs), int).reshape(-1, 2).T
    labels = _strong_components(_matrix(sources, targets, len(numbers))).tolist() if numbers else []
    groups: dict[int, list[Item]] = {}
    for item, label in zip(parents, labels, strict=True):
        groups.setdefault(label, []).append(item)
    sorter = TopologicalSorter[int](dict.fromkeys(groups, ()))
    for source, target in zip(sources, targets, strict=True):
        if labels[source] != labels[target]:
            sorter.add(labels[target], labels[source])
    return [groups[label] for label in sorter.static_order()]


class Ancestry:
    """Among these statements alone."""

    def __init__(self, statements: Sequence[Statement]) -> None:
        self.statements = statements
        self._firsts = np.cumsum([0, *(statement.rows.size for statement in statements)])
        self.count = int(self._firsts[-1])
        self._owners: dict[Variable, np.ndarray] = {}
        for statement, first in zip(statements, self._firsts, strict=False):
            if statement.variable not in self._owners:
                self._owners[statement.variable] = np.full(statement.variable.size + 1, -1)  # padding goes last
            positions = statement.positions.reshape(statement.rows.size, -1)
            self._owners[statement.variable][positions] = first + np.arange(len(positions))[:, None]

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """From a value for each row, an array for each statement."""
        parts = np.split(values[: self.count], self._firsts[1:-1])
        return [part.reshape(statement.rows.shape) for part, statement in zip(parts, self.statements, strict=False)]

    def joined(self, parts: Iterable[Any]) -> np.ndarray:
        flat = [np.broadcast_to(x, own.rows.shape).ravel() for x, own in zip(parts, self.statements, strict=True)]
        return np.concatenate([np.zeros(0, bool), *flat])

    def owners(self, read: Read) -> np.ndarray:
        """The row that defines each element, or -1. A value's axes become one."""
        table = read.table.reshape(*read.batch, -1)
        return self._owners[read.variable][table] if read.variable in self._owners else np.full(table.shape, -1)

    def _reads(self) -> Iterator[tuple[Read, np.ndarray]]:
        """Each with the numbers of its readers."""
        for statement, first in zip(self.statements, self._firsts, strict=False):
            for read in statement.reads:
                if read.variable in self._owners:
                    yield read, first + statement.rows.numbers

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Parents and children, through the elements that are not known."""
        pairs = [np.zeros((2, 0), int)]
        for read, readers in self._reads():
            owners = np.where(read.variable.is_known[read.table].reshape(*read.batch, -1), -1, self.owners(read))
            if (owners >= 0).any():
                require_room(readers.size * owners.shape[-1], read.written.place)
                pair = np.stack(np.broadcast_arrays(owners, readers[..., None])).reshape(2, -1)
                pairs.append(pair[:, pair[0] >= 0])
        parents, children = np.concatenate(pairs, 1)
        return parents, children

    def towards_parents(self) -> Any:
        """As a sparse matrix. A vector that many rows read, as in `mean(x[])`, is a further node between them."""
        pairs, count = [np.zeros((2, 0), np.int32)], self.count
        for read, readers in self._reads():
            owners = self.owners(read)
            if owners.shape[-1] > 1 and read.batch != readers.shape:
                hubs = count + np.arange(owners[..., 0].size).reshape(read.batch)
                pairs.append(np.stack(np.broadcast_arrays(readers, hubs), dtype=np.int32).reshape(2, -1))
                readers, count = hubs, count + hubs.size
            pair = np.stack(np.broadcast_arrays(readers[..., None], owners), dtype=np.int32).reshape(2, -1)
            pairs.append(pair[:, pair[1] >= 0])
        children, parents = np.concatenate(pairs, 1)
        return _matrix(children, parents, count + 1)

    def cycle(self, matrix: Any) -> list[tuple[Statement, str]]:
        """A few elements that depend on each other, if any do, each with its label."""
        labels = _strong_components(matrix)
        is_in_cycle = ((np.bincount(labels)[labels] > 1) | matrix.diagonal())[: self.count]
        if not is_in_cycle.any():
            return []
        members = np.flatnonzero(labels[: self.count] == labels[np.argmax(is_in_cycle)])
        return list(map(self._element, members[:_MOST_IN_A_CYCLE]))

    def _element(self, row: int) -> tuple[Statement, str]:
        place = int(np.searchsorted(self._firsts, row, "right")) - 1
        statement = self.statements[place]
        position = statement.positions.reshape(statement.rows.size, -1)[row - self._firsts[place], 0]
        return statement, statement.variable.label(position)

    def ancestors(self, matrix: Any, is_start: np.ndarray) -> np.ndarray:
        """Those rows, and all that they depend on. The matrix's last node is spare, and leads to them."""
        from scipy.sparse.csgraph import breadth_first_order

        starts, spare = np.flatnonzero(is_start), matrix.shape[0] - 1
        matrix = matrix + _matrix(np.full(len(starts), spare), starts, spare + 1)
        is_reached = np.zeros(spare + 1, bool)
        is_reached[breadth_first_order(matrix, spare, return_predecessors=False)] = True
        return is_reached[: self.count]


def steps_of(count: int, parents: np.ndarray, children: np.ndarray, lags: Any = 1, is_held: Any = False) -> np.ndarray:
    """The earliest step for each node, if it must come so many after each parent; -1 after a cycle or a held node."""
    order = np.argsort(parents, kind="stable")
    edges = list(zip(children[order].tolist(), np.broadcast_to(lags, order.shape)[order].tolist(), strict=True))
    ends, counts = (
        np.searchsorted(parents[order], np.arange(count + 1)),
        np.bincount(children, minlength=count) + is_held,
    )
    ready = np.flatnonzero((counts == 0) & (np.diff(ends) > 0)).tolist()
    # A long recursion has one node ready at a time, so NumPy would be far slower.
    firsts, waiting, steps = ends.tolist(), counts.tolist(), [0] * count
    for parent in ready:
        for child, lag in edges[firsts[parent] : firsts[parent + 1]]:
            steps[child] = max(steps[child], steps[parent] + lag)
            waiting[child] -= 1
            if not waiting[child]:
                ready.append(child)
    return np.where(waiting, -1, steps)
