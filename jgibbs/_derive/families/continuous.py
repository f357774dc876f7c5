"""Families of real numbers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jgibbs import dist
from jgibbs._derive import tails
from jgibbs._derive.families.base import Family


class Normal(Family):
    value: Any
    mean: Any
    sd: Any

    def log_density(self) -> Array:
        # Many rows share an sd, and dividing each would cost more than all the rest.
        return dist.Normal(0, 1).log_density((self.value - self.mean) * (1 / self.sd)) - jnp.log(self.sd)


class HalfNormal(Family):
    value: Any
    scale: Any

    def log_density(self) -> Array:
        return dist.Normal(0, self.scale).log_density(self.value) + np.log(2)


class LocationScale(Family):
    """Families with heavier tails than a normal's."""

    value: Any
    loc: Any
    scale: Any


class StudentT(LocationScale):
    df: Any
    positive = ("scale", "df")

    def log_density(self) -> Array:
        constant = gammaln((self.df + 1) / 2) - gammaln(self.df / 2) - jnp.log(np.pi * self.df) / 2
        squares = ((self.value - self.loc) / self.scale) ** 2
        return constant - jnp.log(self.scale) - (self.df + 1) / 2 * jnp.log1p(squares / self.df)


class Laplace(LocationScale):
    positive = ("scale",)

    def log_density(self) -> Array:
        return -jnp.log(2 * self.scale) - abs(self.value - self.loc) / self.scale


class CensoredNormal(Family):
    """A value that lies between `lower` and `upper`, which are equal if it is known exactly."""

    lower: Any
    upper: Any
    mean: Any
    sd: Any

    def log_density(self) -> Array:
        normal, is_exact = dist.Normal(self.mean, self.sd), self.lower == self.upper
        curve = tails.Curve(lambda x: tails.normal((x - self.mean) / self.sd), normal.log_density, self.mean)
        log_mass = tails.log_mass(curve, self.lower, self.upper)
        return jnp.where(is_exact, normal.log_density(jnp.where(is_exact, self.lower, self.mean)), log_mass)


class Uniform(Family):
    """Unlike the others, it includes its support."""

    value: Any
    lower: Any
    upper: Any

    def log_density(self) -> Array:
        is_inside = (self.lower <= self.value) & (self.value <= self.upper)
        return jnp.where(is_inside, -jnp.log(self.upper - self.lower), -jnp.inf)


class Pareto(Family):
    value: Any
    minimum: Any
    shape: Any
    positive = ("minimum", "shape")

    def log_density(self) -> Array:
        return jnp.log(self.shape / self.value) + self.shape * jnp.log(self.minimum / self.value)


class Exponential(Family):
    value: Any
    rate: Any
    positive = ("rate",)

    def log_density(self) -> Array:
        return dist.Exponential(self.rate).log_density(self.value)


class Gamma(Family):
    value: Any
    shape: Any
    rate: Any
    positive = ("shape", "rate")

    def log_density(self) -> Array:
        return dist.Gamma(self.shape, self.rate).log_density(self.value)


class InverseGamma(Family):
    value: Any
    shape: Any
    scale: Any
    positive = ("shape", "scale")

    def log_density(self) -> Array:
        return dist.InverseGamma(self.shape, self.scale).log_density(self.value)


class Beta(Family):
    value: Any
    a: Any
    b: Any
    positive = ("a", "b")

    def log_density(self) -> Array:
        return dist.Beta(self.a, self.b).log_density(self.value)
