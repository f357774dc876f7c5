"""Refusing a program whose data make no posterior. Every data set goes through this, so it compiles nothing."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jgibbs._core.by_value import Fixed
from jgibbs._core.host.calling import on_host
from jgibbs._core.kernel import State
from jgibbs._derive import families
from jgibbs._derive.checks.examples import example, extreme_examples, has_no_end
from jgibbs._derive.checks.lookups import first_overrun, looks_up
from jgibbs._derive.parts import Requirement, Term
from jgibbs._derive.program import Program

_EXAMPLES_BEFORE_REFUSING = 12


def validate(program: Program) -> list[State]:
    """Raise if a parameter is invalid, probabilities do not sum to 1, or an index is out of range.

    It returns the points at which it has looked.
    """
    points = [example(program, 0), example(program, 1)]
    _require_valid_parameters(program, points)
    points += extreme_examples(program, points[0])
    for state in points if program.probabilities or looks_up(program.graph) else ():
        if not is_ruled_out(program, state):
            _require_indices_in_range(program, state)
            _require_sums_of_one(program, state)
    return points


def summands_at(program: Program, terms: Sequence[Term], state: State) -> list[np.ndarray]:
    return on_host(Fixed(_summands, program.code, tuple(terms)), state, program.data)


def _summands(program: Program, terms: Sequence[Term], state: State, data: Any) -> list[Array]:
    return [term.summands() for term in program.evaluate(terms, state, data)]


def is_ruled_out(program: Program, state: State) -> bool:
    """A label that its own prior or a factor rules out may index anything."""
    labels = {site.name for site in program.sites if site.kind == "discrete" and not has_no_end(program, site)}
    terms = [term for term in program.terms if term.site in labels or isinstance(term.family, families.Factor)]
    return bool(terms) and any((x == -np.inf).any() for x in summands_at(program, terms, state))


def _require_sums_of_one(program: Program, state: State) -> None:
    for vectors in program.on_host(program.probabilities, state):
        sums = np.sum(vectors.value, -1, dtype=float)
        if (is_wrong := (abs(sums - 1) > 1e-6) & vectors.counts).any():
            raise ValueError(
                f"The probabilities of `{vectors.site}` sum to {np.broadcast_to(sums, is_wrong.shape)[is_wrong][0]:.7g}"
                f", and not to 1. Divide them by their sum, or give `logits`."
            )


def _require_indices_in_range(program: Program, state: State) -> None:
    def results(outputs: list[np.ndarray]) -> list[tuple[str, np.ndarray]]:
        terms, quantities = jax.tree.map(outputs.__getitem__, (program.terms, program.quantities))
        summands = [(term.site, on_host(Term.summands, term)) for term in terms]
        return [pair for pair in summands if pair[0] not in outside] + [(q.name, q.value) for q in quantities]

    # An observation outside its support has a better message coming.
    observed = {observation.site for observation in program.observations}
    supports = [term for term in program.terms if term.site in observed and isinstance(term.family, families.Support)]
    outside = {term.site for term in program.on_host(supports, state) if not np.all(term.family.is_inside)}
    outside -= {term.site for term in supports if term.weight is not None}
    arguments = [*program.constants, *(state[site.name] for site in program.sites)]
    if problem := first_overrun(program.graph, arguments, results):
        raise ValueError(problem)


def _require_valid_parameters(program: Program, points: Sequence[State]) -> None:
    """Latent sites may take a parameter out of range here and there, where the density is then 0.

    So it is refused if it is invalid at every example: all of it, or some element that never changes. Examples are made
    only for as long as there is a doubt.
    """
    doubts = [_Doubt(number, found) for number, found in enumerate(program.on_host(program.requirements, points[0]))]
    further = _further_examples(program, points[1:])
    while doubts := [doubt for doubt in doubts if doubt.remains]:
        if (state := next(further, None)) is None:
            raise doubts[0].error()
        for doubt in doubts:
            doubt.look_at(program.on_host(program.requirements[doubt.number], state))


def _further_examples(program: Program, ready: Sequence[State]) -> Iterator[State]:
    yield from ready
    for seed in range(2, _EXAMPLES_BEFORE_REFUSING):
        yield example(program, seed, central=seed == 2)


class _Doubt:
    """A requirement, as it has fared at the examples so far."""

    def __init__(self, number: int, first: Requirement) -> None:
        self.number, self._first = number, first
        self._is_stuck = first.is_broken
        self._is_hopeless = bool(first.is_broken.size and first.is_broken.all())

    @property
    def remains(self) -> bool:
        return self._is_hopeless or bool(self._is_stuck.any())

    def look_at(self, again: Requirement) -> None:
        is_same = (again.value == self._first.value) | (np.isnan(again.value) & np.isnan(self._first.value))
        self._is_stuck = self._is_stuck & again.is_broken & is_same.all(tuple(range(-again.event_ndim, 0)))
        self._is_hopeless &= bool(again.is_broken.all())

    def error(self) -> ValueError:
        first = self._first
        elements = self._is_stuck if self._is_stuck.any() else first.is_broken
        event_shape = first.value.shape[first.value.ndim - first.event_ndim :]
        shown = np.broadcast_to(first.value, elements.shape + event_shape)[elements][0]
        if np.isnan(shown).any():
            return missing_covariate(first.site)
        return ValueError(
            f"At `{first.site}`, the {first.subject} must {first.demand}; got {shown.tolist()!s:.200}. Correct it, or "
            f"transform the sites that it is made from so that it stays in range."
        )


def missing_covariate(site: str) -> ValueError:
    return ValueError(
        f"The distribution of `{site}` has NaN in its parameters. Drop the rows with missing covariates, or fill "
        f"those in. If a series has gaps that later steps read, impute them with `obs_mask`. If it comes from "
        f"`jnp.take` or the like, an index is out of range: count codes from 0."
    )
