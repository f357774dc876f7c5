"""Which of a graph's inputs each of its outputs is computed from. It sees that a `scan` only hands some values on."""

from collections.abc import Sequence
from functools import lru_cache

from jgibbs._core.graph import Graph, ScanParts, Step, nested

Places = frozenset[int]


@lru_cache(maxsize=256)
def inputs_behind(graph: Graph) -> list[Places]:
    """For each output, by their places among the inputs."""
    return _through(graph, [frozenset([place]) for place in range(len(graph.inputs))])


def _through(graph: Graph, given: Sequence[Places]) -> list[Places]:
    behind = dict.fromkeys(graph.literals, Places()) | dict(zip(graph.inputs, given, strict=True))
    for step in graph.steps:
        operands = [behind[number] for number in step.inputs]
        if step.name == "scan":
            results = _through_scan(step, ScanParts.of(step, [graph.types[n].ndim for n in step.inputs]), operands)
        else:
            results = [Places().union(*operands)] * len(step.outputs)
        behind.update(zip(step.outputs, results, strict=True))
    return [behind[number] for number in graph.outputs]


def _through_scan(step: Step, parts: ScanParts, operands: list[Places]) -> list[Places]:
    while True:
        results = _through(nested(step.params["jaxpr"]), operands)
        carried = [before | after for before, after in zip(operands[parts.carried], results, strict=False)]
        if carried == operands[parts.carried]:
            return carried + results[parts.count :]
        operands[parts.carried] = carried
