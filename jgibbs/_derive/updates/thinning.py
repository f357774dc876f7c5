"""A total of which a binomial share is seen once. The rest is of the total's own family, with a smaller mean."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import is_binomial_size, place_in
from jgibbs._derive.families import NegativeBinomial, Poisson, Support
from jgibbs._derive.parts import Term
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import Tables, described
from jgibbs._derive.updates.tools.labels import Offset
from jgibbs._kernels.gibbs import gibbs
from jgibbs.dist import _poisson


def suits(blanket: Blanket) -> bool:
    is_count = blanket.site.kind == "discrete" and len(blanket.names) == 1 and blanket.fills(0, np.inf)
    return is_count and blanket.prior is not None and isinstance(blanket.prior.family, Poisson | NegativeBinomial)


def why_not(blanket: Blanket) -> str | None:
    prior, seen = blanket.prior, _others(blanket)
    if not prior or set(blanket.roles(prior)) != {"value"} or prior.weight is not None:
        return "its prior is masked, or depends on itself"
    if len(seen) != 1 or not is_binomial_size(blanket, seen[0]):
        return f"it is in {' and '.join(place_in(blanket, term) for term in seen) or 'no other term'}"
    pattern = blanket.dependence(seen[0]).pattern
    is_in_order = pattern.shape[0] == blanket.size and np.array_equal(pattern.indices, np.arange(blanket.size))
    return None if is_in_order and seen[0].weight is None else f"`{seen[0].site}` does not count each element once"


def build(blanket: Blanket, tables: Tables) -> Kernel:
    assert blanket.prior
    conditional = Fixed(_conditional, blanket.program.code, blanket.prior, _others(blanket)[0])
    return described(gibbs(**{blanket.site.name: conditional}), family="what was seen, and the rest by thinning")


def _others(blanket: Blanket) -> list[Term]:
    """A binomial's own support says nothing that its density does not."""
    sized = {term.site for term in blanket.terms if is_binomial_size(blanket, term)}
    others = [term for term in blanket.terms if term != blanket.prior]
    return [term for term in others if not (term.site in sized and isinstance(term.family, Support))]


def _conditional(program: Program, prior: Term, seen: Term, state: State, data: Any) -> Offset:
    site = program.site(prior.site)
    total, share = program.evaluate((prior, seen), state | {site.name: jnp.zeros(site.shape, int)}, data)

    def as_site(x: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(x, float), seen.shape).reshape(site.shape)

    family: Any = total.family
    found, (chance, missed) = as_site(share.family.value), map(as_site, share.family.chances())  # type: ignore[attr-defined]
    if isinstance(family, Poisson):
        rest: dist.Distribution = _poisson.Poisson(family.rate * missed)
    else:
        rest = _poisson.GammaPoisson(family.shape + found, missed / (family.rate + chance))
    return Offset(rest, found)
