"""The distributions of real numbers of either sign."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jgibbs import dist
from jgibbs._derive import families, tails
from jgibbs._derive.families import Family, Other
from jgibbs._derive.parts import Shape
from jgibbs._derive.tails import Tails
from jgibbs._languages.bugs.laws.base import FINITE, POSITIVE, Law, numbers


def log(x: Any) -> Any:
    return numbers(x).log(x)


class Truncatable(Law):
    """One that `jgibbs.dist` can truncate."""

    def distribution(self) -> dist.Distribution:
        raise NotImplementedError

    def tails(self, x: Any) -> Tails:
        whole = self.distribution()
        return dist.Truncated(whole, upper=x).log_mass(), dist.Truncated(whole, lower=x).log_mass()

    def draw(self, key: Array, shape: Shape) -> Array:
        return self.distribution().sample(key, shape)

    def draw_between(self, key: Array, shape: Shape, above: Any, up_to: Any) -> Array:
        return dist.Truncated(self.distribution(), above, up_to).sample(key, shape)


class Flat(Law):
    """WinBUGS's improper prior."""

    names, demands = ("dflat",), ()

    def families(self, x: Any) -> list[Family]:
        return []


class Normal(Truncatable):
    names, demands = ("dnorm",), (FINITE, POSITIVE)
    mean: Any
    precision: Any

    @property
    def sd(self) -> Any:
        return self.precision**-0.5

    @property
    def typical(self) -> Any:
        return self.mean

    def distribution(self) -> dist.Distribution:
        return dist.Normal(self.mean, self.sd)

    def families(self, x: Any) -> list[Family]:
        return [families.Normal(x, self.mean, self.sd)]

    def tails(self, x: Any) -> Tails:
        return tails.normal((x - self.mean) / self.sd)

    def quantile(self, log_below: Array, log_above: Array) -> Array:
        z = jnp.where(log_below < log_above, 1, -1) * ndtri(jnp.exp(jnp.minimum(log_below, log_above)))
        return self.mean + self.sd * z


class StudentT(Law):
    names, demands = ("dt",), (FINITE, POSITIVE, POSITIVE)
    centre: Any
    precision: Any
    degrees_of_freedom: Any

    @property
    def typical(self) -> Any:
        return self.centre

    def families(self, x: Any) -> list[Family]:
        return [families.StudentT(x, self.centre, self.precision**-0.5, self.degrees_of_freedom)]

    def tails(self, x: Any) -> Tails:
        return tails.student((x - self.centre) * self.precision**0.5, self.degrees_of_freedom)

    def draw(self, key: Array, shape: Shape) -> Array:
        return dist.StudentT(self.degrees_of_freedom, self.centre, self.precision**-0.5).sample(key, shape)


class _ByRate(Law):
    demands = (FINITE, POSITIVE)
    centre: Any
    rate: Any

    @property
    def typical(self) -> Any:
        return self.centre


class Laplace(_ByRate):
    names = ("ddexp",)

    def families(self, x: Any) -> list[Family]:
        return [families.Laplace(x, self.centre, 1 / self.rate)]

    def tails(self, x: Any) -> Tails:
        return tails.asymmetric_laplace((x - self.centre) * self.rate, 1.0)

    def quantile(self, log_below: Array, log_above: Array) -> Array:
        return self.centre + jnp.where(log_below < log_above, np.log(2) + log_below, -np.log(2) - log_above) / self.rate


class Logistic(_ByRate):
    names = ("dlogis",)

    def families(self, x: Any) -> list[Family]:
        return [Other(sum(self.tails(x)) + log(self.rate))]

    def tails(self, x: Any) -> Tails:
        return tails.logistic((x - self.centre) * self.rate)

    def quantile(self, log_below: Array, log_above: Array) -> Array:
        return self.centre + (log_below - log_above) / self.rate


class Uniform(Law):
    names, demands, includes_ends = ("dunif",), (FINITE, FINITE), True
    lower_end: Any
    upper_end: Any

    @property
    def lower(self) -> Any:
        return self.lower_end

    @property
    def upper(self) -> Any:
        return self.upper_end

    @property
    def typical(self) -> Any:
        return (self.lower + self.upper) / 2

    def families(self, x: Any) -> list[Family]:
        return [families.Uniform(x, self.lower, self.upper)]

    def tails(self, x: Any) -> Tails:
        return jnp.log((x - self.lower) / (self.upper - self.lower)), jnp.log(
            (self.upper - x) / (self.upper - self.lower)
        )

    def quantile(self, log_below: Array, log_above: Array) -> Array:
        return jnp.where(self.lower < self.upper, self.lower + (self.upper - self.lower) * jnp.exp(log_below), jnp.nan)
