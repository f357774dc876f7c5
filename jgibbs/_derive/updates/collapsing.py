"""Updating the mean and sd of normal effects with those integrated out, where the data say something normal of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State, compose
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import why_not_quadratic
from jgibbs._derive.parts import Site, Term
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import described
from jgibbs._kernels.collapsing import collapsed
from jgibbs._kernels.slice import slice_sampler


def applies(effects: Blanket, hyper: Blanket) -> bool:
    """For effects with a normal prior, and a site that they have only that prior in common with."""
    prior = effects.prior
    if not (prior and prior.weight is None and effects.independent) or why_not_quadratic(effects):
        return False
    return [term for term in effects.all_terms if term in hyper.all_terms] == [prior]


def build(effects: Blanket, hypers: Sequence[Blanket], reasons: dict[str, str]) -> Kernel:
    """`reasons` has the hyperparameters that this is the only update of, and why they have no exact one."""
    assert effects.prior
    others = tuple(term for term in effects.terms if term != effects.prior)
    normal = _Effects(effects.program.code, effects.site, effects.prior, others)
    steps = []
    for hyper in hypers:
        name, rest = hyper.site.name, tuple(term for term in hyper.all_terms if term != effects.prior)
        step = slice_sampler(name, Fixed(_marginal_density, normal, rest), support=hyper.support)
        note = f"no exact update: {reasons[name]}" if name in reasons else "again, to help mixing"
        steps.append(described(step, note=note, is_extra=name not in reasons))
    *blocks, redraw = collapsed(compose(*steps), **{effects.site.name: Fixed(_conditional, normal)}).blocks
    note = "again, since it was integrated out"
    return compose(Kernel(tuple(blocks)), described(Kernel((redraw,)), family="normal", note=note, is_extra=True))


@dataclass(frozen=True)
class _Effects:
    program: Program
    site: Site
    prior: Term
    others: tuple[Term, ...]

    def population(self, state: State, data: Any) -> tuple[Array, Array]:
        parameters = self.prior.family.by_role()
        mean, sd = self.program.evaluate((parameters["mean"], parameters["sd"]), state, data)
        return jnp.asarray(mean, float), jnp.asarray(sd, float)

    def evidence(self, state: State, data: Any) -> tuple[Array, Array]:
        """What the other terms say of each effect: an estimate, and its precision, which may be 0."""
        slopes = jax.grad(lambda x: self.program.total(self.others, state | {self.site.name: x}, data))
        slope, curvature = jax.jvp(slopes, (jnp.zeros(self.site.shape),), (jnp.ones(self.site.shape),))
        return slope / jnp.where(curvature < 0, -curvature, 1), -curvature


def _marginal_density(effects: _Effects, rest: tuple[Term, ...], state: State, data: Any) -> Array:
    (mean, sd), (estimate, precision) = effects.population(state, data), effects.evidence(state, data)
    widening = 1 + precision * sd**2
    summands = -(jnp.log(widening) + precision * (estimate - mean) ** 2 / widening) / 2
    return effects.program.total(rest, state, data) + jnp.where(sd > 0, summands, -jnp.inf).sum()


def _conditional(effects: _Effects, state: State, data: Any) -> dist.Normal:
    (mean, sd), (estimate, precision) = effects.population(state, data), effects.evidence(state, data)
    widening = 1 + precision * sd**2
    return dist.Normal(mean / widening + estimate * (precision * sd**2 / widening), sd / jnp.sqrt(widening))
