"""Observations that are NaN are left out, which integrates them out."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jgibbs._core.kernel import State
from jgibbs._derive.checks.examples import example
from jgibbs._derive.checks.lost_gaps import warn_of_lost_gaps
from jgibbs._derive.checks.validation import missing_covariate
from jgibbs._derive.families import Other
from jgibbs._derive.parts import Draft, Observation, Term
from jgibbs._derive.program import Program


def without_missing_values(program: Program) -> Program:
    if (rewritten := with_gaps_masked(program)) is not program:
        warn_of_lost_gaps(rewritten)
    return rewritten


def with_gaps_masked(program: Program) -> Program:
    # In a function of latent sites, NaN means that they are out of its domain.
    candidates = [seen for seen in program.observations if seen.gaps is not None and not program.reads(seen.value)]
    gaps = {seen: found for seen in candidates if (found := program.on_host(seen.gaps)).any()}
    if not gaps:
        return program
    is_present = {seen.site: ~_whole_rows(seen, found) for seen, found in gaps.items()}

    def edit(program: Program, state: State) -> Draft:
        # A stand-in keeps NaN out of the gradients.
        filled = {}
        for seen, is_gap in gaps.items():
            value, stand_in = program.evaluate((seen.value, seen.stand_in), state, program.data)
            filled[seen.value] = jnp.where(is_gap, stand_in, value).astype(value.dtype)
        draft = program.opened(state, filled)
        draft.terms = [
            _masked(term, is_present[term.site]) if term.site in is_present else term for term in draft.terms
        ]
        return draft

    rewritten = program.rewritten(edit, program.shapes)
    _require_covariates(rewritten, [term for term in rewritten.terms if term.site in is_present])
    return rewritten


def _whole_rows(seen: Observation, gaps: np.ndarray) -> np.ndarray:
    event_axes = tuple(range(-seen.event_ndim, 0))
    if np.any(gaps.any(event_axes) != gaps.all(event_axes)):
        raise ValueError(
            f"Vectors observed at `{seen.site}` are partly NaN. Make the missing elements sites of their own."
        )
    return np.asarray(gaps.any(event_axes))


def _masked(term: Term, is_present: np.ndarray) -> Term:
    return replace(term, weight=1.0 * is_present if term.weight is None else jnp.where(is_present, term.weight, 0))


def _require_covariates(program: Program, terms: list[Term]) -> None:
    """Even under a mask, NaN in a parameter would reach the gradients."""
    for term in program.on_host([term for term in terms if not isinstance(term.family, Other)], example(program)):
        if any(np.isnan(parameter).any() for parameter in jax.tree.leaves(term.family)):
            raise missing_covariate(term.site)
