"""Reading formulas for rows out of a graph, backwards from its outputs. What is not understood is `Picked` as it is."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jgibbs._core.graph import Graph, Step, special_function
from jgibbs._core.host.rules import RULES
from jgibbs._derive.graphs.formulas import Applied, Dot, Formula, Known, Picked, compact
from jgibbs._derive.graphs.known import known_values
from jgibbs._derive.graphs.operations import COPIES, ELEMENTWISE, MOVES, POWERS, as_stack

_MOST_STEPS, _MOST_DEPTH = 400, 80  # each step deeper takes five frames of Python's stack
_MOST_ADDENDS = 10_000_000  # in all rows, unless an operand is that large already
# JAX's functions with derivatives of their own. Their steps are tied to one shape, so they are called afresh.
_WITH_DERIVATIVES: dict[str, Callable[..., Array]] = {
    "logaddexp": jnp.logaddexp,
    "logit": special.logit,
    "xlogy": special.xlogy,
    "xlog1py": special.xlog1py,
}


class RowReader:
    """For a graph whose outputs all broadcast to one `shape`, and the values of its inputs that are data."""

    def __init__(self, graph: Graph, given: Mapping[int, Any], shape: tuple[int, ...]) -> None:
        self._graph, self._shape, self._known = graph, shape, known_values(graph, given)
        self._makers = {number: step for step in graph.steps for number in step.outputs}
        self._rows = np.arange(math.prod(shape))[:, None]
        self._read_already: dict[tuple[int, int], tuple[np.ndarray, Formula]] = {}
        self._steps_left, self._depth = _MOST_STEPS, 0
        self._is_in_sum = False  # a table has room for the addends of only one

    def formulas(self) -> list[Formula]:
        """One for each output."""
        return [self._read_broadcast(number, self._shape, self._rows) for number in self._graph.outputs]

    def _read(self, number: int, at: np.ndarray) -> Formula:
        """The formula for a value's elements at these flat positions."""
        if (number, id(at)) not in self._read_already:
            # Keeping `at` keeps its id from being used again.
            self._read_already[number, id(at)] = at, self._read_afresh(number, at)
        return self._read_already[number, id(at)][1]

    def _read_broadcast(self, number: int, shape: tuple[int, ...], at: np.ndarray) -> Formula:
        if self._graph.types[number].shape != shape:
            at = compact(np.broadcast_to(self._positions(number), shape).ravel()[at])
        return self._read(number, at)

    def _positions(self, number: int) -> np.ndarray:
        aval = self._graph.types[number]
        return np.arange(aval.size).reshape(aval.shape)

    def _read_afresh(self, number: int, at: np.ndarray) -> Formula:
        if number in self._known:
            value = np.asarray(self._known[number])
            if not any(value.strides):  # one number, broadcast
                at = np.zeros((1, 1), int)
            return Known(value.ravel()[at], number if value.size == 1 else None)
        step, found = self._makers.get(number), None
        if step and len(step.outputs) == 1 and self._steps_left and self._depth < _MOST_DEPTH:
            self._steps_left -= 1
            self._depth += 1
            found = self._through(step, at)
            self._depth -= 1
        return found or Picked(at, number, self._graph.types[number].shape)

    def _through(self, step: Step, at: np.ndarray) -> "Formula | None":
        result = self._graph.types[step.outputs[0]]
        is_same_type = step.name == "convert_element_type" and self._graph.types[step.inputs[0]].dtype == result.dtype
        if step.name in COPIES or is_same_type or (step.name.startswith("reduce_") and not step.params["axes"]):
            return self._read(step.inputs[0], at)
        if step.name in MOVES:
            return self._through_move(step, at)
        if result.size < len(self._rows):
            return None  # it is cheap as it is
        if function := _elementwise_function(step):
            operands = tuple(self._read_broadcast(number, result.shape, at) for number in step.inputs)
            exponent = step.params["y"] if step.name == "integer_pow" else POWERS.get(step.name)
            if step.name == "pow" and isinstance(operands[1], Known) and operands[1].table.size == 1:
                exponent = operands[1].table.item()
            # In whole numbers, division rounds.
            return Applied(operands, step.name if result.dtype == np.float64 else "", function, exponent)
        is_sum = step.name in ("dot_general", "reduce_sum") and not self._is_in_sum
        return self._through_sum(step, at[:, 0]) if is_sum and result.dtype == np.float64 else None

    def _through_move(self, step: Step, at: np.ndarray) -> "Formula | None":
        """The operation is run on the elements' own positions, to see where each comes from."""
        moved = step.inputs[MOVES[step.name]]
        places = range(len(step.inputs))[MOVES[step.name]]
        firsts = np.cumsum([0, *(self._graph.types[number].size for number in moved)])
        operands = [self._known.get(number) for number in step.inputs]
        for place, number, first in zip(places, moved, firsts, strict=False):
            operands[place] = first + self._positions(number)
        if any(operand is None for operand in operands) or not np.diff(firsts).all():
            return None
        outcome = RULES[step.name](step.params | {"fill_value": -1}, *operands)
        if outcome is None or (sources := compact(np.ravel(outcome)[at])).min() < 0:
            return None
        if len(moved) == 1:
            return self._read(moved[0], sources)
        which = np.searchsorted(firsts, sources, "right") - 1
        cases = [self._read(x, compact(np.where(which == i, sources - firsts[i], 0))) for i, x in enumerate(moved)]
        return Applied((Known(which.astype(np.int32)), *cases), "select_n", partial(_broadcast_first, lax.select_n))

    def _through_sum(self, step: Step, at: np.ndarray) -> "Formula | None":
        is_product = step.name == "dot_general"
        numbers = step.params["dimension_numbers"] if is_product else ((step.params["axes"],), ((),))
        arrays = [self._known[number] if number in self._known else self._positions(number) for number in step.inputs]
        stacks = [as_stack(array, numbers, side) for side, array in enumerate(arrays)]
        width = stacks[0].shape[2]
        if not 0 < len(at) * width <= max(_MOST_ADDENDS, *(stack.size for stack in stacks)):
            return None
        batch, *free = np.unravel_index(at, (len(stacks[0]), *(stack.shape[1] for stack in stacks)))
        sides: list[Formula] = []
        self._is_in_sum = True
        for number, stack, own in zip(step.inputs, stacks, free, strict=True):
            index = compact(np.stack([batch, own], 1), axes=(0,))
            table = stack[index[:, 0], index[:, 1]]
            sides.append(Known(table.astype(float, copy=False)) if number in self._known else self._read(number, table))
        self._is_in_sum = False
        if is_product and not any(isinstance(side, Known) for side in sides):
            sides = [Applied(tuple(sides), "mul", jnp.multiply)]
        if len(sides) == 1:
            sides.append(Known(np.ones((1, width))))
        return Dot(tuple(sorted(sides, key=lambda side: not isinstance(side, Known))))


