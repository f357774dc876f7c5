"""The log densities of NumPyro's families, within their supports.

The families that updates know get formulas of their own, which are exact in the tails and have no clamps that would
bend their derivatives. Any other keeps NumPyro's.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as npd
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import betaln, gammaln

from jgibbs import dist
from jgibbs._languages.numpyro.nesting import elementwise, parameters
from jgibbs._languages.numpyro.supports import BOUNDED, declared_ends
from jgibbs.dist._base import is_known

Piece = tuple[str, Array, dict[str, Any]]  # a family, its log density, and its parameters

# Our formulas for these take a parameter of 0 to mean an improper prior, which only a constant can.
_NEED_POSITIVE = (npd.Gamma, npd.InverseGamma, npd.Exponential, npd.Beta, npd.Dirichlet)
# These give NaN or minus infinity by themselves.
_SELF_GUARDED = (npd.Normal, npd.HalfNormal, npd.Poisson, npd.BernoulliProbs, npd.BinomialProbs)


def where_valid(fn: Any, log_density: Array) -> Array:
    """A density of 0 wherever latent sites take a parameter out of its range."""
    for _, constraint, value in () if type(fn) in _SELF_GUARDED else parameters(fn):
        if is_known(value) or not isinstance(elementwise(constraint), BOUNDED):
            continue
        lower, upper = declared_ends(constraint)
        valid = value > lower if isinstance(fn, _NEED_POSITIVE) else (value >= lower) & (value <= upper)
        valid = valid.all(tuple(range(-constraint.event_dim, 0)))
        log_density = jnp.where(valid if valid.ndim <= jnp.ndim(log_density) else valid.all(), log_density, -jnp.inf)
    return log_density


def _times_log(count: Any, p: Any) -> Array:
    """With no NaN, in it or its derivatives, where p is 0. A p that is negative beyond rounding is impossible."""
    return jnp.where(((p <= 0) & (count != 0)) | (p < -1e-12), -jnp.inf, count * jnp.log(jnp.where(p <= 0, 1, p)))


def as_ours(fn: Any) -> tuple[Any, dict[str, Any]] | None:
    """Our distribution for one of NumPyro's, and its parameters by the names that the rules use."""
    kind = type(fn)
    if kind is npd.Normal:
        return dist.Normal(fn.loc, fn.scale), {"loc": fn.loc, "scale": fn.scale}
    if kind in (npd.Gamma, npd.InverseGamma, npd.Chi2):
        family = dist.InverseGamma if kind is npd.InverseGamma else dist.Gamma
        return family(fn.concentration, fn.rate), {"concentration": fn.concentration, "rate": fn.rate}
    if kind is npd.Exponential:
        return dist.Exponential(fn.rate), {"rate": fn.rate}
    if kind is npd.Beta:
        return dist.Beta(fn.concentration1, fn.concentration0), {"a": fn.concentration1, "b": fn.concentration0}
    if kind is npd.MultivariateNormal:
        # A scalar mean is kept with a length of 1.
        loc = jnp.broadcast_to(fn.loc, (*fn.loc.shape[:-1], *fn.event_shape))
        form = next((form for form in ("covariance", "precision") if f"{form}_matrix" in vars(fn)), "factor")
        if form == "factor":
            return dist.MultivariateNormal(loc, fn.scale_tril @ fn.scale_tril.mT), {"loc": loc, form: fn.scale_tril}
        matrix = getattr(fn, f"{form}_matrix")
        return dist.MultivariateNormal(loc, **{form: matrix}), {"loc": loc, form: matrix}
    if kind in (npd.Wishart, getattr(npd, "InverseWishart", None)):
        family, scale = (
            getattr(dist, kind.__name__),
            fn.base_dist.scale_tril @ jnp.swapaxes(fn.base_dist.scale_tril, -1, -2),
        )
        return family(fn.base_dist.concentration, scale), {"df": fn.base_dist.concentration, "scale": scale}
    return None


def family_piece(fn: Any, value: Array) -> Piece:
    family, log_density, roles = _unguarded_piece(fn, value)
    return family, where_valid(fn, log_density), roles


def _unguarded_piece(fn: Any, value: Array) -> Piece:
    kind, x = type(fn), jnp.asarray(value, float)
    if ours := as_ours(fn):
        return type(ours[0]).__name__, ours[0].log_density(x), ours[1]
    if kind is npd.HalfNormal:
        return "HalfNormal", dist.Normal(0, fn.scale).log_density(x) + np.log(2), {"scale": fn.scale}
    if kind is npd.Uniform:
        return "Uniform", -jnp.log(1.0 * fn.high - fn.low), {}
    if kind is npd.Dirichlet:
        a = fn.concentration
        return "Dirichlet", gammaln(a.sum(-1)) + jnp.sum((a - 1) * jnp.log(x) - gammaln(a), -1), {"concentration": a}
    if kind is npd.Poisson:
        return "Poisson", _times_log(x, fn.rate) - fn.rate - gammaln(x + 1), {"rate": fn.rate}
    if kind is npd.BernoulliProbs:
        return "Bernoulli", _times_log(x, fn.probs) + _times_log(1 - x, 1 - fn.probs), {"probs": fn.probs}
    if kind is npd.BinomialProbs:
        n = jnp.asarray(fn.total_count, float)
        ways = gammaln(n + 1) - gammaln(x + 1) - gammaln(n - x + 1)
        log_mass = ways + _times_log(x, fn.probs) + _times_log(n - x, 1 - fn.probs)
        return "Binomial", log_mass, {"probs": fn.probs, "count": n}
    if kind is npd.CategoricalProbs:
        counts = 1.0 * (x[..., None] == np.arange(fn.probs.shape[-1]))
        return "Categorical", _times_log(counts, fn.probs).sum(-1), {"probs": fn.probs}
    if kind is npd.MultinomialProbs:
        ways = gammaln(x.sum(-1) + 1) - gammaln(x + 1).sum(-1)
        return "Multinomial", ways + _times_log(x, fn.probs).sum(-1), {"probs": fn.probs}
    # A user's own class may wrap others, whose supports only NumPyro's validation can reach.
    with numpyro.validation_enabled(not kind.__module__.startswith("numpyro.") and fn.support is not None):
        return "factor" if kind is npd.Unit else kind.__name__, fn.log_prob(value), {}


def log_odds_pieces(beta: Any, z: Array) -> list[Piece]:
    """A beta's density from its log odds, which reach where the beta itself would have rounded to 0 or 1."""
    a, b = beta.concentration1, beta.concentration0
    return [("Beta", (a - 1) * log_sigmoid(z) + (b - 1) * log_sigmoid(-z) - betaln(a, b), {})]
