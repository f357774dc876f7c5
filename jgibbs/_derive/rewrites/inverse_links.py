"""An observation whose probability or rate is an inverse link of some predictor gets the family of that link."""

from dataclasses import replace
from typing import Any

import numpy as np

from jgibbs._core.graph import special_function
from jgibbs._derive.families import Bernoulli, Binomial, Poisson, links
from jgibbs._derive.program import Program

# From the outermost operation inwards. A 1 in a name is an operand that must be that number.
_LOGIT = (("logistic",), ("1 div", "1 add", "exp", "neg"))
_PROBIT = (("ndtr",),)
_CLOGLOG = (("1 sub", "exp", "neg", "exp"), ("neg", "expm1", "neg", "exp"))
_LINKS: dict[type, dict[Any, type[links.Linked]]] = {
    Poisson: {(("exp",),): links.PoissonByLog},
    Bernoulli: {_LOGIT: links.BernoulliByLogit, _PROBIT: links.BernoulliByProbit, _CLOGLOG: links.BernoulliByCloglog},
    Binomial: {_LOGIT: links.BinomialByLogit, _PROBIT: links.BinomialByProbit, _CLOGLOG: links.BinomialByCloglog},
}


def with_links(program: Program) -> Program:
    outputs, terms = list(program.graph.outputs), list(program.terms)
    for place, term in enumerate(terms):
        roles = term.family.by_role()
        if type(term.family) not in _LINKS or program.reads([roles["value"], roles.get("size")]):
            continue
        linked = outputs[roles.pop("rate" if isinstance(term.family, Poisson) else "probability")]
        for spellings, family in _LINKS[type(term.family)].items():
            for predictor in {_within(program, linked, spelling) for spelling in spellings} - {None}:
                terms[place] = replace(term, family=family(predictor=len(outputs), **roles))
                outputs.append(predictor)  # type: ignore[arg-type]
    if terms == list(program.terms):
        return program
    return replace(program, graph=replace(program.graph, outputs=tuple(outputs))).with_terms(terms)


def _within(program: Program, number: int, spelling: tuple[str, ...]) -> int | None:
    """The value to which these operations were applied to give this one, if they were."""
    graph = program.graph
    makers = {output: step for step in graph.steps for output in step.outputs}
    numbers = {**graph.literals, **dict(zip(graph.inputs, program.constants, strict=False))}
    for operation in spelling:
        if not (step := makers.get(number)):
            return None
        name = function.__name__ if (function := special_function(step)) else step.name
        operands = list(step.inputs)
        if name == "add" and operands[1] in numbers:
            operands.reverse()
        if len(operands) == 2 and operands[0] in numbers and np.array_equal(numbers[operands[0]], 1):
            name, operands = f"1 {name}", operands[1:]
        if name != operation:
            return None
        (number,) = operands
    return number
