"""What the analysis has taken from the data's values, such as indices and zeros.

It learns of them only by asking here. Its conclusions then hold for any data that give the same answers.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from jgibbs._core.graph import Graph
from jgibbs._derive.graphs.known import known_values
from jgibbs._derive.program import Program

Question: TypeAlias = Callable[[np.ndarray], Any]


def as_it_is(value: np.ndarray) -> np.ndarray:
    return value


def all_finite(value: np.ndarray) -> bool:
    return bool(np.isfinite(value).all())


def nonzero(value: np.ndarray) -> np.ndarray:
    return np.asarray(value != 0)


class KnownValues:
    """Those of a graph's values that follow from the inputs that are `given`."""

    def __init__(self, graph: Graph, given: Mapping[int, Any]) -> None:
        self._values = known_values(graph, given)
        self.answers: dict[tuple[int, Question], Any] = {}

    def ask(self, number: int, question: Question) -> Any:
        """None if the value is not known."""
        if number not in self._values:
            return None
        return self.answers.setdefault((number, question), question(self._values[number]))


class Answers:
    """A record of questions, with no other data."""

    def __init__(self, of_values: dict[Any, Any], of_outputs: dict[Any, Any]) -> None:
        self._of_values, self._of_outputs = of_values, of_outputs

    def hold_for(self, facts: "Facts") -> bool:
        """Of an equal program."""
        return all(
            np.array_equal(ask(*asked), answer)
            for ask, answers in ((facts.values.ask, self._of_values), (facts.ask, self._of_outputs))
            for asked, answer in answers.items()
        )


class Facts:
    def __init__(self, program: Program) -> None:
        self._program = program
        self.values = KnownValues(program.graph, program.given)
        self._answers: dict[tuple[int, Question], Any] = {}

    def ask(self, output: int, question: Question) -> Any:
        """About one of the program's outputs. None if that depends on a site."""
        if self._program.reads(output):
            return None
        if (output, question) not in self._answers:
            self._answers[output, question] = question(self._program.on_host(output))
        return self._answers[output, question]

    def record(self) -> Answers:
        return Answers(dict(self.values.answers), dict(self._answers))
