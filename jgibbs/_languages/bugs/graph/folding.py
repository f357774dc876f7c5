"""Working out the elements that follow from the data, each after those that it reads."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jgibbs._languages.bugs.graph.ancestry import Ancestry, steps_of
from jgibbs._languages.bugs.graph.nodes import Known
from jgibbs._languages.bugs.graph.statements import Statement
from jgibbs._languages.bugs.laws.bounded import Bounded
from jgibbs.dist._base import is_invalid


def fold(statements: Sequence[Statement], keys: Iterator[Any]) -> None:
    """A stochastic statement, which only a data block hands in, is drawn with the next of the keys."""
    ancestry = Ancestry(statements)
    is_held = ancestry.joined(_reads_unknowns(statement, ancestry) for statement in statements)
    if is_held.all():
        return
    steps = ancestry.split(steps_of(ancestry.count, *ancestry.edges(), is_held=is_held))
    batches = []
    for statement, own in zip(statements, steps, strict=True):
        order = np.argsort(own, axis=None, kind="stable")
        values, starts = np.unique(own.ravel()[order], return_index=True)
        batches += [(step, statement, rows) for step, rows in zip(values, np.split(order, starts[1:]), strict=True)]
    for step, statement, rows in sorted(batches, key=lambda batch: batch[0]):
        if step >= 0:
            _learn(statement if _is_ready(statement) and len(rows) == statement.rows.size else statement.at(rows), keys)


def _reads_unknowns(statement: Statement, ancestry: Ancestry) -> np.ndarray:
    """For each row, whether it reads any that none of the statements defines."""
    found = np.zeros(statement.rows.ones, bool)
    for read in statement.reads:
        is_unknown = ~read.variable.is_known[read.table].reshape(*read.batch, -1)
        found = found | (is_unknown & (ancestry.owners(read) < 0)).any(-1)
    return found


def _is_ready(statement: Statement) -> bool:
    return all(isinstance(node, Known) for node in (*statement.operands, *filter(None, statement.limits)))


def _learn(statement: Statement, keys: Iterator[Any]) -> None:
    if not _is_ready(statement):  # an index has become known, and picks something that is not
        return
    values: Any = [node and node.value for node in (*statement.limits, *statement.operands)]  # type: ignore[attr-defined]
    found = values[2]
    if statement.law:
        drawn = Bounded(statement.law(*values[2:]), *values[:2]).draw(next(keys), statement.positions.shape)
        found = np.where(is_invalid(drawn), np.nan, drawn)
    statement.variable.learn(statement.positions, found)
