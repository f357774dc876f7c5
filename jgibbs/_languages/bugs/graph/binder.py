"""Binding an expression to rows. Whatever the data decide is worked out on the way."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from jgibbs._languages.bugs.graph import calls, functions, indexing
from jgibbs._languages.bugs.graph.functions import FUNCTIONS, OF_LAWS, Function
from jgibbs._languages.bugs.graph.nodes import (
    Known,
    Node,
    Uneven,
    as_whole,
    known,
    reads_of,
    require_even,
    reshaped,
    row_by_row,
)
from jgibbs._languages.bugs.graph.parameters import bound_parameters, length_of_value
from jgibbs._languages.bugs.graph.rows import Rows, element
from jgibbs._languages.bugs.graph.variables import Variable, dropped, in_words
from jgibbs._languages.bugs.source import nearest
from jgibbs._languages.bugs.syntax import Call, Expression, Loop, Name, Number

_ELSEWHERE = {
    "cut": "It stops feedback in WinBUGS, which gives no posterior. Fit the two parts in turn.",
    "%%": "Write a - b * trunc(a / b).",
    "%/%": "Write trunc(a / b).",
}


class Scope(Protocol):
    def variable(self, written: Name) -> Variable: ...


class Binder:
    def __init__(self, scope: Scope, rows: Rows) -> None:
        self.scope, self.rows = scope, rows

    def __call__(self, expression: Expression) -> Node:
        if isinstance(expression, Number):
            return self.number(expression.value)
        if isinstance(expression, Name):
            return self._name(expression)
        if special := _SPECIAL.get(expression.name):
            _require_arity(expression, special[1])
            return special[0](self, expression)
        if expression.name in FUNCTIONS:
            _require_arity(expression, FUNCTIONS[expression.name].arity)
            return calls.apply(expression, FUNCTIONS[expression.name], list(map(self, expression.arguments)))
        if expression.name in OF_LAWS:
            return self._of_law(expression)
        remedy = _ELSEWHERE.get(expression.name) or nearest(expression.name, {*FUNCTIONS, *_SPECIAL, *OF_LAWS}).strip()
        raise expression.place.error(f"There is no function `{expression.name}`. {remedy}".strip())

    def number(self, value: float) -> Known:
        return known(np.full(self.rows.ones, value), 0, is_written=True)

    def indices(self, written: Name) -> list[Node | None]:
        return [as_whole(self(index)) if index else None for index in written.indices or ()]

    def fixed(self, expression: Expression, what: str) -> Known:
        if isinstance(node := self(expression), Known):
            return as_whole(node)
        source = next(read for read in reads_of([node]) if not read.variable.is_known[read.table].all())
        label = source.variable.label(source.table[~source.variable.is_known[source.table]][0])
        raise source.written.place.error(
            f"{what} must follow from the data, and {label} does not. Give it a value in the data. Or let the "
            f"largest possible value serve, and switch the surplus off with step()."
        )

    def within(self, loop: Loop) -> Rows:
        """The rows inside a further loop."""
        rows, over, what = self.rows, loop.over, "A loop's bounds"
        if isinstance(over, Call) and over.name == ":":
            first, counts = self._ends(over, what)
            indexing.require_room(np.broadcast_to(counts, rows.shape).sum(dtype=float), over.place)
            if (counts == counts.max()).all():
                return rows.crossed(loop.counter, first[..., None] + np.arange(counts.max()))
            inner, outer, repeat = rows.repeated(counts.astype(int))
            return replace(inner, counters=inner.counters | {loop.counter: rows.picked(first, outer) + repeat})
        vector = self.fixed(over, what)
        if len(vector.shape) > 1:
            raise over.place.error(f"A loop goes over a vector, such as 1:n; this is {in_words(vector.shape)}.")
        indexing.require_room(rows.size * math.prod(vector.shape), over.place)
        if vector.lengths is None:
            return rows.crossed(loop.counter, vector.value.reshape(*vector.batch, -1))
        inner, outer, repeat = rows.repeated(vector.lengths)
        values = np.broadcast_to(vector.value, rows.shape + vector.shape).reshape(rows.size, -1)[outer, repeat]
        return replace(inner, counters=inner.counters | {loop.counter: values})

    def _name(self, written: Name) -> Node:
        if written.name not in self.rows.counters:
            return indexing.read(written, self.indices(written), self.rows, self.scope.variable(written))
        if written.indices is not None:
            raise written.place.error(f"`{written.name}` is a loop's counter here, and takes no index. Rename one.")
        return known(self.rows.counters[written.name], 0)

    def _ends(self, call: Call, what: str) -> tuple[np.ndarray, np.ndarray]:
        """A range's first number, and how many it has."""
        first, last = ends = [self.fixed(argument, what) for argument in call.arguments]
        for end, text in zip(ends, call.arguments, strict=True):
            if end.shape:
                raise text.place.error(f"Each end of a range must be one number; this is {in_words(end.shape)}.")
            if (is_wrong := end.value % 1 != 0).any():
                where, when = self.rows.first(is_wrong)
                value = element(end.value, where)
                raise text.place.error(f"This end of the range is {value:.12g}{when}. Make it whole, as with round().")
        return first.value, np.maximum(last.value - first.value + 1, 0)

    def _range(self, call: Call) -> Node:
        first, counts = self._ends(call, "A range")
        if not counts.all():
            raise call.place.error(
                f"This range is empty{self.rows.first(counts == 0)[1]}, and only a loop may have an empty one. Give "
                f"that case a relation of its own."
            )
        indexing.require_room(counts.max() * (first + counts).size, call.place)
        lengths = None if (counts == counts.max()).all() else counts.astype(int)
        steps = (
            np.arange(counts.max()) if lengths is None else np.minimum(np.arange(counts.max()), counts[..., None] - 1)
        )
        values = first[..., None] + steps
        return known(values, 1, lengths=lengths) if counts.max() > 1 else known(first, 0)

    def _sum(self, call: Call) -> Node:
        signs = [not (isinstance(term, Call) and term.name == "-") for term in call.arguments]
        terms = [self(x if is_added else x.parts[0]) for x, is_added in zip(call.arguments, signs, strict=True)]
        return calls.signed_sum(call, list(zip(terms, signs, strict=True)))

    def _product(self, call: Call) -> Node:
        return calls.product(call, list(map(self, call.arguments)))

    def _power(self, call: Call) -> Node:
        return calls.power(call, *map(self, call.arguments))

    def _count(self, node: Node) -> Known:
        return self.number(math.prod(node.shape)) if node.lengths is None else known(node.lengths, 0)

    def _mean_of(self, call: Call, node: Node, less: int = 0) -> Node:
        total, count = calls.apply(call, FUNCTIONS["sum"], [node]), self._count(node)
        return calls.apply(call, FUNCTIONS["/"], [total, known(count.value - less, 0)])

    def _mean(self, call: Call) -> Node:
        return self._mean_of(call, self(call.arguments[0]))

    def _sd(self, call: Call) -> Node:
        node = self(call.arguments[0])
        squares = calls.apply(call, _SQUARED_DIFFERENCE, [node, self._mean_of(call, node)])
        return calls.apply(call, FUNCTIONS["sqrt"], [self._mean_of(call, squares, less=1)])

    def _length(self, call: Call) -> Node:
        return self._count(self(call.arguments[0]))

    def _dim(self, call: Call) -> Node:
        (argument,) = call.arguments
        node = self(argument)
        require_even([node])
        is_whole = isinstance(argument, Name) and argument.indices is None and argument.name not in self.rows.counters
        shape = (self.scope.variable(argument).shape if is_whole else node.shape) or (1,)  # type: ignore[arg-type]
        return known(np.reshape(shape, self.rows.ones + dropped((len(shape),))), int(len(shape) > 1))

    def _rep(self, call: Call) -> Node:
        node, times = self(call.arguments[0]), self.fixed(call.arguments[1], "The number of repeats")
        require_even([node, times])
        counts, size = times.value.reshape(*times.batch, -1), math.prod(node.shape)
        if (counts != counts.reshape(-1, counts.shape[-1])[0]).any():
            raise Uneven(counts)
        counts = counts.reshape(-1, counts.shape[-1])[0]
        are_counts = indexing.is_index(counts + 1, 2**62).all() and counts.any()
        if len(node.shape) > 1 or len(counts) not in (1, size) or not are_counts:
            raise call.place.error("`rep` takes a vector, and one count for all of it or one for each element.")
        indexing.require_room(counts.sum() * size / len(counts) * math.prod(node.batch), call.place)
        places = np.arange(size)
        order = np.tile(places, int(counts[0])) if len(counts) == 1 else np.repeat(places, counts.astype(int))
        operands = [reshaped(node, (size,)), known(order.reshape(self.rows.ones + order.shape), 1)]
        return row_by_row(_in_order, operands, dropped(order.shape), is_discrete=node.is_discrete)

    def _of_law(self, call: Call) -> Node:
        compute, law = OF_LAWS[call.name]
        if not call.arguments:
            raise call.place.error(f"`{call.name}` takes a value, and then the distribution's parameters.")
        x, *given = map(self, call.arguments)
        parameters = bound_parameters(law, call, given, self.rows, is_checked=False)
        if all(not demand.ndim for demand in law.demands):
            return calls.apply(call, Function(compute, gives="infinities"), [x, *parameters])
        require_even([x, *given])
        shape = (length_of_value(parameters),) * law.ndim
        if x.shape != dropped(shape):
            raise call.place.error(f"`{call.name}` takes {in_words(shape)} first; here it has {in_words(x.shape)}.")
        return row_by_row(compute, [reshaped(x, shape), *parameters], (), may_be_infinite=True)


_ONE, _TWO = range(1, 2), range(2, 3)
_SQUARED_DIFFERENCE = Function(lambda x, y: (x - y) ** 2, is_plain=True)
_SPECIAL: dict[str, tuple[Callable[[Binder, Call], Node], range]] = {
    ":": (Binder._range, _TWO),
    "+": (Binder._sum, functions.ANY_NUMBER),
    "*": (Binder._product, functions.ANY_NUMBER),
    "^": (Binder._power, _TWO),
    "pow": (Binder._power, _TWO),
    "mean": (Binder._mean, _ONE),
    "sd": (Binder._sd, _ONE),
    "length": (Binder._length, _ONE),
    "dim": (Binder._dim, _ONE),
    "rep": (Binder._rep, _TWO),
}


def _require_arity(call: Call, arity: range) -> None:
    if len(call.arguments) not in arity:
        wanted = f"{arity.start} argument{'s' * (arity.start > 1)}{' or more' * (len(arity) > 1)}"
        raise call.place.error(f"`{call.name}` takes {wanted}; here it has {len(call.arguments)}.")


def _in_order(vector: Any, order: Any) -> Any:
    return vector[order.astype(int)]
