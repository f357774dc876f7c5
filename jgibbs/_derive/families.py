"""The families that a term of the log density can have. Each states its density here, once.

A formula holds within the support, which is a term of its own. It is exact in the tails, and has no clamp that would
bend its derivatives. In a `Program` the fields hold the numbers of outputs, and once evaluated they hold arrays.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jgibbs import dist
from jgibbs._derive import tails
from jgibbs.dist import _linalg
from jgibbs.dist._special import LOG_ROOT_TWO_PI

_HUGE_SHAPE = 1e7


@dataclass_transform(frozen_default=True)
class Family:
    """A subclass is a frozen dataclass and a pytree."""

    event_ndims: ClassVar[Mapping[str, int]] = {}  # for the fields that are vectors or matrices
    # Where latent sites take one of these to 0 or below, the density is 0. A constant 0 makes a prior improper instead.
    positive: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        # With `register_dataclass`, families of as many fields have equal trees, and `jit` can take one for another.
        jax.tree_util.register_pytree_node(
            dataclass(frozen=True)(cls),
            lambda family: (tuple(family.by_role().values()), cls.__qualname__),
            lambda name, values: cls(*values),
        )

    def by_role(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def log_density(self) -> Array:
        raise NotImplementedError


class Other(Family):
    """A density that the front end has computed, and of whose form nothing is known."""

    summands: Any

    def log_density(self) -> Array:
        return self.summands


class Factor(Other):
    """A term that the user has written out."""


class Jacobian(Other):
    """Of a site that is sampled on another scale than its own."""


class Support(Family):
    is_inside: Any

    def log_density(self) -> Array:
        return jnp.where(self.is_inside, 0, -jnp.inf)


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


class Dirichlet(Family):
    value: Any
    concentration: Any
    event_ndims: ClassVar = {"value": 1, "concentration": 1}
    positive = ("concentration",)

    def log_density(self) -> Array:
        a = self.concentration
        return gammaln(a.sum(-1)) + jnp.sum((a - 1) * jnp.log(self.value) - gammaln(a), -1)


def _times_log(count: Any, p: Any) -> Array:
    """With no NaN, in it or its derivatives, where p is 0. A p that is negative beyond rounding is impossible."""
    is_impossible = ((p <= 0) & (count != 0)) | (p < -1e-12)
    return jnp.where(is_impossible, -jnp.inf, count * jnp.log(jnp.where(p <= 0, 1, p)))


class Poisson(Family):
    value: Any
    rate: Any

    def log_density(self) -> Array:
        return _times_log(self.value, self.rate) - self.rate - gammaln(self.value + 1)


class NegativeBinomial(Family):
    """A Poisson whose rate has a gamma distribution."""

    value: Any
    shape: Any
    rate: Any
    positive = ("shape", "rate")

    def log_density(self) -> Array:
        count, shape = self.value, self.shape
        # For a huge shape the two log gammas cancel, and Stirling's formula gives their difference.
        is_huge, modest = shape > _HUGE_SHAPE, jnp.minimum(shape, _HUGE_SHAPE)
        by_stirling = (shape + count - 0.5) * jnp.log1p(count / shape) + count * (jnp.log(shape) - 1)
        rising = jnp.where(is_huge, by_stirling, gammaln(count + modest) - gammaln(modest))
        log_chances = shape * jnp.log1p(1 / self.rate) + count * jnp.log1p(jnp.where(count == 0, 0, self.rate))
        return rising - gammaln(count + 1) - log_chances


class Bernoulli(Family):
    value: Any
    probability: Any

    def log_density(self) -> Array:
        return _times_log(self.value, self.probability) + _times_log(1 - self.value, 1 - self.probability)


class Binomial(Family):
    value: Any
    size: Any
    probability: Any

    def log_density(self) -> Array:
        failures = self.size - self.value
        ways = gammaln(self.size + 1) - gammaln(self.value + 1) - gammaln(failures + 1)
        return ways + _times_log(self.value, self.probability) + _times_log(failures, 1 - self.probability)


class Categorical(Family):
    """The value counts from 0."""

    value: Any
    probabilities: Any
    event_ndims: ClassVar = {"probabilities": 1}

    @property
    def counts(self) -> Array:
        return 1.0 * (self.value[..., None] == np.arange(self.probabilities.shape[-1]))

    def log_density(self) -> Array:
        return _times_log(self.counts, self.probabilities).sum(-1)


class Multinomial(Family):
    value: Any
    probabilities: Any
    event_ndims: ClassVar = {"value": 1, "probabilities": 1}

    def log_density(self) -> Array:
        ways = gammaln(self.value.sum(-1) + 1) - gammaln(self.value + 1).sum(-1)
        return ways + _times_log(self.value, self.probabilities).sum(-1)


class MultivariateNormal(Family):
    """What its three forms share."""

    value: Any
    mean: Any
    event_ndims: ClassVar = {"value": 1, "mean": 1, "covariance": 2, "precision": 2, "factor": 2}

    def lower_factor(self) -> Array:
        """Of the covariance."""
        raise NotImplementedError

    def log_density(self) -> Array:
        factor = self.lower_factor()
        squares = _linalg.squared_norm(_linalg.differentiable_solve(factor, self.value - self.mean))
        return -(squares + _linalg.log_determinant(factor)) / 2 - factor.shape[-1] * LOG_ROOT_TWO_PI


class NormalByCovariance(MultivariateNormal):
    covariance: Any

    def lower_factor(self) -> Array:
        return _linalg.differentiable_cholesky(self.covariance)


class NormalByPrecision(MultivariateNormal):
    precision: Any

    def lower_factor(self) -> Array:
        """From the precision's factor in the reverse order."""
        reversed_factor = _linalg.differentiable_cholesky(self.precision[..., ::-1, ::-1])
        inverse = _linalg.differentiable_solve(reversed_factor[..., None, :, :], jnp.eye(reversed_factor.shape[-1]))
        return inverse[..., ::-1, ::-1]

    def log_density(self) -> Array:
        factor = _linalg.differentiable_cholesky(self.precision)
        squares = _linalg.squared_norm(_linalg.matvec(factor.mT, self.value - self.mean))
        return (_linalg.log_determinant(factor) - squares) / 2 - factor.shape[-1] * LOG_ROOT_TWO_PI


class NormalByFactor(MultivariateNormal):
    factor: Any

    def lower_factor(self) -> Array:
        return self.factor


class Wishart(Family):
    value: Any
    df: Any
    scale: Any
    event_ndims: ClassVar = {"value": 2, "scale": 2}

    def log_density(self) -> Array:
        return dist.Wishart(self.df, self.scale).log_density(self.value)


class InverseWishart(Family):
    value: Any
    df: Any
    scale: Any
    event_ndims: ClassVar = {"value": 2, "scale": 2}

    def log_density(self) -> Array:
        return dist.InverseWishart(self.df, self.scale).log_density(self.value)
