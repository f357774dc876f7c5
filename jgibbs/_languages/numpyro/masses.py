"""The probability that a distribution gives to an interval, for censoring and truncation.

NumPyro goes through the CDF, which rounds to 0 or 1 in the tails. Here each family has a formula for the logs.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
from jax import Array
from jax.nn import softplus
from numpyro.distributions import transforms

from jgibbs import dist
from jgibbs._derive import tails
from jgibbs._derive.intervals import inner_point, is_infinite
from jgibbs._languages.numpyro.nesting import components, steps_of, wrapper_of
from jgibbs._languages.numpyro.supports import choose, declared_ends, image, overlap, rises
from jgibbs._languages.numpyro.typical import typical


class NoExactFormula(Exception):
    """For the front end to report, with the site's name."""


def _z(fn: Any, x: Array) -> Array:
    return (x - fn.loc) / fn.scale


def _gompertz(fn: Any, x: Array) -> tails.Tails:
    return tails.from_hazard(jnp.log(fn.concentration) + fn.rate * x + tails.log_complement(-fn.rate * x))


def _dagum(fn: Any, x: Array) -> tails.Tails:
    t = fn.sharpness * jnp.log(fn.scale / x)
    log_softplus = jnp.where(t < -40, t, jnp.log(softplus(jnp.maximum(t, -40))))
    return tails.from_hazard(jnp.log(fn.concentration) + log_softplus)[::-1]


# A subclass shares its parent's formula as long as it shares its CDF.
_TAILS: dict[Any, Any] = {
    npd.Normal.cdf: lambda fn, x: tails.normal(_z(fn, x)),
    npd.Cauchy.cdf: lambda fn, x: tails.cauchy(_z(fn, x)),
    npd.Logistic.cdf: lambda fn, x: tails.logistic(_z(fn, x)),
    npd.StudentT.cdf: lambda fn, x: tails.student(_z(fn, x), fn.df),
    npd.SoftLaplace.cdf: lambda fn, x: tails.soft_laplace(_z(fn, x)),
    npd.Laplace.cdf: lambda fn, x: tails.asymmetric_laplace(_z(fn, x), 1.0),
    npd.AsymmetricLaplace.cdf: lambda fn, x: tails.asymmetric_laplace(_z(fn, x), fn.asymmetry),
    npd.AsymmetricLaplaceQuantile.cdf: lambda fn, x: tails.asymmetric_laplace(_z(fn._ald, x), fn._ald.asymmetry),
    npd.Gumbel.cdf: lambda fn, x: tails.from_hazard(-_z(fn, x))[::-1],
    npd.HalfNormal.cdf: lambda fn, x: tails.half_normal(x / fn.scale),
    npd.HalfCauchy.cdf: lambda fn, x: tails.half_cauchy(x / fn.scale),
    npd.Levy.cdf: lambda fn, x: tails.half_normal(_z(fn, x) ** -0.5)[::-1],
    npd.Exponential.cdf: lambda fn, x: (tails.log_complement(-fn.rate * x), -fn.rate * x),
    npd.Weibull.cdf: lambda fn, x: tails.from_hazard(fn.concentration * jnp.log(x / fn.scale)),
    npd.Gompertz.cdf: _gompertz,
    npd.Dagum.cdf: _dagum,
    npd.LowerTruncatedPowerLaw.cdf: lambda fn, x: tails.from_nearer(False, (1 + fn.alpha) * jnp.log(x / fn.low)),
    npd.Poisson.cdf: lambda fn, x: tails.poisson(x, fn.rate),
    npd.GammaPoisson.cdf: lambda fn, x: tails.gamma_poisson(x, fn.concentration, fn.rate),
}
# For an interval within the support, and not empty.
_MASSES: dict[Any, Any] = {
    npd.Gamma.cdf: lambda fn, a, b: dist.Truncated(dist.Gamma(fn.concentration, fn.rate), a, b).log_mass(),
    npd.Beta.cdf: lambda fn, a, b: dist.Truncated(dist.Beta(fn.concentration1, fn.concentration0), a, b).log_mass(),
    npd.Uniform.cdf: lambda fn, a, b: jnp.log((b - a) / (fn.high - fn.low)),
    npd.DiscreteUniform.cdf: lambda fn, a, b: jnp.log((jnp.floor(b) - jnp.floor(a)) / (fn.high - fn.low + 1.0)),
    npd.DoublyTruncatedPowerLaw.cdf: lambda fn, a, b: (
        tails.log_power_integral(fn.alpha, a, b) - tails.log_power_integral(fn.alpha, fn.low, fn.high)
    ),
}


