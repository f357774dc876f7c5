"""A column of observations is lengthened to a round number, so that a few more need no new compiled program."""

import jax
import numpy as np

from jgibbs._derive.graphs.formulas import Picked, varying_leaves
from jgibbs._derive.graphs.observed_rows import observed_rows, with_rows
from jgibbs._derive.parts import Term
from jgibbs._derive.program import Program

# With more, the sweeps take longer than the compiling.
_FEWEST_ROWS, _MOST_ROWS = 64, 8192
_LENGTHS_IN_A_DOUBLING = 8


def with_rows_padded(program: Program) -> Program:
    for place, term in enumerate(program.terms):
        if _is_long_column(program, term) and term.shape[0] < (length := _round_length(term.shape[0])):
            program = _padded(program, place, length)
    return program


def _is_long_column(program: Program, term: Term) -> bool:
    """Some draws of hidden counts need each row to count once. A lone number may get a table, if its term is cheap."""
    if not (len(term.shape) == 1 and _FEWEST_ROWS <= term.shape[0] <= _MOST_ROWS):
        return False
    sites = [program.site(name) for name in program.reads(term)]
    return all(site.kind != "discrete" for site in sites) and sum(site.size for site in sites) > 1


def _round_length(rows: int) -> int:
    step = 2 ** (rows.bit_length() - 1) // _LENGTHS_IN_A_DOUBLING
    return -(-rows // step) * step


def _padded(program: Program, place: int, length: int) -> Program:
    term = program.terms[place]
    if not (rows := observed_rows(program, term)) or not rows.weights.any():
        return program
    # Such unknowns grow with the rows, and the program with them.
    looked_up = (leaf for leaf in varying_leaves(*jax.tree.leaves(rows.family)) if isinstance(leaf, Picked))
    if any(2 * leaf.shape[0] > term.shape[0] for leaf in looked_up):
        return program
    kept = np.append(np.arange(term.shape[0]), np.resize(np.flatnonzero(rows.weights), length - term.shape[0]))
    return with_rows(program, place, rows.family, kept, rows.weights[kept] / np.bincount(kept)[kept])
