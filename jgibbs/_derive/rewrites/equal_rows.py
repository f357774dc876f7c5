"""Observations with the same covariates, codes and response become one, with a weight."""

import math

import jax
import numpy as np

from jgibbs._derive.graphs.observed_rows import observed_rows, with_rows
from jgibbs._derive.graphs.row_groups import groups_of
from jgibbs._derive.program import Program

# The number of distinct rows depends on the responses. Where it is small, padding lets data sets share a program.
_FEWEST_ROWS, _FEWEST_KEPT = 100, 16


def with_equal_rows_merged(program: Program) -> Program:
    for place, term in enumerate(program.terms):
        if math.prod(term.shape) >= _FEWEST_ROWS:
            program = _merged(program, place)
    return program


def _merged(program: Program, place: int) -> Program:
    term = program.terms[place]
    if not (rows := observed_rows(program, term)):
        return program
    if not (groups := groups_of(jax.tree.leaves(rows.family), len(rows.weights), _FEWEST_KEPT)):
        return program
    # Padding repeats rows, which share their weight. Masks would give the updates tables of varying lengths.
    totals = groups.sums(rows.weights)
    kept = np.resize(np.flatnonzero(totals), groups.size)
    return with_rows(program, place, rows.family, groups.members[kept], totals[kept] / np.bincount(kept)[kept])
