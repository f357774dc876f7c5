"""Steps that depend on the data alone, such as centring a covariate, are done once and become constants."""

from dataclasses import replace

import numpy as np

from jgibbs._core.graph import Graph, Step, is_key
from jgibbs._derive.graphs.known import known_values
from jgibbs._derive.program import Program

_MOST_GROWTH = 16  # room for a design matrix that is made from one covariate, but not for a table of all pairs


def with_data_steps_done(program: Program) -> Program:
    graph, given = program.graph, program.given
    data_behind = _data_behind(graph, frozenset(given))
    steps = [step for step in graph.steps if not _is_worth_storing(graph, step, data_behind)]
    remaining = replace(graph, steps=steps).only(graph.outputs)
    stored = [number for number, data in data_behind.items() if data and number in remaining.used]
    computed = {number for step in remaining.steps for number in step.outputs}
    stored = [number for number in stored if number not in computed]

    values = known_values(graph.only(stored), given)
    constants = tuple(np.asarray(values[number], order="C") for number in stored)
    sites = graph.inputs[len(given) :]
    return replace(program, graph=replace(remaining, inputs=(*stored, *sites)), constants=constants)


def _data_behind(graph: Graph, data: frozenset[int]) -> dict[int, frozenset[int]]:
    """For each value that depends on no site, the constants that it does depend on."""
    behind = {number: frozenset([number]) for number in sorted(data)} | dict.fromkeys(graph.literals, frozenset[int]())
    for step in graph.steps:
        if all(number in behind for number in step.inputs):
            behind |= dict.fromkeys(step.outputs, frozenset[int]().union(*(behind[number] for number in step.inputs)))
    return behind


def _is_worth_storing(graph: Graph, step: Step, data_behind: dict[int, frozenset[int]]) -> bool:
    """What comes from no data, such as a fixed index, stays in the code, where the compiler can use it."""
    data, results = data_behind.get(step.outputs[0]), [graph.types[number] for number in step.outputs]
    if not data or any(map(is_key, results)):
        return False
    size = sum(result.size for result in results)
    if step.name == "broadcast_in_dim" and size > graph.types[step.inputs[0]].size:
        return False
    return size <= _MOST_GROWTH * sum(graph.types[number].size for number in data)
