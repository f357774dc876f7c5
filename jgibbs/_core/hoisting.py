"""Doing once, before a loop, the part of a function that the loop does not change. XLA leaves much of it inside."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jgibbs._core.graph import Graph, Step


def hoisted(function: Callable[[Array], tuple[Array, Any]], example: Array) -> Callable[..., tuple[Array, Any]]:
    """For a function that gives an array and extras: `(point, wants_extras) -> (array, the extras or else zeros)`."""
    closed, (_, shapes) = jax.make_jaxpr(function, return_shape=True)(example)
    graph = Graph.of(closed, is_open=True)
    (*closed_over, argument), (result, *extras) = graph.inputs, graph.outputs
    varying = {argument}
    for step in graph.steps:
        if not varying.isdisjoint(step.inputs):
            varying.update(step.outputs)
    known = {**graph.literals, **dict(zip(closed_over, closed.consts, strict=True))}
    known = _after([step for step in graph.steps if varying.isdisjoint(step.outputs)], known, {})
    products = {step.outputs: _product(step, known) for step in graph.steps if step.name == "dot_general"}

    def at(point: Array, wants_extras: Array) -> tuple[Array, Any]:
        values = _after(graph.only([result]).steps, known | {argument: point}, products)

        def computed() -> Any:
            more = _after(graph.only(extras).steps, values, products)
            return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(more[number]) for number in extras])

        return jnp.asarray(values[result]), lax.cond(
            wants_extras, computed, lambda: jax.tree.map(jnp.zeros_like, shapes)
        )

    return at


def _product(step: Step, known: dict[int, Any]) -> Callable[..., list[Array]] | None:
    """A product with a known matrix is three times as quick with that on the left, and summed along its rows."""
    summed, batch = step.params["dimension_numbers"]
    sides = [side for side in (0, 1) if step.inputs[side] in known]
    if len(sides) != 1 or batch[0] or len(summed[0]) != 1 or jnp.ndim(known[step.inputs[sides[0]]]) != 2:
        return None
    (side,) = sides
    matrix = jnp.moveaxis(known[step.inputs[side]], summed[side][0], 1)

    def product(*operands: Array) -> list[Array]:
        (result,) = step.bind(matrix, operands[1 - side], dimension_numbers=(((1,), summed[1 - side]), ((), ())))
        return [jnp.moveaxis(result, 0, -1) if side else result]

    return product


def _after(steps: Iterable[Step], known: dict[int, Any], substitutes: dict[Any, Any]) -> dict[int, Any]:
    values = dict(known)
    for step in steps:
        if any(number not in values for number in step.outputs):
            results = (substitutes.get(step.outputs) or step.bind)(*(values[number] for number in step.inputs))
            values.update(zip(step.outputs, results, strict=True))
    return values
