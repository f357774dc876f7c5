"""Going through a graph's steps in NumPy. A step takes microseconds so, and milliseconds to compile.

A step with no rule here is left to JAX, which compiles it. So is a loop that is too long to be interpreted.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np

from jgibbs._core.by_value import Fixed
from jgibbs._core.graph import Graph, ScanParts, Step, graphs_in, is_key, nested
from jgibbs._core.host.rules import RULES

_LONGEST_LOOP = 20_000  # steps in all


def on_host(function: Callable[..., Any], *arguments: Any, is_wide: bool = True) -> Any:
    """`function(*arguments)` in 64 bits, or else 32, as NumPy arrays. An equal function is traced only once."""
    return _call(_traced, function, arguments, is_wide)


def once_on_host(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
    """The same for each of several arguments of one form. The trace is not kept, and nor is what the function holds."""
    traced = cache(_traced.__wrapped__)
    return [_call(traced, function, (argument,), True) for argument in arguments]


def trace_for_host(function: Callable[..., Any], *arguments: Any) -> Graph:
    """What `on_host` will go through for arguments like these."""
    return _graph_for(_traced, function, arguments, True)[0]


def steps_taken(graph: Graph) -> int:
    return sum(1 + step.params.get("length", 1) * sum(map(steps_taken, graphs_in(step))) for step in graph.steps)


def _graph_for(
    traced: Any, function: Callable[..., Any], arguments: Any, is_wide: bool
) -> tuple[Graph, Any, list[Any]]:
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [leaf if isinstance(leaf, jax.Array) and is_key(leaf) else np.asarray(leaf) for leaf in leaves]
    graph, results = traced(function, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves), is_wide)
    return graph, results, leaves


def _call(traced: Any, function: Callable[..., Any], arguments: Any, is_wide: bool) -> Any:
    graph, results, leaves = _graph_for(traced, function, arguments, is_wide)
    return jax.tree.unflatten(results, interpret(graph, leaves))


@lru_cache(maxsize=512)
def _traced(
    function: Callable[..., Any], tree: Any, types: Sequence[tuple[Any, Any]], is_wide: bool
) -> tuple[Graph, Any]:
    arguments = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in types])
    with jax.enable_x64(is_wide), jax.core.eval_context():
        closed, results = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    return Graph.of(closed), jax.tree.structure(results)


def interpret(graph: Graph, arguments: Sequence[Any]) -> list[Any]:
    with np.errstate(all="ignore"):
        return _run(graph, arguments)


def _run(graph: Graph, arguments: Sequence[Any]) -> list[Any]:
    return graph.run(arguments, partial(apply, graph))


def apply(graph: Graph, step: Step, operands: list[Any]) -> list[Any]:
    types = [graph.types[number] for number in step.outputs]
    results = _by_rule(step, operands) if not any(map(is_key, (*operands, *types))) else None
    if results is None:
        with jax.enable_x64(True), jax.core.eval_context():
            results = step.bind(*operands)
    return [x if is_key(wanted) else np.asarray(x, wanted.dtype) for x, wanted in zip(results, types, strict=True)]


def _by_rule(step: Step, operands: list[Any]) -> Any:
    if step.name in _CONTROL_FLOW:
        return _CONTROL_FLOW[step.name](step, operands)
    result = RULES[step.name](step.params, *operands) if step.name in RULES else None
    return result if result is None or step.primitive.multiple_results else [result]


def _expanded(step: Step, operands: list[Any]) -> list[Any]:
    """Newer JAX has operations that stand for several others."""
    return on_host(Fixed(_expansion, step.primitive, *step.params.items()), operands)


def _expansion(primitive: Any, *rest: Any) -> list[Any]:
    *params, operands = rest
    return primitive.to_lojax(*operands, **dict(params))


def _scan(step: Step, operands: list[Any]) -> list[Any] | None:
    body, length = nested(step.params["jaxpr"]), step.params["length"]
    if not 0 < length * (len(body.steps) + 1) <= _LONGEST_LOOP:
        return None
    parts = ScanParts.of(step, [x.ndim for x in operands])
    carry, rows, direction = operands[parts.carried], [], -1 if step.params["reverse"] else 1
    run_body = _prepared(body)
    for index in range(length)[::direction]:
        results = run_body([*operands[parts.fixed], *carry, *(x[index, ...] for x in operands[parts.stacked])])
        carry = results[: parts.count]
        rows.append(results[parts.count :])
    return [*carry, *map(np.stack, zip(*rows[::direction], strict=True))]


def _prepared(graph: Graph) -> Callable[[Sequence[Any]], list[Any]]:
    """`_run`, for many calls. It finds each plain step's rule only once, which is most of the time for small arrays."""

    def rule_for(step: Step) -> tuple[Any, Any]:
        types = [graph.types[number] for number in (*step.inputs, *step.outputs)]
        is_plain = step.name in RULES and not step.primitive.multiple_results and not any(map(is_key, types))
        return partial(RULES[step.name], step.params) if is_plain else None, types[-1].dtype

    steps = [(step, *rule_for(step)) for step in graph.steps]

    def run(arguments: Sequence[Any]) -> list[Any]:
        values = {**graph.literals, **dict(zip(graph.inputs, arguments, strict=True))}
        for step, rule, dtype in steps:
            operands = [values[number] for number in step.inputs]
            if rule and (result := rule(*operands)) is not None:
                values[step.outputs[0]] = np.asarray(result, dtype)
            else:
                values.update(zip(step.outputs, apply(graph, step, operands), strict=True))
        return [values[number] for number in graph.outputs]

    return run


def _while(step: Step, operands: list[Any]) -> list[Any]:
    test, body = nested(step.params["cond_jaxpr"]), nested(step.params["body_jaxpr"])
    first, last = step.params["cond_nconsts"], len(operands) - len(step.outputs)
    carry = operands[last:]
    # Under `vmap` the test has a result for each row, and rows that have finished keep their values.
    while (running := _run(test, [*operands[:first], *carry])[0]).any():
        new = _run(body, [*operands[first:last], *carry])
        carry = [np.where(running.T, x.T, old.T).T for x, old in zip(new, carry, strict=True)]
    return carry


def _cond(step: Step, operands: list[Any]) -> list[Any]:
    branches = step.params["branches"]
    return _run(nested(branches[int(np.clip(operands[0], 0, len(branches) - 1))]), operands[1:])


def _primal(step: Step, operands: list[Any]) -> list[Any]:
    return _run(nested(step.params["jaxpr" if step.name == "jit" else "call_jaxpr"]), operands)


_CONTROL_FLOW = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "jit": _primal,
    "custom_jvp_call": _primal,
    "custom_vjp_call": _primal,
    "call_hi_primitive": _expanded,
}
