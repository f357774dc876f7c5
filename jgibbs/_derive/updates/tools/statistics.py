"""Summing, for each element of a site, what its terms contribute to a conjugate conditional.

Nothing here reads the site's current value, and nothing large is subtracted, so the sums are exact in any units.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.parts import Shape, Term


class Reading(NamedTuple):
    """A term with its arrays. One of its parameters, the `role`, depends on the site."""

    term: Term
    role: str

    @property
    def family(self) -> Any:
        return self.term.family

    @property
    def parameter(self) -> Array:
        return getattr(self.family, self.role)

    def weighted(self, amount: Any, event_shape: Shape = ()) -> Array:
        """For each summand. One that is masked gives 0, whatever its parameters are."""
        if self.term.weight is not None:
            weight = self.term.weight[(..., *[None] * len(event_shape))]
            amount = jnp.where(weight != 0, weight * amount, 0)
        return jnp.broadcast_to(jnp.asarray(amount, float), self.term.shape + event_shape)


class Statistics:
    """A site's terms with the site at `at`, and a way to credit its elements with what they contribute."""

    def __init__(self, target: Target, at: Any, state: State, data: Any) -> None:
        roles, self._shape = [role for (role,) in target.roles], target.site.shape

        def read(x: Array) -> tuple[list[Array], tuple[Term, ...]]:
            terms = jax.tree.map(lambda leaf: leaf.astype(float), target.read(state | {target.site.name: x}, data))
            return [getattr(term.family, role) for term, role in zip(terms, roles, strict=True)], terms

        _, self._pull_back, terms = jax.vjp(
            read, jnp.broadcast_to(jnp.asarray(at, float), target.site.shape), has_aux=True
        )
        self.readings = [Reading(term, role) for term, role in zip(terms, roles, strict=True)]

    def credit(self, amounts: Sequence[Array]) -> Array:
        """For each element: the sum of the terms' amounts, each times the slope of its term's role in that element."""
        sums = [sum_to(x, reading.parameter.shape) for x, reading in zip(amounts, self.readings, strict=True)]
        return self._pull_back(sums)[0]

    def largest(self, amounts: Sequence[Any]) -> Array:
        """For each element: the largest amount among the unmasked summands whose role is a copy of it."""
        size = math.prod(self._shape)
        # A copy's derivative is its element's number, and a constant's is 0.
        numbers = jnp.arange(1.0, size + 1).reshape(self._shape)
        (owners,) = jax.linear_transpose(self._pull_back, [reading.parameter for reading in self.readings])((numbers,))
        found = jnp.full(size + 1, -jnp.inf)
        for reading, owner, amount in zip(self.readings, owners, amounts, strict=True):
            index = jnp.where(reading.weighted(1) != 0, owner.astype(int), 0)
            found = found.at[index].max(jnp.broadcast_to(amount, index.shape))
        return found[1:].reshape(self._shape)


def sum_to(x: Array, shape: Shape) -> Array:
    """The reverse of broadcasting."""
    x = x.sum(tuple(range(x.ndim - len(shape))))
    return x.sum(tuple(axis for axis, size in enumerate(shape) if size == 1), keepdims=True)