def log_weights(mixture: Any) -> Array:
    mixing = mixture.mixing_distribution
    if isinstance(mixing, npd.CategoricalLogits):
        return jax.nn.log_softmax(jnp.asarray(mixing.logits, float))
    return jnp.log(jnp.asarray(mixing.probs, float))


def log_mass(fn: Any, lower: Any, upper: Any) -> Array:
    """The log of P(lower < X <= upper). An end that is a plain infinite float costs nothing."""
    wrapper = wrapper_of(fn)
    if is_infinite(lower) and is_infinite(upper):
        return jnp.zeros(()) if lower < upper else jnp.full((), -np.inf)
    if wrapper == "expanded":
        return log_mass(fn.base_dist, lower, upper)
    if wrapper == "transformed" or type(fn).cdf is npd.TransformedDistribution.cdf:
        return _transformed(fn.base_dist, steps_of(fn.transforms), lower, upper)
    if wrapper == "truncated":
        kept = declared_ends(fn.support)
        return log_mass(fn.base_dist, *overlap((lower, upper), kept)) - log_mass(fn.base_dist, *kept)
    if wrapper == "mixture":
        return _mixture(fn, lower, upper)
    if type(fn).cdf not in _TAILS | _MASSES:
        raise NoExactFormula(f"the tails of {type(fn).__name__}")
    return _family(fn, lower, upper)


def _mixture(fn: Any, lower: Any, upper: Any) -> Array:
    if isinstance(fn, npd.MixtureSameFamily):
        lower, upper = (end if is_infinite(end) else jnp.expand_dims(end, -1) for end in (lower, upper))
        each = log_mass(fn.component_distribution, lower, upper)
    else:
        each = jnp.stack(jnp.broadcast_arrays(*(log_mass(part, lower, upper) for part in components(fn))), -1)
    return jax.nn.logsumexp(log_weights(fn) + each, -1)


def _transformed(base: Any, steps: list[Any], lower: Any, upper: Any) -> Array:
    if not steps:
        return log_mass(base, lower, upper)
    *earlier, transform = steps
    if isinstance(transform, transforms.AbsTransform):
        lower, upper = overlap((lower, upper), (0.0, np.inf))
        return jnp.logaddexp(_transformed(base, earlier, lower, upper), _transformed(base, earlier, -upper, -lower))
    rising = rises(transform)
    if rising is None:
        raise NoExactFormula(f"the tails after {type(transform).__name__}")
    first, last = image(transform)
    start, end = declared_ends(transform.domain)
    before_first, before_last = choose(rising, start, end), choose(rising, end, start)

    def before(y: Any) -> Any:
        if is_infinite(y):
            return before_first if y < 0 else before_last
        x = transform.inv(jnp.where((y <= first) | (y >= last), inner_point(first, last), y))
        return jnp.where(y <= first, before_first, jnp.where(y >= last, before_last, x))

    lower, upper = before(lower), before(upper)
    return _transformed(base, earlier, choose(rising, lower, upper), choose(rising, upper, lower))


def _family(fn: Any, lower: Any, upper: Any) -> Array:
    first, last = declared_ends(fn.support)
    is_discrete = fn.support.is_discrete
    if is_discrete:
        first = first - 1
        lower, upper = (end if is_infinite(end) else jnp.floor(end) for end in (lower, upper))
    if type(fn).cdf in _TAILS:
        middle, log_density = (0.0, None) if is_discrete else (typical(fn), fn.log_prob)
        curve = tails.Curve(partial(_TAILS[type(fn).cdf], fn), log_density, middle, first, last)
        return tails.log_mass(curve, lower, upper)
    is_empty = (upper <= lower) | (upper <= first) | (lower >= last)
    lower, upper = overlap((lower, upper), (first, last))
    found = _MASSES[type(fn).cdf](fn, jnp.where(is_empty, first, lower), jnp.where(is_empty, last, upper))
    return jnp.where(is_empty, -np.inf, found)