def _elementwise_function(step: Step) -> Callable[..., Array] | None:
    if step.name == "custom_jvp_call":
        name, _, place = step.params["call_jaxpr"].jaxpr.debug_info.func_src_info.partition(" ")
        return _WITH_DERIVATIVES.get(name) if "jax/_src" in place.replace("\\", "/") else None
    if step.name == "pow":
        return jnp.power  # which leaves a fixed exponent as it is
    if step.name == "mul":
        return partial(_keeping_scalars, lambda *operands: step.bind(*operands)[0])
    if step.name in ("add", "sub", "neg", "integer_pow", *POWERS) or ELEMENTWISE.fullmatch(step.name):
        return partial(_broadcast_first, lambda *operands: step.bind(*operands)[0])
    return special_function(step)


def _keeping_scalars(function: Callable[..., Array], *operands: Any) -> Array:
    """The analysis can then still see that one scale multiplies all the rows."""
    if all(x.size > 1 for x in operands) or all(x.size == 1 for x in operands):
        return _broadcast_first(function, *operands)
    return function(*(x.reshape(()) if x.size == 1 else x for x in operands))


def _broadcast_first(function: Callable[..., Array], *operands: Any) -> Array:
    shape = np.broadcast_shapes(*(x.shape for x in operands))
    return function(*(x if x.shape == shape else jnp.broadcast_to(x, shape) for x in operands))
