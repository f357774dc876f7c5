"""Censored normal observations become a latent site, `<name>_censored`, which gives their term a normal form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jgibbs._core.kernel import State
from jgibbs._derive.checks.examples import example
from jgibbs._derive.families import CensoredNormal, Normal, Other, Support
from jgibbs._derive.intervals import within
from jgibbs._derive.parts import Draft, Site, Term, term_of
from jgibbs._derive.program import Program


def with_censored_values_imputed(program: Program) -> Program:
    for place in range(len(program.terms)):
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
    found: Any = program.on_host(program.terms[place], example(program))
    counts = True if found.weight is None else found.weight != 0
    is_censored = np.broadcast_to((found.family.lower < found.family.upper) & counts, found.shape)
    name, rows = program.unused_name(f"{found.site}_censored"), np.flatnonzero(is_censored)
    has_latent_ends = program.reads([program.terms[place].family.by_role()[end] for end in ("lower", "upper")])

    def edit(program: Program, state: State) -> Draft:
        draft = program.opened(state)
        term: Any = draft.terms[place]
        whole = jax.tree.map(lambda x: jnp.broadcast_to(x, term.shape), term.family)
        if has_latent_ends:
            is_as_found = ((whole.lower < whole.upper) == is_censored) & ~(whole.lower > whole.upper)
            draft.terms.append(term_of(term.site, "censoring", Support(is_as_found), weight=term.weight))
        values = jnp.where(is_censored | np.logical_not(counts), 0.0, whole.lower)
        if len(rows):
            values = values.ravel().at[rows].set(state[name]).reshape(term.shape)
            _add_site(draft, name, state[name], jax.tree.map(lambda x: x.ravel()[rows], whole))
        normal = Normal(values, term.family.mean, term.family.sd)
        draft.terms[place] = term_of(term.site, "Normal", normal, term.shape, term.weight)
        return draft

    latent = {name: jax.ShapeDtypeStruct(rows.shape, np.float64)} if len(rows) else {}
    return program.rewritten(edit, program.shapes | latent)


def _add_site(draft: Draft, name: str, value: Any, censored: CensoredNormal) -> None:
    typical = within(censored.mean, censored.sd, censored.lower, censored.upper)
    draft.sites.append(Site(name, "interval", value.shape, censored.lower, censored.upper, typical))
    draft.terms.append(term_of(name, "support", Support((censored.lower <= value) & (value <= censored.upper))))
