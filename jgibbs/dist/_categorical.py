"""Choices among a few alternatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs.dist._base import Distribution, as_count, is_known
from jgibbs.dist._random import Shape, uniform


class Bernoulli(Distribution):
    """1 with probability `p`, and otherwise 0. Give `p`, or the log odds as `logits`."""

    _support = "discrete"

    def __init__(self, p: Any = None, *, logits: Any = None) -> None:
        self._exactly_one(p=p, logits=logits)
        self.p = None if p is None else self._parameter("p", p, "between 0 and 1")
        self.logits = None if logits is None else self._parameter("logits", logits, "a number")

    def _sample(self, key: Array, shape: Shape) -> Array:
        u = uniform(key, shape)
        if self.logits is not None:
            return as_count(u * (1 + jnp.exp(-self.logits)) < 1, ~jnp.isnan(self.logits))
        p: Any = self.p
        return as_count(u < p, (p >= 0) & (p <= 1))

    def _sample_away_from(self, key: Array, x: Array) -> Array:
        """Flip with the other value's probability times up to 1.5. Liu's (1996) limit of 2 would be periodic."""
        p: Any = self.p
        logits = jnp.log(p / (1 - p)) if self.logits is None else self.logits
        u, odds = uniform(key, x.shape), jnp.exp(jnp.where(x == 1, -logits, logits))
        flips = u < odds * jnp.minimum(1, 1.5 - u)
        return as_count(flips != (x == 1), ~jnp.isnan(logits))

    def _log_masses(self) -> tuple[Array, Array]:
        if self.logits is not None:
            return jax.nn.log_sigmoid(-self.logits), jax.nn.log_sigmoid(self.logits)
        p: Any = self.p
        return jnp.log1p(-p), jnp.log(p)

    def _log_density(self, x: Array) -> Array:
        log_zero, log_one = self._log_masses()
        return jnp.where(x == 1, log_one, jnp.where(x == 0, log_zero, -jnp.inf))

    def _cdf(self, x: Array) -> Array:
        return jnp.where(x < 0, 0, jnp.where(x < 1, jnp.exp(self._log_masses()[0]), 1))


class Categorical(Distribution):
    """An index from 0 along the last axis of the weights `p`, or of their logs, `logits`.

    The weights need not sum to 1.
    """

    _support = "discrete"

    def __init__(self, p: Any = None, *, logits: Any = None) -> None:
        self._exactly_one(p=p, logits=logits)
        self.p = None if p is None else self._parameter("p", p, "finite and at least 0", ndim=1)
        self.logits = None if logits is None else self._parameter("logits", logits, "a number", ndim=1)
        if self.p is not None and is_known(self.p) and not self.p.any(-1).all():
            raise ValueError("Categorical: `p` is 0 for every category; at least one must be possible.")
        if self.logits is not None and is_known(self.logits) and not np.isfinite(self.logits.max(-1)).all():
            raise ValueError("Categorical: `logits` must hold at least one finite value, and no +inf.")

    def _batch_shape(self) -> Shape:
        return jax.tree.leaves(self)[0].shape[:-1]

    def _log_masses(self) -> Array:
        logits: Any = self.logits if self.p is None else jnp.log(self.p)
        return jax.nn.log_softmax(logits)

    def _sample(self, key: Array, shape: Shape) -> Array:
        # Gumbel's trick never picks a category of weight 0, as a rounded cumulative sum could.
        log_masses = self._log_masses()
        gumbel = -jnp.log(-jnp.log(uniform(key, (*shape, log_masses.shape[-1]))))
        return as_count(jnp.argmax(log_masses + gumbel, -1), ~jnp.isnan(log_masses).any(-1))

    def _log_density(self, x: Array) -> Array:
        log_masses = self._log_masses()
        return jnp.where(x[..., None] == jnp.arange(log_masses.shape[-1]), log_masses, -jnp.inf).max(-1)

    def _cdf(self, x: Array) -> Array:
        masses = jnp.exp(self._log_masses())
        return jnp.where(jnp.arange(masses.shape[-1]) <= x[..., None], masses, 0).sum(-1)
