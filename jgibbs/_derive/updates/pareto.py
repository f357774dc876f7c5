"""Pareto conditionals, for the upper end of uniforms that start at 0."""

from typing import Any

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
    for term in blanket.terms:
        if isinstance(term.family, Uniform) and not blanket.is_always(term.family.lower, 0):
            return f"the lower bound of `{term.site}` is not known to be 0"
    if not blanket.is_always(blanket.site.upper, np.inf):
        return "it has an upper bound"
    return None if blanket.independent else "its elements depend on each other"


def build(blanket: Blanket, tables: Tables) -> Kernel:
    return described(gibbs(**{blanket.site.name: Fixed(_conditional, blanket.target)}), family="Pareto")


def _conditional(target: Target, state: State, data: Any) -> dist.Distribution:
    statistics = Statistics(target, 1.0, state, data)
    powers, values = [], []
    for reading in statistics.readings:
        is_prior = isinstance(reading.family, Pareto)
        powers.append(reading.weighted(reading.family.shape + 1 if is_prior else 1))
        values.append(0.0 if is_prior else reading.family.value)
    minimum = jnp.maximum(target.bounds(state, data)[0], statistics.largest(values))
    return _Pareto(minimum, statistics.credit(powers) - 1)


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
