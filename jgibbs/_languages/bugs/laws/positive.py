"""The distributions of positive numbers."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln

from jgibbs import dist
from jgibbs._derive import families, tails
from jgibbs._derive.families import Family, Other
from jgibbs._derive.parts import Shape
from jgibbs._derive.tails import Tails
from jgibbs._languages.bugs.laws.base import FINITE, POSITIVE, Law, numbers
from jgibbs._languages.bugs.laws.continuous import Normal, Truncatable, log


class Positive(Law):
    @property
    def lower(self) -> Any:
        return 0.0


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
        return [*self.of_log.families(log(x)), Other(-log(x))]

    def tails(self, x: Any) -> Tails:
        return self.of_log.tails(jnp.log(x))

    def quantile(self, log_below: Array, log_above: Array) -> Array:
        return jnp.exp(self.of_log.quantile(log_below, log_above))

    def draw_between(self, key: Array, shape: Shape, above: Any, up_to: Any) -> Array:
        return jnp.exp(self.of_log.draw_between(key, shape, jnp.log(jnp.maximum(above, 0)), jnp.log(up_to)))


class Beta(Truncatable, Positive):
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


class _Gamma(Truncatable, Positive):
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
        return numbers(x, self.shape).exp(self.shape * log(x))

    def families(self, x: Any) -> list[Family]:
        return [families.Exponential(self._power(x), self.rate), Other(log(self.shape) + (self.shape - 1) * log(x))]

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
