"""What an update needs of its sites while it runs. It holds no data, and compares by value."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._derive.parts import Site, Term
from jgibbs._derive.program import Program


@dataclass(frozen=True)
class Target:
    program: Program
    sites: tuple[Site, ...]
    terms: tuple[Term, ...]  # those that the sites are in, apart from their own bounds
    roles: tuple[tuple[str, ...], ...]  # for each term, its parameters that depend on the sites

    @property
    def site(self) -> Site:
        return self.sites[0]

    @property
    def size(self) -> int:
        return sum(site.size for site in self.sites)

    def read(self, state: State, data: Any) -> tuple[Term, ...]:
        """The terms, with arrays in their fields."""
        return self.program.evaluate(self.terms, state, data)

    def log_density(self, state: State, data: Any) -> Array:
        return self.program.total(self.terms, state, data)

    def bounds(self, state: State, data: Any) -> tuple[Array, Array]:
        lower, upper = self.program.evaluate((self.site.lower, self.site.upper), state, data)
        return jnp.asarray(lower, float), jnp.asarray(upper, float)

    def flat(self, state: State) -> Array:
        """All the sites' elements as one vector."""
        return jnp.concatenate([jnp.ravel(state[site.name]) for site in self.sites])

    def split(self, flat: Array) -> State:
        parts = jnp.split(flat, np.cumsum([site.size for site in self.sites])[:-1])
        return {site.name: part.reshape(site.shape) for site, part in zip(self.sites, parts, strict=True)}
