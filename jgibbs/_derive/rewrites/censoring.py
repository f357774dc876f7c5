"""Censored normal observations become a latent site, `<name>_censored`, which gives their term a normal form."""

from typing import Any

import jax
import numpy as np

from jgibbs._core.kernel import State
from jgibbs._derive.checks.examples import example
from jgibbs._derive.families import CensoredNormal, Normal, Other, Support
from jgibbs._derive.graphs.formulas import AtRows, numbers_in
from jgibbs._derive.graphs.row_reader import RowReader
from jgibbs._derive.intervals import within
from jgibbs._derive.parts import Draft, Site, Term, term_of
from jgibbs._derive.program import Program


def with_censored_values_imputed(program: Program) -> Program:
    # From the last, so that new terms do not move those that are still to come.
    for place in reversed(range(len(program.terms))):
        if _can_impute(program, program.terms[place]):
            program = _imputed(program, place)
    return program


def _can_impute(program: Program, term: Term) -> bool:
    """A latent value stands in for a censored one only if that counts exactly once, and lies in one interval."""
    if not isinstance(term.family, CensoredNormal) or program.reads(term.weight):
        return False
    is_alone = not any(isinstance(other.family, Other) for other in program.terms_of(term.site))
    return is_alone and (term.weight is None or bool(np.isin(program.on_host(term.weight), (0, 1)).all()))


def _imputed(program: Program, place: int) -> Program:
    """The exact rows get a term of their own, whose values are data and which can therefore be compressed."""
    term = program.terms[place]
    found: Any = program.on_host(term, example(program))
    counts = np.broadcast_to(True if found.weight is None else found.weight != 0, term.shape)
    is_censored = (found.family.lower < found.family.upper) & counts
    censored_rows, exact_rows = np.flatnonzero(is_censored), np.flatnonzero(counts & ~is_censored)
    name = program.unused_name(f"{term.site}_censored")
    has_latent_ends = program.reads([term.family.by_role()[end] for end in ("lower", "upper")])
    formulas = RowReader(program.part(term.family), program.given, term.shape).formulas() if counts.size else []

    def edit(program: Program, state: State) -> Draft:
        draft, values = program.opened_with(state, numbers_in(*formulas))

        def at(rows: np.ndarray) -> CensoredNormal:
            return CensoredNormal(*map(AtRows(rows, values).as_vector, formulas))

        whole: Any = draft.terms.pop(place)
        if has_latent_ends:
            lower, upper = whole.family.lower, whole.family.upper
            is_as_found = ((lower < upper) == is_censored) & ~(lower > upper)
            draft.terms.append(term_of(term.site, "censoring", Support(is_as_found), weight=whole.weight))
        if len(censored_rows):
            censored = at(censored_rows)
            draft.terms.insert(place, term_of(term.site, "Normal", Normal(state[name], censored.mean, censored.sd)))
            _add_site(draft, name, state[name], censored)
        if len(exact_rows):
            exact = at(exact_rows)
            normal = Normal(exact.lower, exact.mean, exact.sd)
            draft.terms.insert(place, term_of(term.site, "Normal", normal, exact_rows.shape))
        return draft

    latent = {name: jax.ShapeDtypeStruct(censored_rows.shape, np.float64)} if len(censored_rows) else {}
    return program.rewritten(edit, program.shapes | latent)


def _add_site(draft: Draft, name: str, value: Any, censored: CensoredNormal) -> None:
    typical = within(censored.mean, censored.sd, censored.lower, censored.upper)
    draft.sites.append(Site(name, "interval", value.shape, censored.lower, censored.upper, typical))
    draft.terms.append(term_of(name, "support", Support((censored.lower <= value) & (value <= censored.upper))))
