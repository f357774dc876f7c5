"""Applying a function to nodes, with JAGS's rules for shapes, and for zeros that meet infinities."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jgibbs._core.by_value import Fixed
from jgibbs._derive.parts import Shape
from jgibbs._languages.bugs.graph import functions, indexing
from jgibbs._languages.bugs.graph.functions import FUNCTIONS, Function
from jgibbs._languages.bugs.graph.nodes import (
    Known,
    Node,
    applied,
    padded,
    require_even,
    row_by_row,
)
from jgibbs._languages.bugs.graph.running import by_running_totals
from jgibbs._languages.bugs.graph.variables import in_words
from jgibbs._languages.bugs.syntax import Call

_STEEP_AT_ZERO = ("log", "sqrt", "^", "pow")


def apply(call: Call, function: Function, operands: Sequence[Node]) -> Node:
    fields = _traits(call.name, function, operands)
    is_steep = call.name in _STEEP_AT_ZERO and not function.is_plain
    if is_steep and operands[0].may_be_zero and not isinstance(operands[0], Known):
        function = function._replace(compute=Fixed(functions.level_at_zero, function.compute))
    if not function.shape:
        shape, lengths = _common_shape(call, operands)
        compute = Fixed(_aligned, function.compute, tuple(len(shape) - len(node.shape) for node in operands))
        _require_room(call, operands, shape)
        return applied(compute, operands, shape, function.is_plain, lengths=lengths, **fields)
    if call.name in ("sum", "prod") and len(operands) == 1:
        fields["shortcut"] = by_running_totals(call.name, operands[0])
    if function.filler is not None and (call.name != "inprod" or _have_equal_lengths(operands)):
        operands = [padded(node, function.filler) for node in operands]
    require_even(operands)
    if (found := function.shape(*(node.shape for node in operands))) is None:
        given = " and ".join(in_words(node.shape) for node in operands)
        raise call.place.error(f"`{call.name}` takes {function.takes}; here it has {given}.")
    _require_room(call, operands, found * 2 if call.name == "rank" else found)  # it compares all pairs
    return row_by_row(function.compute, operands, found, **fields)


def signed_sum(call: Call, terms: Sequence[tuple[Node, bool]]) -> Node:
    """Each comes with whether it is added. The known ones are summed beforehand, and then the smallest first."""
    fixed = [term for term in terms if isinstance(term[0], Known)]
    if 1 < len(fixed) < len(terms):
        terms = [(signed_sum(call, fixed), True), *(term for term in terms if term not in fixed)]
    if not all(isinstance(node, Known) for node, _ in terms):
        terms = sorted(terms, key=lambda term: math.prod(term[0].batch))
    compute = Fixed(functions.signed_sum, tuple(is_added for _, is_added in terms))
    return apply(call, Function(compute, gives="what it takes", is_plain=True), [node for node, _ in terms])


def product(call: Call, factors: Sequence[Node]) -> Node:
    fixed = [node for node in factors if isinstance(node, Known)]
    if 1 < len(fixed) < len(factors):
        factors = [product(call, fixed), *(node for node in factors if node not in fixed)]
    compute = Fixed(functions.product, tuple(_may_cancel_infinity(factor, factors) for factor in factors))
    return apply(call, Function(compute, gives="what it takes", is_plain=True), factors)


def power(call: Call, base: Node, exponent: Node) -> Node:
    if isinstance(base, Known):
        return apply(call, FUNCTIONS["pow"], [base, exponent])
    if not isinstance(exponent, Known) or exponent.value.size > 1:
        return apply(call, FUNCTIONS["pow"] if base.is_discrete else Function(functions.quick_power), [base, exponent])
    number = exponent.value.item()
    return apply(call, Function(Fixed(functions.fixed_power, number), is_plain=number >= 1), [base])


def _traits(name: str, function: Function, operands: Sequence[Node]) -> dict[str, Any]:
    is_whole, divisor = function.gives == "whole numbers", operands[-1]
    divides_by_zero = name == "/" and (divisor.may_be_zero if isinstance(divisor, Known) else divisor.is_discrete)
    is_wild = function.gives == "infinities" or divides_by_zero or any(node.may_be_infinite for node in operands)
    return {
        "name": name,
        "is_discrete": is_whole or (function.gives == "what it takes" and all(node.is_discrete for node in operands)),
        "may_be_infinite": is_wild and not is_whole,
        "may_be_zero": _may_be_zero(name, operands),
    }


def _require_room(call: Call, operands: Sequence[Node], shape: Shape) -> None:
    indexing.require_room(math.prod(np.broadcast_shapes(*(node.batch for node in operands)) + shape), call.place)


def _common_shape(call: Call, operands: Sequence[Node]) -> tuple[Shape, np.ndarray | None]:
    arrays = [node for node in operands if node.shape]
    if not _have_equal_lengths(arrays):
        require_even(arrays)
        raise call.place.error(
            f"`{call.name}` works element by element, and here has "
            f"{' and '.join(in_words(node.shape) for node in arrays)}. Only a single number is repeated to fit."
        )
    return (arrays[0].shape, arrays[0].lengths) if arrays else ((), None)


def _have_equal_lengths(nodes: Sequence[Node]) -> bool:
    return all(node.shape == nodes[0].shape and np.all(node.lengths == nodes[0].lengths) for node in nodes)


def _may_be_zero(name: str, operands: Sequence[Node]) -> bool:
    if name == "+":
        return all(node.may_be_zero or isinstance(node, Known) for node in operands)
    if name in ("*", "/", "-", "^", "pow", "sqrt", "abs", "log", "sum", "prod", "mean", "sd"):
        return any(node.may_be_zero for node in operands)
    return name not in ("exp", "ilogit", "phi", "icloglog", "inverse")


def _may_cancel_infinity(factor: Node, factors: Sequence[Node]) -> bool:
    """A continuous draw keeps the plain product, which the analysis can see through. Other data might hold a 0."""
    may_be_zero = factor.may_be_zero or (isinstance(factor, Known) and not factor.is_written)
    return may_be_zero and any(other.may_be_infinite for other in factors if other is not factor)


def _aligned(function: Callable[..., Any], missing_axes: tuple[int, ...], *arrays: Any) -> Any:
    pairs = zip(arrays, missing_axes, strict=True)
    return function(*(x.reshape(x.shape + (1,) * count) if count and x.ndim else x for x, count in pairs))
