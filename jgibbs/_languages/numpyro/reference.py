"""NumPyro's own log density for each site, and where it can be believed. It owes nothing to our terms."""

import copy
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as npd
from jax import Array
from numpyro import handlers

from jgibbs._core.kernel import State
from jgibbs._languages.numpyro.inputs import unmasked
from jgibbs._languages.numpyro.nesting import elementwise, nested, parameters, unwrap, wrapper_of
from jgibbs._languages.numpyro.sites import is_placeholder, samples
from jgibbs._languages.numpyro.supports import BOUNDED, HAVE_DENSITY_AT_ZERO, declared_ends
from jgibbs.dist._base import is_known

_LEAST_TAIL = 1e-4  # NumPyro takes tails from differences of CDFs
_LARGEST_SHAPE = 1e3  # at which JAX's incomplete beta and gamma functions are still precise


class Reference(NamedTuple):
    """Of one site. Both have its batch shape, and are None if NumPyro cannot evaluate it."""

    log_prob: Array | None
    is_reliable: Array | None


def references(run: Callable[[], Any], values: State) -> dict[str, Reference]:
    """At these values of the latent sites, by the user's names."""
    found = {}
    with numpyro.validation_enabled(False), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of values outside a support
        trace = handlers.trace(handlers.substitute(handlers.seed(run, 0), values)).get_trace()
        for site in samples(trace):
            name, value = site["name"], site["value"]
            site["value"] = jnp.asarray(unmasked(value) if is_known(value) else value)
            try:
                log_prob = _validating(site["fn"]).log_prob(site["value"])
            except (NotImplementedError, TypeError, ValueError):  # such as for categories that are given as floats
                found[name] = Reference(None, None)
                continue
            reliable = _is_reliable(site, is_placeholder(trace, name))
            spare = site["fn"].event_dim - unwrap(site["fn"])[0].event_dim
            reliable = reliable.all(tuple(range(-spare, 0)))
            if wrapper_of(unwrap(site["fn"])[0]) == "censored":
                reliable &= log_prob > np.log(_LEAST_TAIL)
            scale = 1.0 if site["scale"] is None else site["scale"]
            found[name] = Reference(scale * log_prob, reliable)
    return found


def _validating(fn: Any) -> Any:
    """A copy whose innermost distributions keep to their supports. A wrapper's own may be declared wrongly."""
    fn = copy.copy(fn)
    if type(fn) in HAVE_DENSITY_AT_ZERO:
        fn.support = npd.constraints.nonnegative
    support = elementwise(fn.support) if wrapper_of(fn) in (None, "truncated") else None
    fn._validate_args = support is not None and not support.event_dim and not fn.event_dim
    for name in ("base_dist", "_component_distribution", "_component_distributions") if wrapper_of(fn) else ():
        if isinstance(inner := vars(fn).get(name), list):
            setattr(fn, name, [_validating(part) for part in inner])
        elif inner is not None:
            setattr(fn, name, _validating(inner))
    return fn


def _is_reliable(site: Any, is_placeholder: bool) -> Array:
    """For each element of the unwrapped distribution."""
    (fn, mask), value = unwrap(site["fn"]), jnp.asarray(site["value"])
    event_axes, parts = tuple(range(-fn.event_dim, 0)), list(nested(fn))
    has_tails = any(wrapper_of(part) in ("truncated", "censored") for part in parts)
    reliable = ~jnp.isnan(value).any(event_axes) & (mask if is_placeholder else True)
    reliable = reliable & jnp.ones(site["fn"].shape()[: len(site["fn"].shape()) - fn.event_dim], bool)
    for part in parts:
        for condition in _conditions(part, has_tails):
            is_aligned = part is fn and jnp.ndim(condition) <= len(fn.batch_shape)
            reliable &= condition if is_aligned else jnp.all(condition)
    if any(wrapper_of(part) == "censored" for part in parts[1:]):
        return reliable & False
    if isinstance(fn, npd.IntervalCensoredDistribution):
        is_exact = ~fn.left_censored & ~fn.right_censored & (value[..., 0] == value[..., 1])
        return reliable & (is_exact | ~jnp.isclose(value[..., 0], value[..., 1]))
    return reliable


def _conditions(fn: Any, has_tails: bool) -> list[Any]:
    """That NumPyro neither clamps a parameter, nor takes an invalid one, nor loses its digits."""
    found: list[Any] = []
    for name, constraint, x in parameters(fn):
        axes = tuple(range(-min(constraint.event_dim, jnp.ndim(x)), 0))
        if name in ("probs", "gate"):
            found.append(jnp.all((x > 1e-9) & (x < 1 - 1e-9), axes))
        elif name == "scale_tril":
            unexplained = jnp.diagonal(x, axis1=-2, axis2=-1) ** 2 / jnp.sum(x**2, -1)
            found.append(jnp.all(unexplained > 1e-4, -1) & (x.dtype != np.float32))
        elif isinstance(elementwise(constraint), BOUNDED):
            lower, upper = declared_ends(constraint)
            found.append(jnp.all((x > lower) & (x < upper), axes))
        if has_tails and name.startswith(("concentration", "df", "total_count")):
            found.append(x < _LARGEST_SHAPE)
    if isinstance(fn, npd.OrderedLogistic):
        found.append(jnp.all(fn.probs > 1e-9, -1))
    if wrapper_of(fn) == "truncated":
        below = fn.base_dist.cdf(fn.low) if "low" in vars(fn) else 0
        found.append((fn.base_dist.cdf(fn.high) if "high" in vars(fn) else 1) - below > _LEAST_TAIL)
    return found
