"""Doing once, before a loop, the part of a function that the loop does not change. XLA leaves it inside."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jgibbs._core.graph import Graph, Step


def hoisted(function: Callable[[Array], tuple[Array, Array]], example: Array) -> Callable[..., tuple[Array, Array]]:
    """For a function that gives a height and a gradient: `(point, wants_height) -> (height or 0, gradient)`."""
    closed = jax.make_jaxpr(function)(example)
    graph = Graph.of(closed, is_open=True)
    (*closed_over, point_number), (height_number, gradient_number) = graph.inputs, graph.outputs
    fixed, varying = {**graph.literals, **dict(zip(closed_over, closed.consts, strict=True))}, {point_number}
    for step in graph.steps:
        if not varying.isdisjoint(step.inputs):
            varying.update(step.outputs)
    fixed = _after([step for step in graph.steps if varying.isdisjoint(step.outputs)], fixed)

    def at(point: Array, wants_height: Array) -> tuple[Array, Array]:
        values = _after(graph.only([gradient_number]).steps, fixed | {point_number: point})

        def height() -> Array:
            return jnp.asarray(_after(graph.only([height_number]).steps, values)[height_number], float)

        return lax.cond(wants_height, height, lambda: jnp.zeros(())), jnp.asarray(values[gradient_number])

    return at


def _after(steps: Iterable[Step], known: dict[int, Any]) -> dict[int, Any]:
    values = dict(known)
    for step in steps:
        if any(number not in values for number in step.outputs):
            values.update(zip(step.outputs, step.bind(*(values[number] for number in step.inputs)), strict=True))
    return values
