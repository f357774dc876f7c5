"""Following dependence through a jaxpr. An operation that is not known here makes all depend on all, with no form."""

import math
import re
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jgibbs._derive.analysis import dependence as d
from jgibbs._derive.analysis.dependence import Dependence
from jgibbs._derive.program import Program

# Operations that only move elements, and which of their operands they move. The rest are indices.
_MOVES: dict[str, Any] = {
    **dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "rev", "slice"], slice(1)),
    **dict.fromkeys(["split", "unstack", "tile", "gather", "dynamic_slice"], slice(1)),
    **dict.fromkeys(["concatenate", "stack", "pad"], slice(None)),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2.0}
_ELEMENTWISE = re.compile(
    "abs|and|atan2?|cbrt|ceil|clamp|convert_element_type|cosh?|digamma|div|eq|erfc?|erf_inv|exp2?|expm1|floor|ge|gt"
    "|igammac?|is_finite|le|lgamma|log|log1p|logistic|lt|max|min|ne|not|or|pow|rem|round|select_n|sign|sinh?"
    "|stop_gradient|tanh?|xor"
)
_REDUCTIONS = {"reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or", "argmax", "argmin"}


class _Step(NamedTuple):
    """An equation, with the calls around it inlined. Values are known by number."""

    equation: Any  # None: the result of a function with a derivative of its own, which no form may rely on
    inputs: list[int]
    outputs: list[int]


