"""Scaling group effects together with their sd, which the two cannot do in turn when that sd is small."""

import jax.numpy as jnp
from jax import Array

from jgibbs import dist
from jgibbs.models._parts.priors import Variance


def stretch_factor(
    key: Array, effects: Array, estimates: Array, precision: Array, variance: Array, prior: Variance
) -> Array:
    """A factor for the `effects` and the root of their `variance`, given normal `estimates` of the effects.

    The factor's likelihood is normal, and serves as a Metropolis proposal. The variance's prior decides. A negative
    factor would reverse an order, and is rejected.
    """
    proposal_key, accept_key = dist.split(key)
    information = jnp.sum(precision * effects**2)
    factor = dist.Normal(jnp.sum(precision * effects * estimates) / information, information**-0.5).sample(proposal_key)
    log_ratio = prior.log_density(variance * factor**2) - prior.log_density(variance) + jnp.log(abs(factor))
    return jnp.where((factor > 0) & (log_ratio > -dist.Exponential(1).sample(accept_key)), factor, 1)
