"""NumPyro's families as ours. One that we have no form for keeps NumPyro's density."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as npd
from jax import Array

from jgibbs._derive import families
from jgibbs._derive.families import links
from jgibbs._derive.parts import term_of
from jgibbs._languages.numpyro.nesting import elementwise, parameters
from jgibbs._languages.numpyro.supports import BOUNDED, declared_ends
from jgibbs.dist._base import is_known


def _multivariate_normal(fn: Any, value: Any) -> families.Family:
    # A scalar mean is kept with a length of 1.
    mean = jnp.broadcast_to(fn.loc, (*fn.loc.shape[:-1], *fn.event_shape))
    if "covariance_matrix" in vars(fn):
        return families.NormalByCovariance(value, mean, fn.covariance_matrix)
    if "precision_matrix" in vars(fn):
        return families.NormalByPrecision(value, mean, fn.precision_matrix)
    return families.NormalByFactor(value, mean, fn.scale_tril)


def steps_of_walk(fn: Any, path: Array) -> families.Normal:
    """A `GaussianRandomWalk` with a summand for each step."""
    before = jnp.concatenate([jnp.zeros_like(path[..., :1]), path[..., :-1]], -1)
    return families.Normal(path, before, jnp.asarray(fn.scale)[..., None])


def _df_and_scale(wishart: Any) -> tuple[Any, Array]:
    factor = wishart.base_dist.scale_tril
    return wishart.base_dist.concentration, factor @ factor.mT


_OURS: dict[type, Callable[[Any, Any], families.Family]] = {
    npd.BernoulliLogits: lambda fn, x: links.BernoulliByLogit(x, fn.logits),
    npd.BinomialLogits: lambda fn, x: links.BinomialByLogit(x, fn.logits, fn.total_count),
    npd.BernoulliProbs: lambda fn, x: families.Bernoulli(x, fn.probs),
    npd.Beta: lambda fn, x: families.Beta(x, fn.concentration1, fn.concentration0),
    npd.BinomialProbs: lambda fn, x: families.Binomial(x, fn.total_count, fn.probs),
    npd.CategoricalProbs: lambda fn, x: families.Categorical(x, fn.probs),
    npd.Chi2: lambda fn, x: families.Gamma(x, fn.concentration, fn.rate),
    npd.Dirichlet: lambda fn, x: families.Dirichlet(x, fn.concentration),
    npd.Exponential: lambda fn, x: families.Exponential(x, fn.rate),
    npd.Gamma: lambda fn, x: families.Gamma(x, fn.concentration, fn.rate),
    npd.GeometricProbs: lambda fn, x: families.NegativeBinomial(x, 1.0, jnp.divide(fn.probs, 1 - fn.probs)),
    npd.HalfNormal: lambda fn, x: families.HalfNormal(x, fn.scale),
    npd.InverseGamma: lambda fn, x: families.InverseGamma(x, fn.concentration, fn.rate),
    npd.InverseWishart: lambda fn, x: families.InverseWishart(x, *_df_and_scale(fn)),
    npd.Laplace: lambda fn, x: families.Laplace(x, fn.loc, fn.scale),
    npd.MultinomialProbs: lambda fn, x: families.Multinomial(x, fn.probs),
    npd.MultivariateNormal: _multivariate_normal,
    **dict.fromkeys(
        [npd.GammaPoisson, npd.NegativeBinomial2, npd.NegativeBinomialProbs],
        lambda fn, x: families.NegativeBinomial(x, fn.concentration, fn.rate),
    ),
    npd.Normal: lambda fn, x: families.Normal(x, fn.loc, fn.scale),
    npd.Pareto: lambda fn, x: families.Pareto(x, fn.scale, fn.alpha),
    npd.Poisson: lambda fn, x: families.Poisson(x, fn.rate),
    npd.StudentT: lambda fn, x: families.StudentT(x, fn.loc, fn.scale, fn.df),
    npd.Uniform: lambda fn, x: families.Uniform(x, fn.low, fn.high),
    npd.Wishart: lambda fn, x: families.Wishart(x, *_df_and_scale(fn)),
}


def is_ours(fn: Any) -> bool:
    return type(fn) in _OURS


def family_of(fn: Any, value: Any) -> families.Family:
    """Of a distribution that wraps no other."""
    if is_ours(fn):
        return _OURS[type(fn)](fn, value)
    # A user's own class may wrap others, whose supports only NumPyro's validation can reach.
    with numpyro.validation_enabled(not type(fn).__module__.startswith("numpyro.") and fn.support is not None):
        summands = fn.log_prob(value)
    return families.Factor(summands) if type(fn) is npd.Unit else families.Other(where_valid(fn, summands))


def log_density_of(fn: Any, value: Any) -> Array:
    """The same as an array, for a distribution within a wrapper."""
    family = family_of(fn, value)
    guarded = tuple(role for role in family.positive if not is_known(getattr(family, role)))
    return replace(term_of("", "", family), guarded=guarded).summands()


def where_valid(fn: Any, log_density: Array) -> Array:
    """A density of 0 wherever latent sites take a parameter out of its range."""
    for _, constraint, value in parameters(fn):
        if is_known(value) or not isinstance(elementwise(constraint), BOUNDED):
            continue
        lower, upper = declared_ends(constraint)
        valid = ((value >= lower) & (value <= upper)).all(tuple(range(-constraint.event_dim, 0)))
        log_density = jnp.where(valid if valid.ndim <= jnp.ndim(log_density) else valid.all(), log_density, -jnp.inf)
    return log_density
