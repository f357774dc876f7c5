"""For how many steps a loop remembers what it carries. An array of lags forgets after its length."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jgibbs._core.graph import Graph, Step
from jgibbs._core.host.rules import RULES
from jgibbs._derive.graphs.known import known_values
from jgibbs._derive.graphs.operations import COPIES, ELEMENTWISE, MOVES

_LONGEST = 32
_ARITHMETIC = ("add", "sub", "mul", "neg", "integer_pow", "sqrt", *COPIES)


def steps_remembered(body: Graph, following: Mapping[int, int], carried: Collection[int]) -> int | None:
    """`following` has the next value of each that is `carried`. None if they may never forget."""
    part, known = body.only(following[number] for number in carried), known_values(body, {})
    reached = {number: np.ones(body.types[number].shape, bool) for number in carried}
    for count in range(1, _LONGEST + 1):
        for step in (step for step in part.steps if not reached.keys().isdisjoint(step.inputs)):
            reached.update(zip(step.outputs, _reached(body, step, reached, known), strict=True))
        reached = {number: reached[following[number]] for number in carried if following[number] in reached}
        if not any(x.any() for x in reached.values()):
            return count
    return None


def _reached(body: Graph, step: Step, reached: Mapping[int, Any], known: Mapping[int, Any]) -> list[np.ndarray]:
    """Which elements of its results depend on those of its operands that are marked."""
    marks = [reached.get(number, np.zeros(body.types[number].shape, bool)) for number in step.inputs]
    shapes = [body.types[number].shape for number in step.outputs]
    if step.name in _ARITHMETIC or ELEMENTWISE.fullmatch(step.name):
        return [np.any([np.broadcast_to(x, shapes[0]) for x in marks], 0)]
    if step.name in MOVES:
        moved = range(len(marks))[MOVES[step.name]]
        operands = [marks[place] if place in moved else known.get(number) for place, number in enumerate(step.inputs)]
        if all(x is not None for x in operands) and (found := RULES[step.name](step.params, *operands)) is not None:
            return [np.asarray(x, bool) for x in (found if step.primitive.multiple_results else [found])]
    return [np.full(shape, any(x.any() for x in marks)) for shape in shapes]
