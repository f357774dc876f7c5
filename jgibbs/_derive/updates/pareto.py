"""Pareto conditionals, for the upper end of uniforms that start at 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import why_not_itself_as
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.families import Pareto, Uniform
from jgibbs._derive.updates.tools.blocks import Tables, described
from jgibbs._derive.updates.tools.statistics import Statistics
from jgibbs._kernels.gibbs import gibbs


def suits(blanket: Blanket) -> bool:
    # `has_prior` also admits a flat one.
    return blanket.site.kind == "interval" and blanket.prior is not None and blanket.has_prior(Pareto)


def why_not(blanket: Blanket) -> str | None:
    if reason := why_not_itself_as(blanket, {(Pareto, "value"), (Uniform, "upper")}):
        return reason
    ask = blanket.structure.facts.ask  # so that new data are asked again
    for term in blanket.terms:
        if isinstance(term.family, Uniform) and not ask(term.family.lower, Fixed(_all_equal, 0.0)):
            return f"the lower bound of `{term.site}` is not known to be 0"
    if not ask(blanket.site.upper, Fixed(_all_equal, np.inf)):
        return "it has an upper bound"
    return None if blanket.independent else "its elements depend on each other"


def build(blanket: Blanket, tables: Tables) -> Kernel:
    return described(gibbs(**{blanket.site.name: Fixed(_conditional, blanket.target)}), family="Pareto")


def _all_equal(number: float, values: np.ndarray) -> bool:
    return bool(np.all(values == number))


def _conditional(target: Target, state: State, data: Any) -> dist.Distribution:
    statistics = Statistics(target, 1.0, state, data)
    powers = [r.weighted(r.family.shape + 1 if isinstance(r.family, Pareto) else 1) for r in statistics.readings]
    lower, _ = target.bounds(state, data)
    return _Pareto(jnp.maximum(lower, _largest_values(target, state, data)), statistics.credit(powers) - 1)


def _largest_values(target: Target, state: State, data: Any) -> Array:
    """For each element of the site, the largest unmasked value that it is the upper end of, or 0."""
    site = target.site

    def read(x: Array) -> tuple[list[Array], list[Any]]:
        terms: list[Any] = [t for t in target.read(state | {site.name: x}, data) if isinstance(t.family, Uniform)]
        return [jnp.asarray(term.family.upper, float) for term in terms], terms

    # An upper end is a copy of an element, so its derivative is that element's label, or 0 if it is a constant.
    labels = jnp.arange(1, site.size + 1, dtype=float).reshape(site.shape)
    _, owners, terms = jax.jvp(read, (jnp.ones(site.shape),), (labels,), has_aux=True)
    largest = jnp.zeros(site.size + 1)
    for owner, term in zip(owners, terms, strict=True):
        value = term.family.value if term.weight is None else jnp.where(term.weight != 0, term.family.value, 0)
        index = jnp.broadcast_to(owner.astype(int), term.shape)
        largest = largest.at[index].max(jnp.broadcast_to(jnp.asarray(value, float), term.shape))
    return largest[1:].reshape(site.shape)


class _Pareto(dist.Distribution):
    _support = (0.0, np.inf)

    def __init__(self, minimum: Any, shape: Any) -> None:
        self.minimum = self._parameter("minimum", minimum, "positive and finite")
        self.shape = self._parameter("shape", shape, "positive and finite")

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self._if_valid(self.minimum * jnp.exp(dist.Exponential(self.shape).sample(key, shape)))

    def _log_density(self, x: Array) -> Array:
        return self._if_valid(jnp.where(x < self.minimum, -jnp.inf, Pareto(x, self.minimum, self.shape).log_density()))

    def _if_valid(self, result: Array) -> Array:
        is_valid = (self.minimum > 0) & (self.shape > 0) & jnp.isfinite(self.minimum) & jnp.isfinite(self.shape)
        return jnp.where(is_valid, result, jnp.nan)
