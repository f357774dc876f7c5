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
    known = _after([step for step in graph.steps if varying.isdisjoint(step.outputs)], known)

    def at(point: Array, wants_extras: Array) -> tuple[Array, Any]:
        values = _after(graph.only([result]).steps, known | {argument: point})

        def computed() -> Any:
            more = _after(graph.only(extras).steps, values)
            return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(more[number]) for number in extras])

        return jnp.asarray(values[result]), lax.cond(
            wants_extras, computed, lambda: jax.tree.map(jnp.zeros_like, shapes)
        )

    return at


def _after(steps: Iterable[Step], known: dict[int, Any]) -> dict[int, Any]:
    values = dict(known)
    for step in steps:
        if any(number not in values for number in step.outputs):
            values.update(zip(step.outputs, step.bind(*(values[number] for number in step.inputs)), strict=True))
    return values
