"""An observed term as rows, for the rewrites that shorten it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jgibbs._derive.graphs.row_reader import RowReader
from jgibbs._derive.parts import Term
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
