"""A total of which a binomial share is seen once. The rest is of the total's own family, with a smaller mean."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import is_binomial_size, place_in
from jgibbs._derive.families import NegativeBinomial, Poisson, Support
from jgibbs._derive.parts import Term
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import Summing, Tables
from jgibbs._derive.updates.tools.labels import Offset
from jgibbs._kernels.gibbs import GibbsBlock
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
    parts = Fixed(_parts, blanket.program.code, blanket.prior, _others(blanket)[0])
    fields = blanket.site.name, Fixed(_conditional, parts), parts, tuple(blanket.all_terms)
    return Kernel((_ThinnedBlock(*fields, family="what was seen, and the rest by thinning"),))


def _others(blanket: Blanket) -> list[Term]:
    """A binomial's own support says nothing of the total that its density does not."""
    sized = {term.site for term in blanket.terms if is_binomial_size(blanket, term)}
    others = [term for term in blanket.terms if term != blanket.prior]
    return [term for term in others if not (term.site in sized and isinstance(term.family, Support))]


class _Parts(NamedTuple):
    total: Any  # the prior's term
    seen: Array
    chance: Array  # to be seen
    missed: Array  # 1 less that


def _parts(program: Program, prior: Term, seen: Term, state: State, data: Any) -> _Parts:
    site = program.site(prior.site)
    total, share = program.evaluate((prior, seen), state | {site.name: jnp.zeros(site.shape, int)}, data)
    binomial: Any = share.family
    arrays = (jnp.asarray(x, float) for x in (binomial.value, *binomial.chances()))
    return _Parts(total, *(jnp.broadcast_to(x, seen.shape).reshape(site.shape) for x in arrays))


def _conditional(parts: Callable[[State, Any], _Parts], state: State, data: Any) -> Offset:
    total, seen, chance, missed = parts(state, data)
    if isinstance(total.family, Poisson):
        return Offset(_poisson.Poisson(total.family.rate * missed), seen)
    return Offset(_poisson.GammaPoisson(total.family.shape + seen, missed / (total.family.rate + chance)), seen)


@dataclass(frozen=True)
class _ThinnedBlock(GibbsBlock, Summing):
    parts: Callable[[State, Any], _Parts]
    terms: tuple[Term, ...]

    @property
    def summed_terms(self) -> tuple[Term, ...]:
        return self.terms

    def log_total(self, state: State, data: Any) -> Array:
        """What is seen has the total's family too."""
        total, seen, chance, missed = self.parts(state, data)
        if isinstance(total.family, Poisson):
            rate = total.family.rate * chance
        else:
            rate = jnp.where(chance == 0, jnp.inf, total.family.rate / jnp.where(chance == 0, 1, chance))
        summands = replace(total, family=replace(total.family, value=seen, rate=rate)).summands()
        return jnp.where((chance < 0) | (missed < 0) | (total.family.rate < 0), -jnp.inf, summands).sum()
