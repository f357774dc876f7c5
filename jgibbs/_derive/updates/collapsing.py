"""Updating the mean and sd of normal effects with those integrated out, where the data say something normal of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State, compose
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import are_normal_effects, why_not_quadratic
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.parts import Term
from jgibbs._derive.updates.tools.blocks import described
from jgibbs._derive.updates.tools.quadratic import slopes_of_terms
from jgibbs._kernels.collapsing import collapsed


def applies(effects: Blanket, hyper: Blanket) -> bool:
    """Whether these are independent normal effects, and their prior is all that they have in common with `hyper`."""
    if not (are_normal_effects(effects) and effects.independent) or why_not_quadratic(effects):
        return False
    shared = [term for term in effects.all_terms if term in hyper.all_terms]
    return shared == [effects.prior] and shared[0].weight is None


def target_without(effects: Blanket, hyper: Blanket) -> Target:
    """The hyperparameter's, with the effects integrated out. Its terms include its own bounds."""
    rest = tuple(term for term in hyper.all_terms if term != effects.prior)
    return _CollapsedTarget(hyper.program.code, tuple(hyper.sites), rest, (), _Effects.of(effects))


def build(effects: Blanket, steps: Sequence[Kernel], is_extra: bool) -> Kernel:
    """`steps` were built for such targets. The effects' draw `is_extra` if they have another update."""
    *blocks, redraw = collapsed(
        compose(*steps), **{effects.site.name: Fixed(_conditional, _Effects.of(effects))}
    ).blocks
    note = "again, since it was integrated out" if is_extra else ""
    return compose(Kernel(tuple(blocks)), described(Kernel((redraw,)), family="normal", note=note, is_extra=is_extra))


@dataclass(frozen=True)
class _Effects:
    prior: Term
    others: Target

    @classmethod
    def of(cls, blanket: Blanket) -> "_Effects":
        assert blanket.prior
        others = tuple(term for term in blanket.terms if term != blanket.prior)
        roles = tuple(tuple(blanket.roles(term)) for term in others)
        return cls(blanket.prior, replace(blanket.target, terms=others, roles=roles))

    def population(self, state: State, data: Any) -> tuple[Array, Array]:
        parameters = self.prior.family.by_role()
        mean, sd = self.others.program.evaluate((parameters["mean"], parameters["sd"]), state, data)
        return jnp.asarray(mean, float), jnp.asarray(sd, float)

    def evidence(self, state: State, data: Any) -> tuple[Array, Array]:
        """What the other terms say of each effect: an estimate, and its precision, which may be 0."""
        size, shape = self.others.size, self.others.site.shape
        gradient, times_hessian = slopes_of_terms(self.others, state, data, jnp.zeros(size))
        slope, curvature = gradient.reshape(shape), times_hessian(jnp.ones(size)).reshape(shape)
        return slope / jnp.where(curvature < 0, -curvature, 1), -curvature


@dataclass(frozen=True)
class _CollapsedTarget(Target):
    effects: _Effects

    def log_density(self, state: State, data: Any) -> Array:
        return super().log_density(state, data) + _log_marginal(self.effects, state, data)


def _log_marginal(effects: _Effects, state: State, data: Any) -> Array:
    (mean, sd), (estimate, precision) = effects.population(state, data), effects.evidence(state, data)
    widening = 1 + precision * sd**2
    summands = -(jnp.log(widening) + precision * (estimate - mean) ** 2 / widening) / 2
    return jnp.where(sd > 0, summands, -jnp.inf).sum()


def _conditional(effects: _Effects, state: State, data: Any) -> dist.Normal:
    (mean, sd), (estimate, precision) = effects.population(state, data), effects.evidence(state, data)
    widening = 1 + precision * sd**2
    return dist.Normal(mean / widening + estimate * (precision * sd**2 / widening), sd / jnp.sqrt(widening))
