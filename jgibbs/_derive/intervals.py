"""Points inside intervals, in NumPy where their ends are known, and otherwise in JAX."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jgibbs.dist._base import is_known


def is_infinite(end: Any) -> bool:
    """Whether it is so for all elements, whatever the latent sites are."""
    return isinstance(end, float) and bool(np.isinf(end))


def inner_point(lower: Any, upper: Any, z: Any = 0.0) -> Any:
    """The point of an interval that is at `z` on an unconstrained scale."""
    xp = np if is_known(lower, upper, z) else jnp
    has_lower, has_upper = xp.isfinite(lower), xp.isfinite(upper)
    lower, upper = xp.where(has_lower, lower, 0), xp.where(has_upper, upper, 0)
    one_sided = xp.where(has_lower, lower + xp.exp(z), xp.where(has_upper, upper - xp.exp(z), z))
    return xp.where(has_lower & has_upper, lower + (upper - lower) / (1 + xp.exp(-z)), one_sided)


def within(centre: Any, spread: Any, lower: Any, upper: Any) -> Any:
    """`centre` if it lies between the bounds, and else a point a little inside the nearer."""
    xp = np if is_known(centre, spread, lower, upper) else jnp
    step = xp.minimum(spread, (upper - lower) / 2)
    return xp.where(centre <= lower, lower + step, xp.where(centre >= upper, upper - step, centre))
