"""An observed term as rows, for the rewrites that change their number."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jgibbs._core.kernel import State
from jgibbs._derive.graphs.formulas import AtRows, numbers_in
from jgibbs._derive.graphs.row_reader import RowReader
from jgibbs._derive.parts import Draft, Term, term_of
from jgibbs._derive.program import Program


class ObservedRows(NamedTuple):
    family: Any  # with formulas in its fields
    weights: np.ndarray


def observed_rows(program: Program, term: Term) -> ObservedRows | None:
    """None unless the term is of observed numbers, whose weights are data and can be added up."""
    is_observed = any(seen.site == term.site for seen in program.observations)
    if not is_observed or term.family.event_ndims or program.reads(term.weight):
        return None
    weights = np.broadcast_to(1.0 if term.weight is None else program.on_host(term.weight), term.shape).ravel()
    if not (np.isfinite(weights) & (weights >= 0)).all():
        return None
    formulas = RowReader(program.part(term.family), program.given, term.shape).formulas()
    return ObservedRows(jax.tree.unflatten(jax.tree.structure(term.family), formulas), weights.astype(float))


def with_rows(program: Program, place: int, formulas: Any, rows: np.ndarray, weights: np.ndarray) -> Program:
    """The term in this place becomes these rows of a family of formulas."""
    term = program.terms[place]

    def edit(program: Program, state: State) -> Draft:
        draft, values = program.opened_with(state, numbers_in(*jax.tree.leaves(formulas)))
        family = jax.tree.map(AtRows(rows, values).as_vector, formulas)
        draft.terms[place] = term_of(term.site, term.label, family, weight=weights)
        return draft

    return program.rewritten(edit, program.shapes)
