"""Turning the numbers in a graph into inputs, so that the same code with other data is an equal graph."""

from dataclasses import replace
from typing import Any

import numpy as np

from jgibbs._core.graph import Graph, Step, is_key

# Beyond these, a number is a limit of floats that some formula clamps to.
_SMALLEST, _LARGEST = 1e-30, 1e18


def lifted(graph: Graph, scalars: bool = True) -> tuple[Graph, tuple[np.ndarray, ...]]:
    """The graph with its data as its first inputs, and their values. Exponents and fixed indices stay part of it."""
    as_numbers = set(graph.outputs).union(*(_numbers_in(graph, step) for step in graph.steps))
    exponents = {step.inputs[1] for step in graph.steps if step.name == "pow"}
    code = graph.built_in | exponents
    data = {
        number: value
        for number, value in graph.literals.items()
        if _is_data(value, number in as_numbers, number in code or not scalars)
    }
    literals = {number: value for number, value in graph.literals.items() if number not in data}
    return replace(graph, literals=literals, inputs=(*data, *graph.inputs)), tuple(data.values())


def _numbers_in(graph: Graph, step: Step) -> tuple[int, ...]:
    """The operands that are computed with, and do not just pick an element."""
    result = graph.types[step.outputs[0]]
    gives_floats = not is_key(result) and result.dtype.kind == "f"
    return step.inputs if step.name == "name" or (gives_floats and not step.name.startswith("dynamic")) else ()


def _is_data(value: Any, is_number: bool, is_code: bool) -> bool:
    if is_key(value) or value.dtype.kind not in "biuf":
        return False
    if value.ndim or is_code:
        return bool(value.ndim)
    if value.dtype.kind == "f":
        return value == 0 or _SMALLEST < abs(float(value)) < _LARGEST
    return is_number
