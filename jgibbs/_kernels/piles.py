"""Moving a pile of neighbours as one.

Each family has a scale (itself, its log, or its log odds) on which a pile can be shifted rigidly. Given the members'
offsets from the pile's centre, that centre has a distribution of the same family.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid, softplus
from jax.scipy.special import logit

from jgibbs.dist import Beta, Exponential, Gamma, InverseGamma, Normal
from jgibbs.dist._beta import open_unit_interval
from jgibbs.dist._gamma import positive_exp


def to_line(base: Any, x: Array) -> Array:
    return logit(x) if isinstance(base, Beta) else jnp.log(x) if isinstance(base, Gamma | InverseGamma) else x


def from_line(base: Any, t: Array) -> Array:
    if isinstance(base, Beta):
        return open_unit_interval(sigmoid(t))
    return positive_exp(t) if isinstance(base, Gamma | InverseGamma) else t


def spread(base: Any) -> Array:
    """Roughly each element's sd on that scale. It must not depend on the elements' values."""
    if isinstance(base, Normal):
        return base.sd
    if isinstance(base, Exponential):
        return 1 / abs(base.rate)
    shape = jnp.minimum(base.a, base.b) if isinstance(base, Beta) else base.shape
    return jnp.maximum(shape, 1) ** -0.5


def centre_distribution(base: Any, offset: Array, total: Callable[[Array], Array]) -> Any:
    """For each pile, on the original scale. `total` sums over its members. For betas this is only a proposal."""
    if isinstance(base, Normal):
        precision = total(base.sd**-2)
        return Normal(total((base.mean - offset) * base.sd**-2) / precision, precision**-0.5)
    if isinstance(base, Exponential):
        return Exponential(total(base.rate))
    if isinstance(base, Gamma):
        return Gamma(total(base.shape), total(base.rate * jnp.exp(offset)))
    if isinstance(base, InverseGamma):
        return InverseGamma(total(base.shape), total(base.scale * jnp.exp(-offset)))
    return Beta(total(base.a), total(base.b))


def log_beta_correction(base: Beta, centre: Array, offset: Array) -> Array:
    """Each member's part in the log of the centre's true density over that of its proposal."""
    return (base.a + base.b) * (softplus(centre) - softplus(centre + offset))
