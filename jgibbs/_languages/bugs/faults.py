"""Faults that show only once the model is evaluated, reported at the line and the element that have them."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jgibbs._core.kernel import State
from jgibbs._derive.checks.examples import example, extreme_examples
from jgibbs._derive.checks.validation import is_ruled_out, summands_at
from jgibbs._derive.graphs.output_ranges import OutputRanges
from jgibbs._derive.parts import Term
from jgibbs._derive.possible import hardest_summand
from jgibbs._derive.program import Program
from jgibbs._languages.bugs.graph.indexing import is_index, out_of_range
from jgibbs._languages.bugs.graph.nodes import Chosen, Known
from jgibbs._languages.bugs.graph.pieces import Piece, Role
from jgibbs._languages.bugs.graph.rows import element
from jgibbs._languages.bugs.source import BugsError
from jgibbs._languages.bugs.tracing.front import INDEX, Front

_EXAMPLES = 6


def with_indices_checked(front: Front) -> Program:
    """Without the terms for unknown indices that can be proven to stay in range. Others are tried at examples."""
    program = front.program
    if not program.requirements:
        return program
    ranges = OutputRanges(program)
    doubtful = [place for place, own in enumerate(program.requirements) if ranges(own.is_broken).upper > 0]
    plain = replace(program, terms=tuple(term for term in program.terms if term.label != INDEX))
    first = example(plain) if doubtful else {}
    for state in (first, example(plain, 1), *extreme_examples(plain, first)) if doubtful else ():
        for place in doubtful if not is_ruled_out(plain, state) else ():
            found = program.on_host(program.requirements[place], state)
            _require_element(*front.choices[place], found.value, found.is_broken)
    kept = (term for term in program.terms if term.label != INDEX or ranges(term.family.is_inside).lower < 1)  # type: ignore[attr-defined]
    return replace(program, terms=tuple(kept))


def _require_element(choice: Chosen, piece: Piece, indices: list[np.ndarray], is_broken: np.ndarray) -> None:
    rows, read = piece.statement.rows, choice.candidates
    indices = [np.broadcast_to(index, rows.shape) for index in indices]
    # An example may take a function out of its domain, which says nothing of the index.
    if not (is_broken := is_broken & np.isfinite(indices).all(0)).any():
        return
    where, when = rows.first(is_broken)
    values = [index[where] for index in indices]
    for axis, value, extent in zip(choice.axes, values, read.shape, strict=False):
        if not is_index(value, extent):
            problem = out_of_range(read.written, axis, value, when, read.variable.shape or (1,), "can be")
            raise read.written.place.error(f"{problem} To bound an unknown index, use T(,) or min().")
    positions = element(read.table, where)[tuple(int(value) - 1 for value in values)].ravel()
    label = read.variable.label(positions[~read.variable.is_defined[positions]][0])
    raise read.written.place.error(f"The index can pick {label}{when}, which has neither a value nor a relation.")


def require_numbers(front: Front) -> None:
    """That no data have become NaN on their way to the density, as in the log of a negative covariate."""
    for piece in (piece for piece in front.pieces if piece.is_informative):
        pending = list(piece.statement.operands)
        for node in pending:
            if isinstance(node, Known) and (is_wrong := np.isnan(node.value)).any():
                raise piece.statement.error(
                    f"The data make part of this relation undefined{piece.statement.rows.first(is_wrong)[1]}, as 0/0 "
                    f"or the log of a negative number is. Mend the data, or use ifelse() there."
                )
            is_spared = isinstance(node, Chosen) or getattr(node, "name", "") == "ifelse"
            pending += () if is_spared else getattr(node, "operands", ())


def impossible_element(front: Front) -> BugsError | None:
    """One that no values of the unknowns were found to allow."""
    program, pieces = front.program, dict(zip(front.program.terms, front.piece_of_term, strict=True))
    terms, states = [term for term, piece in pieces.items() if piece], [example(program, n) for n in range(_EXAMPLES)]
    discrete = {site.name for site in program.sites if site.kind == "discrete"}
    if (found := hardest_summand(program)) and (piece := pieces[found[0]]):
        return _explained(program, piece, *found, states[0])
    terms = [term for term in terms if discrete.isdisjoint(program.reads(term))]
    for term, *summands in zip(terms, *(summands_at(program, terms, state) for state in states), strict=True):
        if (is_impossible := ~np.isfinite(summands).any(0)).any() and (piece := pieces[term]):
            return _explained(program, piece, term, np.unravel_index(is_impossible.argmax(), term.shape), states[0])
    return None


def _explained(program: Program, piece: Piece, term: Term, index: Any, state: State) -> BugsError:
    statement, row = piece.statement, tuple(index[: len(piece.statement.rows.shape)])
    position = statement.positions[row].flat[0]
    subject = statement.variable.label(position)
    if piece.role is Role.OBSERVED:
        subject += f", which is {statement.variable.values[position]:.12g},"
    roles = {} if term.family.event_ndims else program.on_host(term, state).family.by_role()
    shown = [
        f"the {role} was {np.broadcast_to(x, term.shape)[tuple(index)]:.6g}"
        for role, x in roles.items()
        if role not in ("value", "summands", "is_inside") and jax.tree.leaves(x)
    ]
    tried = f" At one try, {' and '.join(shown)}." if shown else ""
    return statement.error(
        f"No values of the unknowns were found that make {subject} possible beside the other data.{tried} Mend the "
        f"data or the model; or, if you know of such values, give them as `inits`."
    )
