"""NumPyro's distributions as terms of a log density.

The families that updates know get formulas of their own, which are exact in the tails and have no clamps that would
bend their derivatives. Any other keeps NumPyro's.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import betaln, gammaln
from numpyro.distributions import constraints

from jgibbs import dist

Piece = tuple[str, Array, dict[str, Any]]  # a family, its log density, and its parameters

_TRUNCATED = tuple(
    getattr(npd, f"{side}Truncated{kind}", ())
    for side in ("Left", "Right", "TwoSided")
    for kind in ("Distribution", "Gamma")
)


def unwrap(fn: Any) -> tuple[Any, Any]:
    """The distribution within any expansions, reinterpretations and masks, and the masks as one of its batch shape."""
    mask: Any = np.ones((), bool)
    while type(fn) in (npd.ExpandedDistribution, npd.Independent, npd.MaskedDistribution):
        if isinstance(fn, npd.MaskedDistribution):
            mask = mask & jnp.asarray(fn._mask, bool)
        if isinstance(fn, npd.Independent) and np.ndim(mask):
            mask = mask[(..., *[None] * fn.reinterpreted_batch_ndims)]
        fn = fn.base_dist
    return fn, mask


def base_support(fn: Any) -> Any:
    support = fn.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def ends(support: Any) -> tuple[Any, Any]:
    if support is constraints.boolean or support is constraints.positive_ordered_vector:
        return 0, 1 if support.is_discrete else np.inf
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def censoring(fn: Any, value: Any) -> tuple[Array, Array] | None:
    """For censored normal observations, the ends between which each lies. They are equal if it is exact."""
    name = type(fn).__name__
    if (
        not name.endswith("CensoredDistribution")
        or type(unwrap(fn.base_dist)[0]) is not npd.Normal
        or type(fn.base_dist) is npd.MaskedDistribution
    ):
        return None
    if name.startswith("Interval"):
        return jnp.where(fn.left_censored, -np.inf, value[..., 0]), jnp.where(fn.right_censored, np.inf, value[..., 1])
    if name.startswith("Left"):
        return tuple(jnp.broadcast_arrays(jnp.where(fn.censored, -np.inf, value), value))  # type: ignore[return-value]
    return tuple(jnp.broadcast_arrays(value, jnp.where(fn.censored, np.inf, value)))  # type: ignore[return-value]


def _censored_log_density(fn: Any, value: Array, lower: Array, upper: Array) -> Array:
    base = unwrap(fn.base_dist)[0]
    normal, exact = dist.Normal(base.loc, base.scale), lower == upper
    inside = dist.Truncated(normal, lower, jnp.where(exact, np.inf, upper)).log_mass()
    found = jnp.where(exact, normal.log_density(jnp.where(exact, lower, 0)), inside)
    if not hasattr(fn, "left_censored"):
        return found
    # To NumPyro, both flags mean that the value lies outside the interval.
    outside = fn.left_censored & fn.right_censored
    first, last = (jnp.where(outside, value[..., i], 0) for i in range(2))
    tails = dist.Truncated(normal, upper=first).log_mass(), dist.Truncated(normal, lower=last).log_mass()
    return jnp.where(outside, jnp.logaddexp(*tails), found)


def _times_log(count: Any, p: Any) -> Array:
    """With no NaN, in it or its derivatives, where p is 0. A p that is negative beyond rounding is impossible."""
    return jnp.where(((p <= 0) & (count != 0)) | (p < -1e-12), -jnp.inf, count * jnp.log(jnp.where(p <= 0, 1, p)))


def _as_ours(fn: Any) -> tuple[Any, dict[str, Any]] | None:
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
        form = next((form for form in ("covariance", "precision") if f"{form}_matrix" in vars(fn)), "factor")
        if form == "factor":
            return dist.MultivariateNormal(fn.loc, fn.scale_tril @ jnp.swapaxes(fn.scale_tril, -1, -2)), {
                "loc": fn.loc,
                form: fn.scale_tril,
            }
        matrix = getattr(fn, f"{form}_matrix")
        return dist.MultivariateNormal(fn.loc, **{form: matrix}), {"loc": fn.loc, form: matrix}
    if kind in (npd.Wishart, getattr(npd, "InverseWishart", None)):
        family, scale = (
            getattr(dist, kind.__name__),
            fn.base_dist.scale_tril @ jnp.swapaxes(fn.base_dist.scale_tril, -1, -2),
        )
        return family(fn.base_dist.concentration, scale), {"df": fn.base_dist.concentration, "scale": scale}
    return None


def pieces(fn: Any, value: Array) -> Iterator[Piece]:
    """The terms of an unwrapped distribution, apart from that of its support."""
    kind, x = type(fn), jnp.asarray(value, float)
    if ours := _as_ours(fn):
        yield type(ours[0]).__name__, ours[0].log_density(x), ours[1]
    elif isinstance(fn, _TRUNCATED) and (ours := _as_ours(unwrap(fn.base_dist)[0])):
        yield type(ours[0]).__name__, ours[0].log_density(x), ours[1]
        yield "truncation", -dist.Truncated(ours[0], *ends(fn.support)).log_mass(), {}
    elif limits := censoring(fn, x):
        yield "censored Normal", _censored_log_density(fn, x, *limits), {}
    elif kind is npd.HalfNormal:
        yield "HalfNormal", dist.Normal(0, fn.scale).log_density(x) + np.log(2), {"scale": fn.scale}
    elif kind is npd.Uniform:
        yield "Uniform", -jnp.log(1.0 * fn.high - fn.low), {}
    elif kind is npd.Dirichlet:
        a = fn.concentration
        yield "Dirichlet", gammaln(a.sum(-1)) + jnp.sum((a - 1) * jnp.log(x) - gammaln(a), -1), {"concentration": a}
    elif kind is npd.Poisson:
        yield "Poisson", _times_log(x, fn.rate) - fn.rate - gammaln(x + 1), {"rate": fn.rate}
    elif kind is npd.BernoulliProbs:
        yield "Bernoulli", _times_log(x, fn.probs) + _times_log(1 - x, 1 - fn.probs), {"probs": fn.probs}
    elif kind is npd.BinomialProbs:
        n = jnp.asarray(fn.total_count, float)
        ways = gammaln(n + 1) - gammaln(x + 1) - gammaln(n - x + 1)
        yield (
            "Binomial",
            ways + _times_log(x, fn.probs) + _times_log(n - x, 1 - fn.probs),
            {"probs": fn.probs, "count": n},
        )
    elif kind in (npd.CategoricalProbs, npd.MultinomialProbs):
        counts = x if kind is npd.MultinomialProbs else 1.0 * (x[..., None] == np.arange(fn.probs.shape[-1]))
        ways = (
            gammaln(counts.sum(-1) + 1) - gammaln(counts + 1).sum(-1) if kind is npd.MultinomialProbs else jnp.zeros(())
        )
        yield kind.__name__.removesuffix("Probs"), ways + _times_log(counts, fn.probs).sum(-1), {"probs": fn.probs}
    elif kind is not npd.ImproperUniform:
        yield "factor" if kind is npd.Unit else kind.__name__, fn.log_prob(value), {}


def log_odds_pieces(beta: Any, z: Array) -> list[Piece]:
    """A beta's density from its log odds, which reach where the beta itself would have rounded to 0 or 1."""
    a, b = beta.concentration1, beta.concentration0
    return [("Beta", (a - 1) * log_sigmoid(z) + (b - 1) * log_sigmoid(-z) - betaln(a, b), {})]