class Structure:
    """Answers how the program's outputs depend on any set of sites."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._steps: list[_Step] = []
        self._avals: list[Any] = []
        self._known: dict[int, Any] = {}  # the values that depend on the data alone
        self._sites = dict(zip(program.sites, (self._new(v.aval) for v in program.jaxpr.invars), strict=True))
        self._outputs = self._inline(program.jaxpr, program.constants, list(self._sites.values()))
        self._cache: dict[tuple[str, ...], list[Dependence | None]] = {}

    def known(self, output: int) -> np.ndarray | None:
        """An output's value, if it depends on no site."""
        value = self._known.get(self._outputs[output])
        return None if value is None else np.asarray(value)

    def on(self, *names: str) -> list[Dependence | None]:
        """For each output, its dependence on these sites, whose elements are numbered one after another."""
        if names not in self._cache:
            ends = np.cumsum([0, *(self._program.sites[name].size for name in names)])
            found: dict[int, Dependence] = {
                self._sites[name]: d.of_site(self._program.sites[name].example.shape, first, ends[-1])
                for name, first in zip(names, ends, strict=False)
            }
            for step in self._steps:
                if any(value in found for value in step.inputs):
                    results = self._apply(step, [found.get(value) for value in step.inputs])
                    found |= {
                        v: r
                        for v, r in zip(step.outputs, results, strict=True)
                        if r and (r.pattern is None or r.pattern.nnz)
                    }
            self._cache[names] = [found.get(value) for value in self._outputs]
        return self._cache[names]

    def _new(self, aval: Any, value: Any = None) -> int:
        self._avals.append(aval)
        if value is not None:
            self._known[len(self._avals) - 1] = value
        return len(self._avals) - 1

    def _inline(self, jaxpr: Any, constants: Any, arguments: list[int]) -> list[int]:
        numbers = {v: self._new(v.aval, value) for v, value in zip(jaxpr.constvars, constants, strict=True)}
        numbers |= dict(zip(jaxpr.invars, arguments, strict=True))

        def number(variable: Any) -> int:
            return self._new(variable.aval, variable.val) if isinstance(variable, Literal) else numbers[variable]

        for equation in jaxpr.eqns:
            name, inputs = equation.primitive.name, [number(variable) for variable in equation.invars]
            inner = equation.params.get("call_jaxpr" if name.startswith("custom_") else "jaxpr")
            if inner is not None and name in ("jit", "pjit", "custom_jvp_call", "custom_vjp_call"):
                outputs = self._inline(getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), inputs)
                if name.startswith("custom_"):
                    results, outputs = outputs, [self._new(self._avals[v], self._known.get(v)) for v in outputs]
                    self._steps += [_Step(None, [old], [new]) for old, new in zip(results, outputs, strict=True)]
            else:
                outputs = [self._new(variable.aval) for variable in equation.outvars]
                self._steps.append(_Step(equation, inputs, outputs))
                if all(value in self._known for value in inputs) and not equation.effects:
                    self._known |= zip(outputs, _run(equation, [self._known[value] for value in inputs]), strict=True)
            numbers |= zip(equation.outvars, outputs, strict=True)
        return [number(variable) for variable in jaxpr.outvars]

    def _apply(self, step: _Step, operands: list[Dependence | None]) -> list[Any]:
        shapes, parts = [self._avals[v].shape for v in step.outputs], [x for x in operands if x]
        if step.equation is None:
            return [parts[0].formless()]
        name, parameters = step.equation.primitive.name, step.equation.params
        known = [self._known.get(value) for value in step.inputs]
        if name in _MOVES and (moved := self._move(step, operands, known)):
            return moved
        if len(shapes) == 1:
            dtypes = [self._avals[value].dtype for value in (step.inputs[0], step.outputs[0])]
            rule = _arithmetic(name, parameters, operands, known, shapes[0], dtypes) or _mixing(
                name, parameters, operands, known, shapes[0], [self._avals[value].shape for value in step.inputs]
            )
            if rule:
                return [rule]
        return [Dependence(shape, None) for shape in shapes]

    def _move(self, step: _Step, operands: list[Dependence | None], known: list[Any]) -> list[Dependence] | None:
        """Run the operation on the elements' own numbers, to see where each goes."""
        moved = range(len(operands))[_MOVES[step.equation.primitive.name]]
        if any(known[i] is None for i in range(len(operands)) if i not in moved):
            return None
        shapes = [self._avals[value].shape for value in step.inputs]
        # Numbers start at 2, clear of any value that an index out of range is filled with.
        firsts = dict(zip(moved, 2 + np.cumsum([0, *(math.prod(shapes[i]) for i in moved)]), strict=False))
        arguments = [firsts[i] + 1.0 * d.positions(shapes[i]) if i in moved else known[i] for i in range(len(operands))]
        if step.equation.params.get("fill_value") is not None and np.any(
            np.asarray(step.equation.params["fill_value"]) >= 2
        ):
            return None
        results = []
        for numbers in (
            np.nan_to_num(np.asarray(x), nan=0).clip(0, 2**62).astype(int) for x in _run(step.equation, arguments)
        ):
            parts = []
            for i in moved:
                rows = numbers - firsts[i]
                if operand := operands[i]:
                    parts.append(d.take(operand, np.where((rows >= 0) & (rows < math.prod(shapes[i])), rows, -1)))
            results.append(d.either(parts, numbers.shape, or_constant=False))
        return results


def _run(equation: Any, arguments: list[Any]) -> list[Any]:
    with jax.core.eval_context():
        result = equation.primitive.bind(*arguments, **equation.params)
    return result if equation.primitive.multiple_results else [result]


def _arithmetic(
    name: str, parameters: Any, operands: list[Any], known: list[Any], shape: d.Shape, dtypes: list[Any]
) -> Any:
    """Operations that work element by element."""
    parts, is_float = [x for x in operands if x], all(np.issubdtype(dtype, np.floating) for dtype in dtypes)
    if name == "select_n" and not operands[0]:
        cases = operands[1:]
        if known[0] is not None:
            which = np.broadcast_to(np.asarray(known[0], int), shape)
            cases = [x and d.take(x, np.where(which == i, d.positions(shape), -1)) for i, x in enumerate(cases)]
        return d.either([x for x in cases if x], shape, or_constant=not all(cases))
    if name in ("copy", "copy_p") or (name == "convert_element_type" and is_float and dtypes[1] == np.float64):
        return parts[0]
    if name in ("add", "add_any", "sub"):
        return replace(d.combine(parts, shape), linear=all(x.linear for x in parts))
    if name in ("mul", "neg"):
        indicator = any(value is not None and np.isin(value, (0, 1)).all() for value in known)
        return d.product(parts, shape, indicator)
    if name == "div" and is_float:
        return d.product([x for x in (operands[0], operands[1] and d.power(operands[1], -1)) if x], shape, False)
    if name == "integer_pow" or name in _POWERS:
        return d.power(parts[0], parameters.get("y", _POWERS.get(name)))
    if name == "pow" and known[1] is not None and len(exponents := np.unique(known[1])) == 1:
        return d.power(d.broadcast(parts[0], shape), float(exponents[0]))
    return d.combine(parts, shape) if _ELEMENTWISE.fullmatch(name) else None


