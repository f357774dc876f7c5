"""How NumPyro's distributions wrap one another."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
from numpyro.distributions import constraints, transforms

from jgibbs.dist._base import is_known

_TRUNCATED = (
    npd.LeftTruncatedDistribution,
    npd.RightTruncatedDistribution,
    npd.TwoSidedTruncatedDistribution,
    npd.LeftTruncatedGamma,
    npd.RightTruncatedGamma,
    npd.TwoSidedTruncatedGamma,
)
_WRAPPERS = {
    "expanded": (npd.ExpandedDistribution,),
    "independent": (npd.Independent,),
    "masked": (npd.MaskedDistribution,),
    "transformed": (npd.TransformedDistribution, npd.FoldedDistribution),
    "mixture": (npd.MixtureGeneral, npd.MixtureSameFamily),
    "zero-inflated": (npd.ZeroInflatedProbs, npd.ZeroInflatedLogits),
    "hurdle": (npd.HurdleProbs,),
    "truncated": _TRUNCATED,
    "censored": (npd.LeftCensoredDistribution, npd.RightCensoredDistribution, npd.IntervalCensoredDistribution),
}
_BY_LOG_PROB = {kind.log_prob: name for name, kinds in _WRAPPERS.items() for kind in kinds}


def wrapper_of(fn: Any) -> str | None:
    """How `fn` is made from other distributions. A subclass with a density of its own is no known wrapper."""
    kind = type(fn)
    if kind.__module__ == npd.LogNormal.__module__ and issubclass(kind, npd.TransformedDistribution):
        return None  # a named family declares its support rightly, however it is made
    return _BY_LOG_PROB.get(kind.log_prob)


def unwrap(fn: Any) -> tuple[Any, Any]:
    """The distribution within any expansions, reinterpretations and masks, and the masks as one of its batch shape."""
    mask: Any = np.ones((), bool)
    while type(fn) in (npd.ExpandedDistribution, npd.Independent, npd.MaskedDistribution):
        if isinstance(fn, npd.MaskedDistribution):
            mask = mask & (np if is_known(fn._mask) else jnp).asarray(fn._mask, bool)
        if isinstance(fn, npd.Independent) and np.ndim(mask):
            mask = mask[(..., *[None] * fn.reinterpreted_batch_ndims)]
        fn = fn.base_dist
    return fn, mask


def components(fn: Any) -> list[Any]:
    """The distributions that a wrapper's values come from."""
    if wrapper_of(fn) != "mixture":
        return [fn.base_dist] if wrapper_of(fn) or isinstance(fn, npd.TransformedDistribution) else []
    return fn.component_distributions if isinstance(fn, npd.MixtureGeneral) else [fn.component_distribution]


def nested(fn: Any) -> Iterator[Any]:
    """`fn`, and then every distribution within it."""
    yield fn
    if wrapper_of(fn) == "mixture":
        yield fn.mixing_distribution
    for component in components(fn):
        yield from nested(component)


def steps_of(chain: Any) -> list[Any]:
    """A list of transforms, with compositions taken apart."""
    steps = []
    for transform in chain:
        steps += steps_of(transform.parts) if isinstance(transform, transforms.ComposeTransform) else [transform]
    return steps


def elementwise_step(transform: Any) -> Any:
    while isinstance(transform, transforms.IndependentTransform):
        transform = transform.base_transform
    return transform


def elementwise(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def parameters(fn: Any) -> Iterator[tuple[str, Any, Any]]:
    """Each parameter's name, constraint and value, for those that NumPyro can check."""
    for name, constraint in fn.arg_constraints.items():
        # Looking up one that was not given would compute it.
        value = vars(fn).get(name)
        if value is not None and not constraints.is_dependent(constraint):
            yield name, constraint, value
