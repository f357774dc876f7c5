"""Where a distribution's values can lie.

NumPyro declares a wrapper's support from its last transform or its first component alone. Here it is worked out from
all that is inside.
"""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
from jax import Array
from numpyro.distributions import constraints, transforms

from jgibbs._derive.intervals import is_infinite
from jgibbs._languages.numpyro.nesting import components, elementwise, elementwise_step, steps_of, wrapper_of
from jgibbs.dist import _linalg
from jgibbs.dist._base import is_known

BOUNDED = (constraints.greater_than, constraints.less_than, constraints.interval)
INTERVALS = (type(constraints.real), *BOUNDED)
HAVE_DENSITY_AT_ZERO = (npd.Exponential, npd.HalfNormal, npd.HalfCauchy)


def declared_ends(constraint: Any) -> tuple[Any, Any]:
    constraint = elementwise(constraint)
    if constraint is constraints.boolean or constraint is constraints.positive_ordered_vector:
        return 0, 1 if constraint.is_discrete else np.inf
    if isinstance(constraint, constraints.multinomial):
        return 0, np.inf
    return getattr(constraint, "lower_bound", -np.inf), getattr(constraint, "upper_bound", np.inf)


def _least(*ends: Any) -> Any:
    finite = [end for end in ends if not (is_infinite(end) and end > 0)]
    if not finite or any(map(is_infinite, finite)):
        return -np.inf if finite else np.inf
    return reduce(np.minimum if is_known(finite) else jnp.minimum, finite)


def _greatest(*ends: Any) -> Any:
    return -_least(*(-end for end in ends))


def overlap(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    return _greatest(first[0], second[0]), _least(first[1], second[1])


def rises(transform: Any) -> Any:
    """For each element, whether the transform increases. None if it is not known to be monotone."""
    if isinstance(transform, transforms.AffineTransform):
        return transform.scale > 0
    if isinstance(transform, transforms.PowerTransform):
        return transform.exponent > 0
    if isinstance(transform, transforms.IdentityTransform):
        return True
    try:
        return transform.sign > 0
    except NotImplementedError:
        return None


def choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Like `where`, but an end that is infinite for good stays a plain float."""
    if is_known(condition) and (np.all(condition) or not np.any(condition)):
        return if_true if np.all(condition) else if_false
    return jnp.where(condition, if_true, if_false)


def image(transform: Any, lower: Any = -np.inf, upper: Any = np.inf) -> tuple[Any, Any]:
    """The ends of what the transform makes of an interval."""
    transform = elementwise_step(transform)
    if isinstance(transform, transforms.AbsTransform):
        return _greatest(0.0, lower, -upper), _greatest(-lower, upper)
    # NumPyro takes an affine map's scale to be positive unless it can see otherwise.
    is_affine = isinstance(transform, transforms.AffineTransform)
    first, last = (-np.inf, np.inf) if is_affine else declared_ends(transform.codomain)
    start, end = declared_ends(transform.domain)
    # The domain's own ends map to the codomain's, where a formula might divide by zero.
    open_below, open_above = (
        is_infinite(x) or (not is_affine and is_known(x, y) and np.all(x == y))
        for x, y in ((lower, start), (upper, end))
    )
    if is_affine:
        open_below, open_above = open_below and is_infinite(start), open_above and is_infinite(end)
    rising = None if open_below and open_above else rises(transform)
    if rising is None:
        return first, last
    lower, upper = overlap((lower, upper), (start, end))
    from_lower = choose(rising, first, last) if open_below else transform(1.0 * lower)
    from_upper = choose(rising, last, first) if open_above else transform(1.0 * upper)
    return choose(rising, from_lower, from_upper), choose(rising, from_upper, from_lower)


def _over_components(end: Any, mixture: Any, reduction: str) -> Any:
    if not np.ndim(end):
        return end
    each = end + np.zeros(mixture.component_distribution.shape())
    return getattr(each, reduction)(mixture.mixture_dim)


def ends(fn: Any) -> tuple[Any, Any]:
    """The least interval that holds each element. There may be gaps in it, which the density shows."""
    wrapper = wrapper_of(fn)
    if wrapper in (None, "truncated"):
        return declared_ends(fn.support)
    lowers, uppers = zip(*map(ends, components(fn)), strict=True)
    lower, upper = _least(*lowers), _greatest(*uppers)
    if wrapper == "transformed":
        for transform in steps_of(fn.transforms):
            lower, upper = image(transform, lower, upper)
        if type(fn).support is not npd.TransformedDistribution.support:
            lower, upper = overlap((lower, upper), declared_ends(fn.support))
    elif wrapper in ("zero-inflated", "hurdle"):
        lower, upper = _least(lower, 0), _greatest(upper, 0)
    elif isinstance(fn, npd.MixtureSameFamily):
        lower, upper = _over_components(lower, fn, "min"), _over_components(upper, fn, "max")
    elif isinstance(fn, npd.MixtureGeneral) and fn._support is not None:
        lower, upper = overlap((lower, upper), declared_ends(fn._support))
    return lower, upper


def is_positive_definite(x: Array) -> Array:
    """NumPyro looks at the least eigenvalue, which is lost to rounding when the rows' units differ."""
    sd = jnp.sqrt(abs(jnp.diagonal(x, axis1=-2, axis2=-1)))
    symmetric = (abs(x - x.mT) <= 1e-5 * sd[..., None] * sd[..., None, :]).all((-2, -1))
    return symmetric & jnp.isfinite(_linalg.log_determinant(_linalg.cholesky(x)))


def contains(fn: Any, value: Array, closed: bool) -> Array | None:
    """For an unwrapped distribution; None if anything goes. `closed` admits a 0 at which there is a density."""
    support = elementwise(fn.support)
    is_scalar = support is not None and not support.event_dim
    if wrapper_of(fn) not in (None, "truncated") and is_scalar:
        lower, upper = ends(fn)
        if is_infinite(lower) and is_infinite(upper):
            return None
        inside = (value >= lower) & (value <= upper)
        return inside & (value % 1 == 0) if support.is_discrete else inside
    if support is None or type(fn) is npd.Unit or isinstance(support, type(constraints.real)):
        return None
    if isinstance(support, type(constraints.positive_definite)):
        return is_positive_definite(jnp.asarray(value, float))
    return support(value) | (value == 0) if closed and type(fn) in HAVE_DENSITY_AT_ZERO else support(value)


def has_atoms(fn: Any) -> bool:
    """Whether any single value has a probability of its own."""
    if wrapper_of(fn) is None:
        return type(fn) is npd.Delta or bool(fn.support.is_discrete)
    return wrapper_of(fn) == "hurdle" or any(map(has_atoms, components(fn)))
