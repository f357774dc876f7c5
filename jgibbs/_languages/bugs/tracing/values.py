"""The values of nodes, given those of the random pieces. Leading axes of length 1 are left out, as NumPy allows."""

from collections.abc import Mapping
from functools import reduce
from operator import and_
from typing import Any

import jax.numpy as jnp
import numpy as np

from jgibbs._languages.bugs.graph.indexing import is_index
from jgibbs._languages.bugs.graph.nodes import Applied, Chosen, Known, Node, Read
from jgibbs._languages.bugs.graph.pieces import Piece, Role
from jgibbs._languages.bugs.graph.schedule import Schedule
from jgibbs._languages.bugs.graph.variables import Variable
from jgibbs._languages.bugs.laws.bounded import Bounded
from jgibbs._languages.bugs.tracing.recursion import Recursion
from jgibbs._languages.bugs.tracing.taking import assembled, taken

_HIDE_NAN = (
    "step",
    "equals",
    "ifelse",
    "dinterval",
    "rank",
    "order",
    *["==", "!=", "<", "<=", ">", ">=", "!", "&&", "||"],
)
_INVERSE_LINKS = ("exp", "ilogit", "phi", "icloglog")


def trimmed(array: np.ndarray, ndim: int) -> np.ndarray:
    """It keeps its last `ndim` axes."""
    spare = next((axis for axis, length in enumerate(array.shape) if length > 1), array.ndim)
    return array.reshape(array.shape[min(spare, array.ndim - ndim) :])


class Values:
    def __init__(self, schedule: Schedule, random: Mapping[int, Any], only_informative: bool = False) -> None:
        self.schedule, self.arrays = schedule, dict(random)
        self._found: dict[tuple[Node, bool], Any] = {}
        for group in schedule.computed:
            piece = schedule.pieces[group[0]]
            if only_informative and not piece.is_informative:
                continue
            if schedule.is_cycle(group):
                self.arrays |= Recursion(self, group).run()
            else:
                value = self.of(piece.statement.operands[0], piece)
                self.arrays[group[0]] = _broadcast(value, piece.statement.positions.shape)

    def of(self, node: Node, piece: Piece) -> Any:
        if (node, piece.is_informative) not in self._found:
            self._found[node, piece.is_informative] = self._computed(node, piece)
        return self._found[node, piece.is_informative]

    def _computed(self, node: Node, piece: Piece) -> Any:
        if isinstance(node, Known):
            value = trimmed(node.value, len(node.shape))
            return value[()] if node.is_written else value  # a plain float, if it is one number
        if isinstance(node, Read):
            return self.read(node.variable, trimmed(node.table, len(node.shape)))
        assert isinstance(node, Applied)
        if node.shortcut:
            return self.of(node.shortcut, piece)
        return self.applied(node, [self.of(operand, piece) for operand in node.operands], piece)

    def applied(self, node: Applied, operands: list[Any], piece: Piece) -> Any:
        """Outside the density, an index that picks nothing gives NaN, and so does a comparison with NaN."""
        found = node.function(*operands)
        if piece.is_informative or not (isinstance(node, Chosen) or node.name in _HIDE_NAN):
            return found
        if isinstance(node, Chosen):
            is_valid = picks_something(node, operands[1:])
        else:
            pairs = list(zip(operands, node.operands, strict=True))[: 1 if node.name == "ifelse" else None]
            is_valid = reduce(and_, ((x == x).all(tuple(range(-len(own.shape), 0))) for x, own in pairs))
        return jnp.where(is_valid.reshape(is_valid.shape + (1,) * len(node.shape)), found, jnp.nan)

    def read(self, variable: Variable, table: np.ndarray, undefined: float = 1.0) -> Any:
        which, offsets = self.schedule.locations.of(variable, table)
        is_known = variable.is_known[table] & (table >= 0)
        if is_known.any():  # a piece may hold known elements too, and those spare a seam if it is read anyway
            which = np.where(is_known & ~np.isin(which, which[~is_known]), -1, which)
        return assembled(self.arrays, which, offsets, np.where(is_known, variable.values[table], undefined))

    def whole(self, variable: Variable) -> Any:
        return self.read(variable, np.arange(variable.size).reshape(variable.shape), np.nan)

    def parameter(self, node: Node, piece: Piece) -> Any:
        """An inverse link is applied after the elements are picked, so that the density can work with its argument."""
        if isinstance(node, Read):
            which, offsets = self.schedule.locations.of(node.variable, trimmed(node.table, len(node.shape)))
            source = self.schedule.pieces[which.max()]
            link: Any = source.statement.operands[0] if which.min() == which.max() >= 0 else None
            if source.role is Role.COMPUTED and isinstance(link, Applied) and link.name in _INVERSE_LINKS:
                argument = _broadcast(self.of(link.operands[0], source), source.statement.positions.shape)
                return link.function(taken(argument, offsets))
        return self.of(node, piece)

    def law(self, piece: Piece) -> Bounded:
        statement = piece.statement
        assert statement.law
        is_linked = piece.role is Role.OBSERVED and statement.law.kind == "discrete"
        parameters = [(self.parameter if is_linked else self.of)(node, piece) for node in statement.operands]
        ends = (*statement.limits, *(piece.interval[:2] if piece.interval else ()))
        return Bounded(statement.law(*parameters), *(end and self.of(end, piece) for end in ends))


def picks_something(node: Chosen, indices: list[Any]) -> Any:
    """For each row, whether its indices are in range, and lead to elements that are defined."""
    read, found = node.candidates, np.ones((), bool)
    for index, extent in zip(indices, read.shape, strict=False):
        found = found & is_index(index, extent)
    if not (is_defined := trimmed(read.variable.is_defined[read.table], len(read.shape))).all():
        found = found & node.function(is_defined, *indices).all(tuple(range(-len(node.shape), 0)))
    return found


def _broadcast(x: Any, shape: tuple[int, ...]) -> Any:
    if np.shape(x) == shape:
        return x
    return (np if isinstance(x, np.ndarray | np.generic) else jnp).broadcast_to(x, shape)
