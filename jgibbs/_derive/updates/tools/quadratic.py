"""The gradient and the Hessian of terms that are quadratic in a target's sites.

A normal term's Hessian is `-J'WJ`, where J is the slope of its residuals. J is mostly data, and W one number for each
chain. Keeping the two apart lets all chains share the products of the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._derive import families
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.parts import Term
from jgibbs._derive.updates.tools.blocks import Grid, Table
from jgibbs._derive.updates.tools.statistics import Reading, sum_to
from jgibbs.dist import _linalg
from jgibbs.dist._banded import NormalChains

_LARGEST_INVERTED = 4


class Slopes(NamedTuple):
    gradient: Array
    times_hessian: Callable[[Array], Array]

    @classmethod
    def of(cls, log_density: Callable[[Array], Array], at: Array) -> "Slopes":
        return cls(*jax.linearize(jax.grad(log_density), at))

    def plus(self, other: "Slopes") -> "Slopes":
        return Slopes(self.gradient + other.gradient, lambda x: self.times_hessian(x) + other.times_hessian(x))


def slopes_of_terms(target: Target, state: State, data: Any, at: Array) -> Slopes:
    """With the sites' elements at `at`, which is flat."""
    pairs = zip(target.terms, target.roles, strict=True)
    return reduce(Slopes.plus, (_of_term(target, term, roles, state, data, at) for term, roles in pairs))


@dataclass(frozen=True)
class Banded:
    """The conditional of a target whose elements lie in chains."""

    target: Target
    slots: Table | Grid  # with the axes (step, column)
    width: int

    def __call__(self, state: State, data: Any) -> NormalChains:
        """Elements that are far enough apart share a product with the Hessian, which gives all their columns."""
        rows, size, period = self.slots(data), self.target.size, 2 * self.width + 1
        gradient, times_hessian = slopes_of_terms(self.target, state, data, jnp.zeros(size))
        steps = jnp.arange(len(rows))[:, None, None]

        def columns(phase: Array) -> Array:
            probe = jnp.broadcast_to(1.0 * (steps[:, 0] % period == phase), rows.shape)
            return self.slots.take(times_hessian(self.slots.put(jnp.zeros(size), probe, data)), data)

        products, leads = jax.vmap(columns)(jnp.arange(period)), jnp.arange(self.width + 1)[:, None]
        is_wanted = (steps + leads) % period == jnp.arange(period)[:, None, None, None]
        padding = (rows == size)[:, None] & (leads == 0)
        return NormalChains(self.slots.take(gradient, data), padding - jnp.sum(is_wanted * products[:, :, None], 0))


def _of_term(target: Target, term: Term, roles: tuple[str, ...], state: State, data: Any, at: Array) -> Slopes:
    def read(flat: Array) -> Term:
        found = target.program.evaluate(term, state | target.split(flat), data)
        if isinstance(family := found.family, families.LocationScale):  # only for coordinates, which need not be exact
            found = replace(found, family=families.Normal(family.value, family.loc, family.scale))
        return jax.tree.map(lambda leaf: leaf.astype(float), found)

    def moving_part(flat: Array) -> tuple[Array, Term]:
        """Of the residuals. A mean that many rows share keeps its own small shape."""
        found = read(flat)
        family: Any = found.family
        if len(roles) == 2:
            return family.value - family.mean, found
        return family.value if roles == ("value",) else -family.mean, found

    moving, push, found = jax.linearize(moving_part, at, has_aux=True)
    reading, transposed = Reading(found, roles[0]), jax.linear_transpose(push, at)

    def pull(amounts: Array) -> Array:
        return -transposed(sum_to(amounts, moving.shape))[0]

    if not isinstance(term.family, families.MultivariateNormal):
        return _of_numbers(reading, moving.shape, push, pull)
    if (precision := _small_shared_precision(reading.family)) is None:
        return Slopes.of(lambda flat: read(flat).summands().sum(), at)
    residuals = sum_to(reading.weighted(reading.family.value - reading.family.mean, moving.shape[-1:]), moving.shape)
    counts = sum_to(reading.weighted(1), moving.shape[:-1])[..., None]
    return Slopes(
        pull(_linalg.matvec(precision, residuals)), lambda x: pull(_linalg.matvec(precision, counts * push(x)))
    )


def _of_numbers(
    reading: Reading, shape: tuple[int, ...], push: Callable[[Array], Array], pull: Callable[[Array], Array]
) -> Slopes:
    family = reading.family
    is_half = isinstance(family, families.HalfNormal)
    residuals, sd = (family.value, family.scale) if is_half else (family.value - family.mean, family.sd)
    if sd.size == 1:
        counts, precision = sum_to(reading.weighted(1), shape), sd.reshape(()) ** -2
        return Slopes(pull(reading.weighted(residuals)) * precision, lambda x: pull(counts * push(x)) * precision)
    precisions = sum_to(reading.weighted(sd**-2), shape)
    return Slopes(pull(reading.weighted(residuals * sd**-2)), lambda x: pull(precisions * push(x)))


def _small_shared_precision(family: Any) -> Array | None:
    *_, matrix = family.by_role().values()
    size = matrix.shape[-1]
    if size > _LARGEST_INVERTED or matrix.size > size**2:
        return None
    matrix = matrix.reshape(size, size)
    if isinstance(family, families.NormalByPrecision):
        return matrix
    return _linalg.inverse(matrix if isinstance(family, families.NormalByCovariance) else _linalg.gram(matrix))
