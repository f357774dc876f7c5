"""A beta site becomes its log odds, `_<name>`, which reach where the site itself would have rounded to 0 or 1.

A beta prior can have much of its mass there. An exact draw does no harm by rounding, but any other update does.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.special import betaln, logit

from jgibbs._core.kernel import State
from jgibbs._derive.families import Beta, Jacobian, Other, Support
from jgibbs._derive.parts import Draft, Quantity, Site, Term, term_of
from jgibbs._derive.program import Program


def as_log_odds(program: Program, new_names: Mapping[str, str]) -> Program:
    for name, new_name in new_names.items():
        program = _one_as_log_odds(program, name, new_name)
    return program


def _one_as_log_odds(program: Program, name: str, new_name: str) -> Program:
    def edit(program: Program, state: State) -> Draft:
        z = state[new_name]
        draft = program.opened(state | {name: sigmoid(z)})
        draft.sites = [_on_the_line(site, new_name) if site.name == name else site for site in draft.sites]
        terms = [term for term in draft.terms if not (term.site == name and isinstance(term.family, Support))]
        draft.terms = [_of_log_odds(term, z) if term.site == name else term for term in terms]
        draft.terms.append(term_of(name, "transform", Jacobian(log_sigmoid(z) + log_sigmoid(-z))))
        draft.quantities.append(Quantity(name, sigmoid(z)))
        return draft

    return program.rewritten(edit, {new_name if old == name else old: x for old, x in program.shapes.items()})


def _on_the_line(site: Site, name: str) -> Site:
    return Site(name, "interval", site.shape, -np.inf, np.inf, logit(site.typical))


def _of_log_odds(term: Term, z: Any) -> Term:
    if not isinstance(term.family, Beta):
        return term
    a, b = 1.0 * term.family.a, 1.0 * term.family.b
    summands = (a - 1) * log_sigmoid(z) + (b - 1) * log_sigmoid(-z) - betaln(a, b)
    return replace(term, family=Other(jnp.where((a > 0) & (b > 0), summands, -jnp.inf)))
