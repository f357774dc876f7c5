"""The variance of group effects that `interweave` has standardised. Its root is then a regression's slope."""

import jax.numpy as jnp
from jax import Array

from jgibbs import dist
from jgibbs.models._parts.priors import Variance


def regress_variance(
    key: Array, variance: Array, prior: Variance, standardised: Array, estimates: Array, precision: Array
) -> Array:
    """The next `variance`, given normal `estimates` of the effects, of that `precision`.

    The sd's likelihood is normal, and serves as a Metropolis proposal. So the prior alone decides, where
    `jgibbs.metropolis` would compute terms that cancel. A negative sd would reverse an order, and is rejected.
    """
    proposal_key, accept_key = dist.split(key)
    information = jnp.sum(precision * standardised**2)
    slope = jnp.sum(precision * standardised * estimates) / information
    sd = dist.Normal(slope, information**-0.5).sample(proposal_key)
    log_jacobian = jnp.log(sd**2 / variance) / 2
    gain = prior.log_density(sd**2) - prior.log_density(variance) + log_jacobian
    return jnp.where((sd > 0) & (gain > -dist.Exponential(1).sample(accept_key)), sd**2, variance)
