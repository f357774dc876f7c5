"""The noncentral distributions, which are mixtures. The trapezoid rule is exact to rounding for such smooth humps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from jax.scipy.special import gammaln

from jgibbs import dist
from jgibbs._derive import tails
from jgibbs._derive.families import Family, Other
from jgibbs._derive.parts import Shape
from jgibbs._derive.tails import Tails
from jgibbs._languages.bugs.laws.base import FINITE, NOT_NEGATIVE, POSITIVE, Law
from jgibbs._languages.bugs.laws.positive import Gamma, Positive
from jgibbs.dist._poisson import Poisson

_TERMS = 200
_SPACING = 0.025
_NODES = np.arange(-7, 4, _SPACING)


def _last_axis(*values: Any) -> list[Array]:
    return [jnp.asarray(x, float)[..., None] for x in values]


class NoncentralChiSquared(Positive):
    """A chi-squared with twice a Poisson count of further degrees of freedom."""

    names, demands = ("dnchisqr", "dnchisq"), (POSITIVE, NOT_NEGATIVE)
    degrees_of_freedom: Any
    noncentrality: Any

    @property
    def typical(self) -> Any:
        return self.degrees_of_freedom + self.noncentrality

    def _components(self, centre: Array) -> tuple[Gamma, Array]:
        """Those around this count, and the logs of their weights."""
        df, noncentrality, centre = _last_axis(self.degrees_of_freedom, self.noncentrality, centre)
        stride = jnp.where(centre < _TERMS / 2, 1, jnp.ceil(jnp.sqrt(centre) / 6))
        counts = jnp.maximum(jnp.floor(centre) - stride * _TERMS / 2, 0) + stride * np.arange(_TERMS)
        return Gamma(df / 2 + counts, 0.5), Poisson(noncentrality / 2).log_density(counts) + jnp.log(stride)

    def _likeliest(self, x: Any) -> Array:
        half = self.degrees_of_freedom / 2
        return (jnp.sqrt(half**2 + self.noncentrality * x) - half) / 2

    def families(self, x: Any) -> list[Family]:
        components, log_weights = self._components(self._likeliest(x))
        return [Other(logsumexp(log_weights + components.distribution().log_density(*_last_axis(x)), -1))]

    def tails(self, x: Any) -> Tails:
        """The nearer tail's largest terms lie where the density's do."""
        components, log_weights = self._components(self._likeliest(x))
        below, above = (logsumexp(log_weights + tail, -1) for tail in components.tails(*_last_axis(x)))
        return tails.from_nearer(x < self.typical, jnp.where(x < self.typical, below, above))

    def draw(self, key: Array, shape: Shape) -> Array:
        count_key, gamma_key = dist.split(key)
        count = Poisson(self.noncentrality / 2).sample(count_key, shape)
        return dist.Gamma(self.degrees_of_freedom / 2 + count, 0.5).sample(gamma_key)


class NoncentralT(Law):
    """A normal, divided by the root of an independent chi-squared over its degrees of freedom."""

    names, demands = ("dnt",), (FINITE, POSITIVE, POSITIVE)
    mean_of_the_normal: Any
    precision: Any
    degrees_of_freedom: Any

    @property
    def typical(self) -> Any:
        return self.mean_of_the_normal

    def _mixed(self, x: Any) -> tuple[Array, Array, Array]:
        """On a grid of divisors: the normal's standard score, their logs, and the logs of their weights."""
        root = self.precision**0.5
        t, shift, df = _last_axis(x * root, self.mean_of_the_normal * root, self.degrees_of_freedom)
        peak = (t * shift + jnp.sqrt((t * shift) ** 2 + 4 * (df + 1) * (df + t**2))) / (2 * (df + t**2))
        width = ((df + t**2) * peak**2 + df + 1) ** -0.5
        logs = jnp.log(peak) + width * np.sinh(_NODES)
        log_density = np.log(2) + df / 2 * (jnp.log(df / 2) + 2 * logs - jnp.exp(2 * logs)) - gammaln(df / 2)
        return t * jnp.exp(logs) - shift, logs, log_density + jnp.log(width * np.cosh(_NODES) * _SPACING)

    def families(self, x: Any) -> list[Family]:
        scores, logs, log_weights = self._mixed(x)
        log_density = logsumexp(log_weights + logs + dist.Normal(0, 1).log_density(scores), -1)
        return [Other(log_density + jnp.log(self.precision) / 2)]

    def tails(self, x: Any) -> Tails:
        scores, _, log_weights = self._mixed(x)
        below, above = (logsumexp(log_weights + tail, -1) for tail in tails.normal(scores))
        return tails.from_nearer(x < self.typical, jnp.where(x < self.typical, below, above))

    def draw(self, key: Array, shape: Shape) -> Array:
        normal_key, gamma_key = dist.split(key)
        divisor = dist.Gamma(self.degrees_of_freedom / 2, self.degrees_of_freedom / 2).sample(gamma_key, shape) ** 0.5
        return dist.Normal(self.mean_of_the_normal, self.precision**-0.5).sample(normal_key, shape) / divisor
