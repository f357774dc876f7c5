"""A relation, bound to some of its rows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from jgibbs._core.by_value import Fixed
from jgibbs._derive.parts import Shape
from jgibbs._languages.bugs.graph.binder import Binder, Scope
from jgibbs._languages.bugs.graph.functions import FUNCTIONS
from jgibbs._languages.bugs.graph.indexing import Selection, selection
from jgibbs._languages.bugs.graph.nodes import Known, Node, Read, Uneven, applied, reads_of, require_even
from jgibbs._languages.bugs.graph.parameters import bound_parameters, length_of_value, require_rising_cuts
from jgibbs._languages.bugs.graph.rows import Rows
from jgibbs._languages.bugs.graph.variables import Variable, dropped, in_words
from jgibbs._languages.bugs.laws import LAWS, OBSERVABLE
from jgibbs._languages.bugs.laws.base import Law
from jgibbs._languages.bugs.laws.multivariate import Dirichlet, Multinomial
from jgibbs._languages.bugs.limits import MOST_LENGTHS
from jgibbs._languages.bugs.source import BugsError, nearest
from jgibbs._languages.bugs.syntax import Name, Relation

Result = TypeVar("Result")
_NOT_HERE = ("dsample", "dbetabin", "dnormmix", "dmstate", "dscaled.wishart", "dordered.logit", "dordered.probit")


@dataclass(frozen=True, eq=False)
class Statement:
    scope: Scope
    relation: Relation
    rows: Rows
    variable: Variable
    positions: np.ndarray  # that it defines, with the rows' axes and then a value's. Padding is -1
    law: type[Law] | None
    operands: tuple[Node, ...]  # the law's parameters; or the value, and then an observable function's arguments
    limits: tuple[Node | None, Node | None] = (None, None)  # of a truncation
    zeros: np.ndarray | None = None  # the positions that a Dirichlet leaves out

    @property
    def value_shape(self) -> Shape:
        return self.positions.shape[len(self.rows.shape) :]

    @cached_property
    def reads(self) -> tuple[Read, ...]:
        return reads_of([*self.operands, *filter(None, self.limits)])

    @property
    def distribution(self) -> str:
        return self.relation.value.name if self.relation.is_stochastic else ""  # type: ignore[union-attr]

    def error(self, problem: str) -> BugsError:
        return self.relation.target.place.error(problem)

    def by_row(self, is_true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, whether something holds of any of its elements, and of all. It is given for the variable's."""
        positions = self.positions.reshape(*self.rows.shape, -1)
        return (is_true[positions] & (positions >= 0)).any(-1), (is_true[positions] | (positions < 0)).all(-1)

    def at(self, numbers: np.ndarray) -> "Statement":
        """Bound afresh, and so with all that has become known."""
        return statement_of(self.scope, self.relation, self.rows.at(numbers))

    def where(self, is_chosen: np.ndarray) -> "Statement":
        return self if np.all(is_chosen) else self.at(self.rows.where(is_chosen))


def evenly(function: Callable[[Rows], Result], rows: Rows, relation: Relation) -> Iterator[Result]:
    """For all the rows at once, or else for each set of them that agree in their shapes."""
    try:
        yield function(rows)
    except Uneven as uneven:
        keys = np.broadcast_to(uneven.keys, rows.shape + uneven.keys.shape[-1:]).reshape(rows.size, -1)
        distinct, groups = np.unique(keys, axis=0, return_inverse=True)
        if len(distinct) > MOST_LENGTHS:
            raise relation.target.place.error(
                f"The vectors here have {len(distinct):,} different shapes, and the limit is {MOST_LENGTHS}. Give "
                f"them one length, or write the relation element by element."
            ) from None
        for group in range(len(distinct)):
            yield from evenly(function, rows.at(rows.where(groups.reshape(rows.shape) == group)), relation)


def law_of(call: Any) -> type[Law] | None:
    """None for an observable function."""
    if call.name in LAWS or call.name in OBSERVABLE:
        return LAWS.get(call.name)
    if call.name in _NOT_HERE:
        remedy = " Write its log density with the zeros trick."
    else:
        remedy = " Write <- before a function." if call.name in FUNCTIONS else nearest(call.name, [*LAWS, *OBSERVABLE])
    raise call.place.error(f"There is no distribution `{call.name}` here.{remedy}")


def target_indices(bind: Binder, target: Name) -> list[Any]:
    return [index and bind.fixed(index, "An index on the left") for index in target.indices or ()]


