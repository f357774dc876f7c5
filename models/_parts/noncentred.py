"""The variance of group effects that `interweave` has standardised. Its root is then a regression's slope."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jgibbs import dist, metropolis
from jgibbs.models._parts.priors import Data, State


def sd_likelihood(standardised: Array, estimates: Array, precision: Array) -> dist.Normal:
    """Given normal `estimates`, of that `precision`, of the sd times each standardised effect."""
    information = jnp.sum(precision * standardised**2)
    return dist.Normal(jnp.sum(precision * standardised * estimates) / information, 1 / jnp.sqrt(information))


def variance_from_sd(name: str, likelihood: Callable[[State, Data], dist.Normal]) -> Any:
    """The Metropolis kernel that proposes from the sd's likelihood, so that only `data[f"{name}_prior"]` can object."""

    def log_density(state: State, data: Data) -> Array:
        fit = likelihood(state, data).log_density(jnp.sqrt(state[name]))
        return fit + data[f"{name}_prior"].log_density(state[name])

    return metropolis(name, log_density, proposal=lambda state, data: _SignedSquare(likelihood(state, data)))


class _SignedSquare(dist.Distribution):
    """A negative sd would reverse an order. Its square keeps the sign, and so is rejected."""

    def __init__(self, root: dist.Normal) -> None:
        self.root = root

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        root = self.root.sample(key, shape)
        return root * abs(root)

    def _log_density(self, x: Array) -> Array:
        return self.root.log_density(jnp.sign(x) * jnp.sqrt(abs(x))) - jnp.log(4 * abs(x)) / 2
