"""Imputed values that are censored on one side, where they are so many as to hold the parameters back."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.families import Normal
from jgibbs._derive.families.links import log_normal_cdf
from jgibbs._derive.parts import Term
from jgibbs._derive.updates.tools.blocks import Summing, Tables
from jgibbs._kernels.gibbs import GibbsBlock

_LEAST_SHARE = 0.25  # of the observations


def applies(blanket: Blanket) -> bool:
    program, site, ask = blanket.program, blanket.site, blanket.structure.facts.ask
    if site.kind != "interval" or blanket.prior or len(blanket.terms) != 1 or len(blanket.names) > 1:
        return False
    (term,) = blanket.terms
    own = program.graph.inputs[len(program.constants) + program.sites.index(site)]
    if not isinstance(term.family, Normal) or program.graph.outputs[term.family.value] != own:
        return False
    is_plain = term.weight is None and term.shape == site.shape and set(blanket.roles(term)) == {"value"}
    open_below, open_above = ask(site.lower, np.isinf), ask(site.upper, np.isinf)
    if not is_plain or open_below is None or open_above is None or not np.all(open_below != open_above):
        return False
    shapes = [
        program.graph.types[program.graph.outputs[x.value]].shape for x in program.observations if x.site == term.site
    ]
    return bool(shapes) and site.size >= _LEAST_SHARE * math.prod(shapes[0])


def build(blanket: Blanket, tables: Tables) -> Kernel:
    conditional = Fixed(_conditional, blanket.target)
    return Kernel((_CensoredBlock(blanket.site.name, conditional, blanket.whole_target, family="truncated normal"),))


def _parameters(target: Target, term: Term, state: State, data: Any) -> tuple[Array, ...]:
    roles = term.family.by_role()
    found = target.program.evaluate((roles["mean"], roles["sd"], target.site.lower, target.site.upper), state, data)
    return tuple(jnp.asarray(x, float) for x in found)


def _conditional(target: Target, state: State, data: Any) -> dist.Truncated:
    mean, sd, lower, upper = _parameters(target, target.terms[0], state, data)
    return dist.Truncated(dist.Normal(jnp.broadcast_to(mean, target.site.shape), sd), lower, upper)


@dataclass(frozen=True)
class _CensoredBlock(GibbsBlock, Summing):
    target: Target

    @property
    def summed_terms(self) -> tuple[Term, ...]:
        return self.target.terms

    def log_total(self, state: State, data: Any) -> Array:
        term = next(term for term in self.target.terms if isinstance(term.family, Normal))
        mean, sd, lower, upper = _parameters(self.target, term, state, data)
        margin = jnp.where(upper == jnp.inf, mean - lower, upper - mean)
        return jnp.where(sd > 0, log_normal_cdf(jnp.broadcast_to(margin * (1 / sd), term.shape)), -jnp.inf).sum()
