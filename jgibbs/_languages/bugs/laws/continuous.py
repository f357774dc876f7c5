"""The distributions of real numbers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, ndtri

from jgibbs import dist
from jgibbs._derive import families, tails
from jgibbs._derive.families import Family, Other
from jgibbs._derive.parts import Shape
from jgibbs._derive.tails import Tails
from jgibbs._languages.bugs.laws.base import FINITE, POSITIVE, Law, numbers


def _log(x: Any) -> Any:
    return numbers(x).log(x)


class Positive(Law):
    @property
    def lower(self) -> Any:
        return 0.0


class _Ours(Law):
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


class Normal(_Ours):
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


class LogNormal(Positive):
    """An unknown one is sampled as its log, which is normal."""

    names, demands = ("dlnorm",), (FINITE, POSITIVE)
    mean_of_the_log: Any
    precision: Any

    @property
    def of_log(self) -> Normal:
        return Normal(self.mean_of_the_log, self.precision)

    @property
    def typical(self) -> Any:
        return jnp.exp(self.mean_of_the_log)

    def families(self, x: Any) -> list[Family]:
        return [*self.of_log.families(_log(x)), Other(-_log(x))]

    def tails(self, x: Any) -> Tails:
        return self.of_log.tails(jnp.log(x))

    def quantile(self, log_below: Array, log_above: Array) -> Array:
        return jnp.exp(self.of_log.quantile(log_below, log_above))

    def draw_between(self, key: Array, shape: Shape, above: Any, up_to: Any) -> Array:
        return jnp.exp(self.of_log.draw_between(key, shape, jnp.log(jnp.maximum(above, 0)), jnp.log(up_to)))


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
        return [Other(sum(self.tails(x)) + _log(self.rate))]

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


class Beta(_Ours, Positive):
    names, demands = ("dbeta",), (POSITIVE, POSITIVE)
    first_shape: Any
    second_shape: Any

    @property
    def upper(self) -> Any:
        return 1.0

    @property
    def typical(self) -> Any:
        return self.first_shape / (self.first_shape + self.second_shape)

    def distribution(self) -> dist.Distribution:
        return dist.Beta(self.first_shape, self.second_shape)

    def families(self, x: Any) -> list[Family]:
        return [families.Beta(x, self.first_shape, self.second_shape)]


class _Gamma(_Ours, Positive):
    def shape_and_rate(self) -> tuple[Any, Any]:
        raise NotImplementedError

    @property
    def typical(self) -> Any:
        shape, rate = self.shape_and_rate()
        return shape / rate

    def distribution(self) -> dist.Distribution:
        return dist.Gamma(*self.shape_and_rate())

    def families(self, x: Any) -> list[Family]:
        return [families.Gamma(x, *self.shape_and_rate())]


class Gamma(_Gamma):
    names, demands = ("dgamma",), (POSITIVE, POSITIVE)
    shape: Any
    rate: Any

    def shape_and_rate(self) -> tuple[Any, Any]:
        return self.shape, self.rate


class ChiSquared(_Gamma):
    names, demands = ("dchisqr", "dchisq"), (POSITIVE,)
    degrees_of_freedom: Any

    def shape_and_rate(self) -> tuple[Any, Any]:
        return self.degrees_of_freedom / 2, 0.5


class GeneralisedGamma(Positive):
    names, demands = ("dgen.gamma", "dggamma"), (POSITIVE, POSITIVE, POSITIVE)
    shape: Any
    rate: Any
    power: Any

    @property
    def typical(self) -> Any:
        return self.shape ** (1 / self.power) / self.rate

    def families(self, x: Any) -> list[Family]:
        gamma = (self.rate * x) ** self.power
        return [Other(dist.Gamma(self.shape, 1).log_density(gamma) + jnp.log(self.power * gamma / x))]

    def tails(self, x: Any) -> Tails:
        return Gamma(self.shape, 1.0).tails((self.rate * x) ** self.power)

    def draw(self, key: Array, shape: Shape) -> Array:
        return jnp.exp(dist.Gamma(self.shape, 1).sample_log(key, shape) / self.power) / self.rate


class Exponential(Positive):
    names, demands, includes_ends = ("dexp",), (POSITIVE,), True
    rate: Any

    @property
    def typical(self) -> Any:
        return 1 / self.rate

    def families(self, x: Any) -> list[Family]:
        return [families.Exponential(x, self.rate)]

    def tails(self, x: Any) -> Tails:
        return tails.log_complement(-self.rate * x), -self.rate * x

    def quantile(self, log_below: Array, log_above: Array) -> Array:
        return jnp.where(self.rate > 0, -log_above / self.rate, jnp.nan)


class Weibull(Positive):
    """Its power is exponential, so a gamma prior on the rate is conjugate."""

    names, demands = ("dweib", "dweibull"), (POSITIVE, POSITIVE)
    shape: Any
    rate: Any

    @property
    def typical(self) -> Any:
        return self.rate ** (-1 / self.shape)

    def _power(self, x: Any) -> Any:
        return numbers(x, self.shape).exp(self.shape * _log(x))

    def families(self, x: Any) -> list[Family]:
        return [families.Exponential(self._power(x), self.rate), Other(_log(self.shape) + (self.shape - 1) * _log(x))]

    def tails(self, x: Any) -> Tails:
        return Exponential(self.rate).tails(self._power(x))

    def quantile(self, log_below: Array, log_above: Array) -> Array:
        return Exponential(self.rate).quantile(log_below, log_above) ** (1 / self.shape)


class Pareto(Law):
    names, demands, includes_ends = ("dpar",), (POSITIVE, POSITIVE), True
    shape: Any
    minimum: Any

    @property
    def lower(self) -> Any:
        return self.minimum

    @property
    def typical(self) -> Any:
        return self.minimum * 2 ** (1 / self.shape)

    def families(self, x: Any) -> list[Family]:
        return [families.Pareto(x, self.minimum, self.shape)]

    def tails(self, x: Any) -> Tails:
        return Exponential(self.shape).tails(jnp.log(x / self.minimum))

    def quantile(self, log_below: Array, log_above: Array) -> Array:
        return self.minimum * jnp.exp(Exponential(self.shape).quantile(log_below, log_above))


class _RatioOfGammas(Positive):
    def shapes_and_scale(self) -> tuple[Any, Any, Any]:
        raise NotImplementedError

    @property
    def typical(self) -> Any:
        a, b, scale = self.shapes_and_scale()
        return scale * a / b

    def families(self, x: Any) -> list[Family]:
        a, b, scale = self.shapes_and_scale()
        log_density = a * jnp.log(x / scale) - (a + b) * jnp.log1p(x / scale) - jnp.log(x) - betaln(a, b)
        return [Other(jnp.where((a > 0) & (b > 0), log_density, -jnp.inf))]

    def tails(self, x: Any) -> Tails:
        a, b, scale = self.shapes_and_scale()
        share, rest = x / (x + scale), scale / (x + scale)
        return tails.beta_below(a, b, share, rest), tails.beta_below(b, a, rest, share)

    def draw(self, key: Array, shape: Shape) -> Array:
        *shapes, scale = self.shapes_and_scale()
        above, below = (dist.Gamma(x, 1).sample_log(own, shape) for x, own in zip(shapes, dist.split(key), strict=True))
        return scale * jnp.exp(above - below)


class Snedecor(_RatioOfGammas):
    names, demands = ("df",), (POSITIVE, POSITIVE)
    first_degrees_of_freedom: Any
    second_degrees_of_freedom: Any

    def shapes_and_scale(self) -> tuple[Any, Any, Any]:
        first, second = self.first_degrees_of_freedom, self.second_degrees_of_freedom
        return first / 2, second / 2, second / first


class ScaledGamma(_RatioOfGammas):
    """A precision whose sd is a half-t of this scale."""

    names, demands = ("dscaled.gamma",), (POSITIVE, POSITIVE)
    scale: Any
    degrees_of_freedom: Any

    def shapes_and_scale(self) -> tuple[Any, Any, Any]:
        return self.degrees_of_freedom / 2, 0.5, 1 / (self.degrees_of_freedom * self.scale**2)
