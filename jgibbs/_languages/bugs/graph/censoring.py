"""An observed `dinterval` or `dround` of an unknown element says which interval that lies in.

If nothing else that is observed depends on the element, the interval's probability is all that counts. Otherwise a
known interval bounds the element. Any other such observation stays a plain constraint.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jgibbs._core.by_value import Fixed
from jgibbs._languages.bugs.graph.nodes import Known, Node, Read, applied, known, reads_of, reshaped, snapped
from jgibbs._languages.bugs.graph.statements import Statement
from jgibbs._languages.bugs.laws.continuous import Flat


class Interval(NamedTuple):
    """None for an end that is open in all rows."""

    above: Node | None
    up_to: Node | None
    cuts: Node | None = None  # of `dinterval`, which must rise

    @property
    def reads(self) -> tuple[Read, ...]:
        return reads_of(list(filter(None, self)))


class _Subjects(NamedTuple):
    rows: np.ndarray  # for each element of the variable, the row that observes it, or -1
    are_summed: np.ndarray


class Censoring:
    def __init__(
        self, statements: Sequence[Statement], observed: Sequence[np.ndarray], informative: Sequence[np.ndarray]
    ) -> None:
        self._observers = {
            statement: is_observed
            for statement, is_observed in zip(statements, observed, strict=True)
            if statement.distribution in ("dinterval", "dround") and isinstance(statement.operands[1], Read)
            if is_observed.any() and not statement.value_shape
        }
        self._statements, self._informative = statements, informative
        self._subjects = {observer: self._subjects_of(observer) for observer in self._observers}

    def _subjects_of(self, observer: Statement) -> _Subjects:
        subject: Any = observer.operands[1]
        variable, is_observed = subject.variable, self._observers[observer]
        times, is_read = np.zeros(variable.size, int), np.zeros(variable.size, bool)
        is_random, is_proper = np.zeros_like(is_read), np.zeros_like(is_read)
        for statement, is_informative in zip(self._statements, self._informative, strict=True):
            law, reads = statement.law, statement.reads
            if statement.variable is variable and law and not law.ndim:
                is_random[statement.positions] = law.kind != "discrete" or observer.distribution == "dinterval"
                is_proper[statement.positions] = law is not Flat
            if statement in self._observers and (own := statement.operands[1]).variable is variable:  # type: ignore[attr-defined]
                np.add.at(times, np.broadcast_to(own.table, statement.rows.shape)[self._observers[statement]], 1)  # type: ignore[attr-defined]
                is_read[_read_by(own, is_informative & ~self._observers[statement])] = True  # type: ignore[arg-type]
                reads = reads_of(statement.operands[2:])
            for read in (read for read in reads if read.variable is variable):
                is_read[_read_by(read, is_informative)] = True
        rows = np.full(variable.size, -1)
        rows[np.broadcast_to(subject.table, observer.rows.shape)[is_observed]] = observer.rows.numbers[is_observed]
        are_summed = is_proper & ~is_read
        is_usable = (
            is_random & ~variable.is_known & (times == 1) & (are_summed | isinstance(observer.operands[2], Known))
        )
        return _Subjects(np.where(is_usable, rows, -1), are_summed)

    def used_rows(self, statement: Statement) -> np.ndarray:
        """Those whose observations have become intervals."""
        rows = self._subjects[statement].rows if statement in self._subjects else np.zeros(0)
        return np.isin(statement.rows.numbers, rows)

    def subjects_in(self, statement: Statement) -> Iterator[tuple[np.ndarray, Interval, bool]]:
        """Sets of its rows, each with their intervals, and whether those are all that counts of them."""
        for observer, subjects in self._subjects.items():
            if observer.operands[1].variable is not statement.variable or statement.value_shape:  # type: ignore[attr-defined]
                continue
            rows = subjects.rows[statement.positions]
            for is_summed in (True, False):
                if (is_chosen := (rows >= 0) & (subjects.are_summed[statement.positions] == is_summed)).any():
                    own = statement.rows.picked(np.asarray(rows), statement.rows.where(is_chosen))
                    yield is_chosen, _interval(observer.at(np.asarray(own))), is_summed


def _read_by(read: Read, is_reader: np.ndarray) -> np.ndarray:
    shared = tuple(axis for axis, length in enumerate(read.batch) if length == 1)
    return read.table[np.asarray(is_reader).any(shared, keepdims=True)]


def _interval(observer: Statement) -> Interval:
    seen, limit = observer.variable.values[observer.positions], observer.operands[2]
    if observer.distribution == "dround":
        scaled = snapped(seen * 10**limit.value) if isinstance(limit, Known) else np.zeros(seen.shape)
        if (is_wrong := scaled % 1 != 0).any():
            raise observer.error(
                f"{observer.variable.label(observer.positions[is_wrong][0])} is {seen[is_wrong][0]:.12g} in the data, "
                f"which has more digits than `dround` keeps here. Round it, or keep more."
            )
        return Interval(*(applied(Fixed(_beside, side), [known(seen, 0), limit], ()) for side in (-0.5, 0.5)))
    cuts = reshaped(limit, limit.shape or (1,))
    if (is_wrong := ~np.isin(seen, np.arange(cuts.shape[0] + 1))).any():
        raise observer.error(
            f"{observer.variable.label(observer.positions[is_wrong][0])} is {seen[is_wrong][0]:.12g} in the data, but "
            f"`dinterval` here gives a whole number from 0 to {cuts.shape[0]}. Count the intervals from 0."
        )
    above = applied(Fixed(_cut, -np.inf), [known(seen - 1, 0), cuts], ()) if seen.any() else None
    up_to = applied(Fixed(_cut, np.inf), [known(seen, 0), cuts], ()) if (seen < cuts.shape[0]).any() else None
    return Interval(above, up_to, cuts if cuts.shape[0] > 1 else None)


def _beside(side: float, x: Any, digits: Any) -> Any:
    return x + side * 10.0**-digits


def _cut(beyond: float, place: Any, cuts: Any) -> Any:
    own = jnp.where(place[..., None] == np.arange(cuts.shape[-1]), cuts, 0).sum(-1)
    return jnp.where((place < 0) | (place >= cuts.shape[-1]), beyond, own)
