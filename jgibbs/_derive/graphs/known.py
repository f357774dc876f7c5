"""The values in a graph that follow from some of its inputs, worked out in NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jgibbs._core.graph import Graph
from jgibbs._core.host.interpreter import apply


def known_values(graph: Graph, given: Mapping[int, Any]) -> dict[int, Any]:
    values = {**graph.literals, **given}
    with np.errstate(all="ignore"):
        for step in graph.steps:
            if all(number in values for number in step.inputs):
                results = apply(graph, step, [values[number] for number in step.inputs])
                values.update(zip(step.outputs, results, strict=True))
    return values
