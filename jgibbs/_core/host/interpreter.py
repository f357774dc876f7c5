"""Going through a graph's steps in NumPy. A step takes microseconds so, and milliseconds to compile.

A step with no rule here is left to JAX, which compiles it. So is a loop that is too long to be interpreted.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jgibbs._core.graph import Graph, Step
from jgibbs._core.host import keys
from jgibbs._core.host.routine import Action, Routine, action_of, routine_of
from jgibbs._core.host.rules import RULES, Params

_LONGEST_LOOP = 20_000  # steps in all


class NeedsJax(Exception):
    """A routine from the disk has met a step that NumPy cannot do."""


def interpret(graph: Graph, arguments: Sequence[Any]) -> list[Any]:
    return perform(routine_of(graph), arguments)


def perform(routine: Routine, arguments: Sequence[Any]) -> list[Any]:
    with np.errstate(all="ignore"):
        return list(map(keys.for_jax, _run(routine, list(map(keys.for_numpy, arguments)))))


def apply(graph: Graph, step: Step, operands: list[Any]) -> list[Any]:
    return list(map(keys.for_jax, _results(action_of(graph, step), list(map(keys.for_numpy, operands)))))


def _run(routine: Routine, arguments: Sequence[Any]) -> list[Any]:
    values = routine.literals | dict(zip(routine.inputs, arguments, strict=True))
    for action in routine.actions:
        operands = [values[number] for number in action.inputs]
        rule = None if action.has_several else _RULES.get(action.name)
        # Most steps go this way, and for small arrays the way costs more than the arithmetic.
        if rule and (result := rule(action.params, *operands)) is not None:
            values[action.outputs[0]] = np.asarray(result, action.dtypes[0])
        else:
            values.update(zip(action.outputs, _results(action, operands), strict=True))
        for number in action.spent:  # fresh memory costs NumPy more than the arithmetic
            del values[number]
    return [values[number] for number in routine.outputs]


def _results(action: Action, operands: list[Any]) -> list[Any]:
    found = _RULES[action.name](action.params, *operands) if action.name in _RULES else None
    if found is not None:
        results = found if action.has_several else [found]
    elif action.in_jax:
        with jax.enable_x64(True), jax.core.eval_context():
            results = list(map(keys.for_numpy, action.in_jax(*map(keys.for_jax, operands))))
    else:
        raise NeedsJax
    return [x if dtype is None else np.asarray(x, dtype) for x, dtype in zip(results, action.dtypes, strict=True)]


def _scan(params: Params, *operands: Any) -> list[Any] | None:
    body, length, (first, last) = params["jaxpr"], params["length"], params["carried"]
    if not 0 < length * (len(body.actions) + 1) <= _LONGEST_LOOP:
        return None
    carry, rows, direction = list(operands[first:last]), [], -1 if params["reverse"] else 1
    for index in range(length)[::direction]:
        results = _run(body, [*operands[:first], *carry, *(x[index, ...] for x in operands[last:])])
        carry = results[: len(carry)]
        rows.append(results[len(carry) :])
    return [*carry, *map(np.stack, zip(*rows[::direction], strict=True))]


def _while(params: Params, *operands: Any) -> list[Any]:
    test, body = params["cond_jaxpr"], params["body_jaxpr"]
    first, last = params["cond_nconsts"], len(operands) - len(body.outputs)
    carry = list(operands[last:])
    # Under `vmap` the test has a result for each row, and rows that have finished keep their values.
    while (running := _run(test, [*operands[:first], *carry])[0]).any():
        new = _run(body, [*operands[first:last], *carry])
        carry = [np.where(running.T, x.T, old.T).T for x, old in zip(new, carry, strict=True)]
    return carry


def _cond(params: Params, index: Any, *operands: Any) -> list[Any]:
    return _run(params["branches"][int(np.clip(index, 0, len(params["branches"]) - 1))], operands)


def _primal(params: Params, *operands: Any) -> list[Any]:
    return _run(params["call_jaxpr"], operands)


_RULES = {
    **RULES,
    **keys.RULES,
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "jit": lambda params, *operands: _run(params["jaxpr"], operands),
    "custom_jvp_call": _primal,
    "custom_vjp_call": _primal,
}
