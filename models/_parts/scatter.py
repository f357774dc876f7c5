"""Overdispersed starting values around rough estimates."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jgibbs import dist


def scatter_location(key: Array, estimate: Any, spread: Any) -> Array:
    return dist.Normal(estimate, 2 * spread).sample(key)


def scatter_variance(key: Array, estimate: Any) -> Array:
    return estimate * jnp.exp(dist.Normal(0, 1.5).sample(key, jnp.shape(estimate)))