def _mixing(
    name: str, parameters: Any, operands: list[Any], known: list[Any], shape: d.Shape, shapes: list[d.Shape]
) -> Any:
    """Operations in which an element of the result draws on several."""
    x, parts = operands[0], [x for x in operands if x]
    if name == "reduce_sum" or name in _REDUCTIONS:
        total = replace(d.reduce(x, parameters["axes"]), shape=shape)
        return total if name == "reduce_sum" else total.formless()
    if name == "cumsum":
        return d.broadcast(d.reduce(x, [parameters["axis"]]), shape)
    if name in ("cholesky", "triangular_solve"):
        return d.combine([d.reduce(part, [len(shape) - 2, len(shape) - 1]) for part in parts], shape)
    if name == "scatter-add" and not operands[1]:
        return Dependence(shape, None, all(part.linear for part in parts))
    if name == "dot_general":
        sides = [
            _contract(operands[i], known[1 - i], i, parameters["dimension_numbers"], shapes, shape)
            for i in (0, 1)
            if operands[i]
        ]
        return sides[0] if len(sides) == 1 else d.combine(sides, shape)
    if name == "gather":
        return _look_up(x, operands[1], parameters["dimension_numbers"], shape)
    if name == "dynamic_slice":
        return _look_up(x, None, None, shape) if len(parts) == 1 and x else None
    return None


def _contract(x: Dependence, other: Any, side: int, numbers: Any, shapes: list[d.Shape], shape: d.Shape) -> Dependence:
    """A matrix product's dependence through one side. Known zeros in the other cut it."""

    def as_stack(array: np.ndarray, i: int) -> np.ndarray:
        """With the axes (batch, free, summed)."""
        summed, batch = numbers[0][i], numbers[1][i]
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return array.transpose(*batch, *free, *summed).reshape(sizes)

    own = as_stack(d.positions(shapes[side]), side)
    weights = as_stack(np.broadcast_to(True, shapes[1 - side]) if other is None else np.asarray(other) != 0, 1 - side)
    if own.shape[1] * np.count_nonzero(weights) > 20_000_000:
        return Dependence(shape, None, x.linear)
    batch, free, summed = np.nonzero(weights)
    sizes = (own.shape[1], weights.shape[1]) if side == 0 else (weights.shape[1], own.shape[1])
    targets = d.positions((len(own), *sizes))
    return d.merge(x, shape, targets[batch, :, free] if side == 0 else targets[batch, free], own[batch, :, summed])


def _look_up(table: Dependence | None, index: Dependence | None, numbers: Any, shape: d.Shape) -> Dependence:
    """Indexing by something latent, such as a label: any of the table's elements may come up, but one at a time."""
    parts = []
    if table:
        anywhere = d.broadcast(replace(d.reduce(table, range(len(table.shape))), shape=()), shape)
        powers = table.powers and table.powers | {0.0}
        parts.append(
            Dependence(
                shape, anywhere.pattern, table.linear, powers, table.copy, object() if table.one_to_one else None
            )
        )
    if not index:
        return parts[0]
    spread = tuple(1 if axis in numbers.offset_dims else size for axis, size in enumerate(shape))
    return d.combine([*parts, replace(d.reduce(index, [len(index.shape) - 1]), shape=spread)], shape)
