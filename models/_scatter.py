"""Overdispersed starting values around rough estimates."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jgibbs import dist
from jgibbs.models._priors import Location


def scatter_location(key: Array, estimate: Any, spread: Any) -> Array:
    return dist.Normal(estimate, 2 * spread).sample(key)


def scatter_variance(key: Array, estimate: Any) -> Array:
    return estimate * jnp.exp(dist.Normal(0, 1.5).sample(key, jnp.shape(estimate)))


def conflicts(prior: Location, estimate: Array) -> Array:
    """Whether the estimate is over 3 sds from the prior's mean."""
    return prior.precision * (estimate - prior.mean) ** 2 > 9


def scatter_beside_prior(key: Array, mean: Array, variance: Array, prior: Location) -> tuple[Array, Array]:
    """A mean and a variance. A prior that conflicts may add a mode where the variance spans the gap."""
    side_key, mean_key, variance_key = dist.split(key, 3)
    at_prior = conflicts(prior, mean) & (dist.Bernoulli(0.5).sample(side_key) == 1)
    centre, spread = jnp.where(at_prior, prior.mean, mean), jnp.where(at_prior, 1 / prior.precision, variance) ** 0.5
    variance += at_prior * (mean - prior.mean) ** 2
    return scatter_location(mean_key, centre, spread), scatter_variance(variance_key, variance)
