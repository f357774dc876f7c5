"""Distributions on the whole real line."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import ndtr

from jgibbs.dist._base import Distribution
from jgibbs.dist._gamma import log_standard_gamma, positive_exp
from jgibbs.dist._normal_quantile import normal_away_from
from jgibbs.dist._random import Shape, normal, split
from jgibbs.dist._special import LOG_ROOT_TWO_PI, beta_cdf, stirling_error


class Normal(Distribution):
    """The normal distribution. Its second parameter is the standard deviation, not the variance."""

    def __init__(self, mean: Any, sd: Any) -> None:
        self.mean = self._parameter("mean", mean, "finite")
        self.sd = self._parameter("sd", sd, "positive and finite")

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self.mean + jnp.where(self.sd >= 0, self.sd, jnp.nan) * normal(key, shape)

    def _sample_away_from(self, key: Array, x: Array) -> Array:
        return self.mean + jnp.where(self.sd >= 0, self.sd, jnp.nan) * normal_away_from(key, (x - self.mean) / self.sd)

    def _log_density(self, x: Array) -> Array:
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - jnp.log(self.sd) - LOG_ROOT_TWO_PI

    def _cdf(self, x: Array) -> Array:
        return ndtr((x - self.mean) / self.sd)


class StudentT(Distribution):
    """Student's t on `df` degrees of freedom, multiplied by `scale` and shifted by `location`."""

    def __init__(self, df: Any, location: Any = 0.0, scale: Any = 1.0) -> None:
        self.df = self._parameter("df", df, "positive and finite")
        self.location = self._parameter("location", location, "finite")
        self.scale = self._parameter("scale", scale, "positive and finite")

    def _sample(self, key: Array, shape: Shape) -> Array:
        normal_key, gamma_key = split(key)
        log_variance = jnp.log(self.df / 2) - log_standard_gamma(gamma_key, self.df / 2, shape)
        return self.location + positive_exp(jnp.log(self.scale) + log_variance / 2) * normal(normal_key, shape)

    def _log_density(self, x: Array) -> Array:
        half = self.df / 2
        # The ratio of gamma functions, written so that nothing cancels when df is large.
        constant = half * jnp.log1p(1 / self.df) - 0.5 + stirling_error(half + 0.5) - stirling_error(half)
        z = (x - self.location) / self.scale
        return constant - LOG_ROOT_TWO_PI - jnp.log(self.scale) - (half + 0.5) * jnp.log1p(z * z / self.df)

    def _cdf(self, x: Array) -> Array:
        return _standard_t_cdf(*jnp.broadcast_arrays(self.df, (x - self.location) / self.scale))


@jax.custom_jvp
def _standard_t_cdf(df: Array, z: Array) -> Array:
    ratio = z * z / df
    tail = beta_cdf(df / 2, jnp.asarray(0.5), 1 / (1 + ratio), 1 / (1 + 1 / ratio)) / 2
    return jnp.where(z < 0, tail, 1 - tail)


def _standard_t_cdf_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """JAX cannot differentiate the continued fraction's loop."""
    if not isinstance(tangents[0], SymbolicZero):
        raise NotImplementedError("StudentT: the CDF has no derivative with respect to `df`.")
    return _standard_t_cdf(*primals), tangents[1] * jnp.exp(StudentT(primals[0]).log_density(primals[1]))


_standard_t_cdf.defjvp(_standard_t_cdf_jvp, symbolic_zeros=True)


class Flat(Distribution):
    """The improper prior whose density is 1 wherever its variable may lie."""

    def _is_proper(self) -> bool:
        return False

    def _log_density(self, x: Array) -> Array:
        return jnp.zeros_like(x)