def target_of(bind: Binder, target: Name, shape: Shape) -> Selection:
    """Its table has all the rows, and -1 for padding."""
    table, own, lengths = selection(target, target_indices(bind, target), bind.rows, shape)
    table = table if lengths is None else np.where(np.arange(own[0]) < lengths[..., None], table, -1)
    return Selection(np.broadcast_to(table, bind.rows.shape + own), own, lengths)


def right_side(bind: Binder, relation: Relation) -> tuple[type[Law] | None, list[Node], Shape, np.ndarray | None]:
    """The law and the operands; and the value's shape and lengths."""
    call: Any = relation.value
    if relation.is_stochastic and (law := law_of(call)):
        given = list(map(bind, call.arguments))
        parameters = bound_parameters(law, call, given, bind.rows, is_checked=True)
        shape = (length_of_value(parameters),) * law.ndim
        return law, parameters, shape, given[0].lengths if law is Multinomial else None
    value = bind(call)
    arguments = list(map(bind, call.arguments)) if relation.is_stochastic else []
    require_even([value, *arguments] if relation.is_stochastic and call.name != "sum" else [])
    if arguments and call.name == "dinterval":
        require_rising_cuts(call, arguments[1], bind.rows)
    return None, [value, *arguments], value.shape, value.lengths


def statement_of(scope: Scope, relation: Relation, rows: Rows) -> Statement:
    bind, variable = Binder(scope, rows), scope.variable(relation.target)
    target = target_of(bind, relation.target, variable.shape)
    law, operands, shape, lengths = right_side(bind, relation)
    if target.shape != dropped(shape) or not np.all(target.lengths == lengths):
        if uneven := [x for x in (target.lengths, lengths) if x is not None]:
            raise Uneven(np.stack(np.broadcast_arrays(*uneven), -1))
        raise relation.target.place.error(
            f"The left side is {in_words(target.shape)}, and the right side {in_words(dropped(shape))}. "
            f"{'Check the indices' if shape else 'Put the relation in a loop over the elements'}."
        )
    positions = target.table.reshape(rows.shape + shape)
    found = Statement(scope, relation, rows, variable, positions, law, tuple(operands))
    found = replace(found, limits=_limits(bind, found)) if relation.truncation else found
    return _without_zeros(found) if law is Dirichlet else found


def _limits(bind: Binder, statement: Statement) -> tuple[Node | None, Node | None]:
    written: Any = statement.relation.truncation
    if not statement.law or statement.law.ndim:
        raise written.place.error(f"`{statement.distribution}` cannot be truncated. Bound its elements with dinterval.")
    if written.letter == "C" or (written.letter == "I" and not all(isinstance(x, Known) for x in statement.operands)):
        raise written.place.error(
            f"WinBUGS reads {written.letter}(,) here as censoring, which is not truncation. For truncation, write "
            f"T(,). For censoring, leave the value NA, and observe `is.above ~ dinterval(value, limit)`."
        )
    lower, upper = ends = tuple(end and bind(end) for end in (written.lower, written.upper))
    if wide := [end for end in ends if end and end.shape]:
        raise written.place.error(f"Each limit must be one number; here one is {in_words(wide[0].shape)}.")
    return lower, upper


def _without_zeros(statement: Statement) -> Statement:
    (weights,) = statement.operands
    if not isinstance(weights, Known) or (is_free := weights.value > 0).all():
        return statement
    first = is_free.reshape(-1, *weights.shape)[0]
    if (is_free != first).any():
        raise Uneven(is_free)
    rest = applied(Fixed(_columns, tuple(first)), [weights], (int(first.sum()),), is_plain=True)
    positions = statement.positions
    return replace(statement, positions=positions[..., first], zeros=positions[..., ~first], operands=(rest,))


def _columns(are_kept: tuple[bool, ...], x: np.ndarray) -> np.ndarray:
    return x[..., list(are_kept)]


def in_order_of_indices(statement: Statement) -> Statement:
    """With the loops' axes in the order of the variable's, so that reading it needs no transposition."""
    rows, first = statement.rows, statement.positions.reshape(*statement.rows.shape, -1)[..., 0]
    strides = [abs(int(np.diff(first, axis=axis).flat[0])) if n > 1 else math.inf for axis, n in enumerate(rows.shape)]
    order = sorted(range(len(strides)), key=lambda axis: -strides[axis])
    return statement if order == sorted(order) else statement.at(rows.numbers.transpose(order))
