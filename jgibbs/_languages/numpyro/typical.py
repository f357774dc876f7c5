"""A central value of each distribution, where one comes cheaply. It exists even where the mean does not."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
from numpyro.distributions import transforms

from jgibbs._derive.intervals import within
from jgibbs._languages.numpyro.nesting import components, steps_of, wrapper_of
from jgibbs._languages.numpyro.supports import ends


def _wishart_scale(fn: Any) -> tuple[Any, Any]:
    factor = fn.base_dist.scale_tril
    return factor @ factor.mT, jnp.asarray(fn.base_dist.concentration)[..., None, None]


_FORMULAS: list[tuple[Any, Any]] = [
    (npd.Levy, lambda fn: fn.loc + 2 * fn.scale),
    ((npd.HalfNormal, npd.HalfCauchy, npd.Weibull, npd.Dagum), lambda fn: fn.scale),
    (npd.Exponential, lambda fn: np.float64(1) / fn.rate),
    (npd.Gamma, lambda fn: np.float64(1) * fn.concentration / fn.rate),
    (npd.InverseGamma, lambda fn: np.float64(1) * fn.rate / fn.concentration),
    (npd.Gompertz, lambda fn: jnp.log1p(1 / fn.concentration) / fn.rate),
    (npd.Beta, lambda fn: fn.concentration1 / (fn.concentration1 + fn.concentration0)),
    ((npd.Uniform, npd.DoublyTruncatedPowerLaw), lambda fn: (fn.low + fn.high) / 2),
    (npd.LowerTruncatedPowerLaw, lambda fn: fn.low * 2 ** (-1 / (1 + fn.alpha))),
    (npd.Dirichlet, lambda fn: fn.concentration / fn.concentration.sum(-1, keepdims=True)),
    (npd.Wishart, lambda fn: jnp.multiply(*_wishart_scale(fn))),
    (npd.InverseWishart, lambda fn: jnp.divide(*_wishart_scale(fn))),
    ((npd.LKJ, npd.LKJCholesky), lambda fn: np.eye(fn.dimension)),
    (npd.GaussianRandomWalk, lambda fn: 0.0),
]


def _filled(fn: Any) -> Any:
    """A `scan` stacks the parameters of a distribution within another, and leaves its shape as it was."""
    return typical(fn) + np.zeros(fn.shape())


def _transformed(fn: Any) -> Any:
    x = _filled(fn.base_dist)
    for transform in steps_of(fn.transforms):
        is_fold = isinstance(transform, transforms.AbsTransform)
        x = jnp.hypot(x, getattr(fn.base_dist, "scale", 0.0)) if is_fold else transform(x)
    return x


def _mixture(fn: Any) -> Any:
    """That of the heaviest component, since a mean might lie between them all."""
    each = [_filled(part) for part in components(fn)]
    if isinstance(fn, npd.MixtureSameFamily):
        each = list(jnp.moveaxis(each[0], fn.mixture_dim, 0))
    heaviest = jnp.argmax(fn.mixing_distribution.probs, -1)[(..., *[None] * fn.event_dim)]
    return sum(jnp.where(heaviest == index, x, 0) for index, x in enumerate(each))


def typical(fn: Any) -> Any:
    """It broadcasts to the distribution's shape, and is NaN if there is none, as for a flat or discrete one."""
    with np.errstate(all="ignore"):  # an improper gamma has a rate of 0
        for kinds, formula in _FORMULAS:
            if isinstance(fn, kinds):
                return formula(fn)
    wrapper = wrapper_of(fn)
    if isinstance(fn, npd.TransformedDistribution):
        return _transformed(fn)
    if wrapper == "mixture":
        return _mixture(fn)
    if wrapper == "truncated":
        centre = typical(fn.base_dist)
        return within(centre, getattr(fn.base_dist, "scale", centre), *ends(fn))
    if wrapper:
        return typical(fn.base_dist)
    is_numpyros = type(fn).__module__.startswith("numpyro.")
    return vars(fn).get("loc", np.nan) if is_numpyros else np.nan
