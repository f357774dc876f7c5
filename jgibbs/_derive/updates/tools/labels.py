"""The distribution of a discrete site's elements under some of its terms, by going through its values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.kernel import State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.parts import Term
from jgibbs._derive.updates.tools.blocks import Tables
from jgibbs._derive.updates.tools.shares import Shares


@dataclass(frozen=True)
class Labels:
    shares: Shares
    first: int
    count: int

    @classmethod
    def of(
        cls, blanket: Blanket, terms: Sequence[Term], tables: Tables, elements: np.ndarray | None = None
    ) -> "Labels":
        assert blanket.values
        return cls(Shares.of(blanket, terms, tables, elements), blanket.values.start, len(blanket.values))

    def __call__(self, is_due: Array | None, state: State, data: Any) -> dist.Distribution:
        """The conditional of all the elements that it was made for. If those are tied, it holds where `is_due`."""
        site = self.shares.site

        def log_masses(value: Array) -> Array:
            x = jnp.full(site.shape, value) if is_due is None else jnp.where(is_due, value, state[site.name])
            return self.shares(state | {site.name: x}, data)

        if (self.first, self.count) == (0, 2):
            return dist.Bernoulli(logits=log_masses(jnp.asarray(1)) - log_masses(jnp.asarray(0)))
        index = dist.Categorical(logits=jax.vmap(log_masses, out_axes=-1)(self.first + jnp.arange(self.count)))
        return Offset(index, jnp.asarray(self.first)) if self.first else index


class Offset(dist.Distribution):
    """An index or a count, from `first` on."""

    _support = "discrete"

    def __init__(self, index: dist.Distribution, first: Any) -> None:
        self.index, self.first = index, first

    def _batch_shape(self) -> tuple[int, ...]:
        return self.index._batch_shape()

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        index = self.index.sample(key, shape)
        return jnp.where(index < 0, index, index + self.first.astype(int))

    def _log_density(self, x: Array) -> Array:
        return self.index.log_density(x - self.first)
