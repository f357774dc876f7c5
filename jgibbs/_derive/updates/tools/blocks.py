"""What updates build their blocks with."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Conditional, Kernel, KernelLike, State, VariableBlock, compose
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.parts import Term
from jgibbs.dist import Distribution


def described(kernel: KernelLike, **fields: Any) -> Kernel:
    """With these fields set in each block: `family` for an exact draw, `note`, `is_extra`."""
    return Kernel(tuple(replace(block, **fields) for block in compose(kernel).blocks))


@dataclass(frozen=True)
class Table:
    """An array of indices, which `table(data)` gives."""

    place: int

    def __call__(self, data: Any) -> Array:
        return data["tables"][self.place]

    def take(self, flat: Array, data: Any) -> Array:
        """An index beyond the end gives 0."""
        return flat.at[self(data)].get(mode="fill", fill_value=0)

    def put(self, flat: Array, values: Array, data: Any) -> Array:
        return flat.at[self(data)].set(values, mode="drop")


@dataclass(frozen=True)
class Grid:
    """In place of a `Table` that has all positions in order, by rows or by columns. It needs no look-ups."""

    shape: tuple[int, int]
    is_by_rows: bool

    def __call__(self, data: Any) -> Any:
        return self.take(np.arange(self.shape[0] * self.shape[1]), data)

    def take(self, flat: Any, data: Any) -> Any:
        return flat.reshape(self.shape) if self.is_by_rows else flat.reshape(self.shape[::-1]).T

    def put(self, flat: Array, values: Array, data: Any) -> Array:
        return jnp.ravel(values if self.is_by_rows else values.T)


class Tables:
    """Indices travel in the data, so that compiling neither slows with their size nor depends on their values."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def add(self, array: np.ndarray) -> Table:
        self.arrays.append(np.asarray(array, int))
        return Table(len(self.arrays) - 1)

    def slots(self, positions: np.ndarray, size: int) -> Table | Grid:
        """For a matrix of all the positions below `size`, and perhaps padding."""
        grids = [Grid(positions.shape, is_by_rows) for is_by_rows in (True, False) if positions.size == size]
        return next((grid for grid in grids if np.array_equal(grid(None), positions)), None) or self.add(positions)


class Summing:
    """A block that can give the sum of its terms over all that it draws from."""

    @property
    def summed_terms(self) -> tuple[Term, ...]:
        raise NotImplementedError

    def log_total(self, state: State, data: Any) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class PartBlock(VariableBlock):
    """An exact draw of some elements of one site, or of all those of several.

    `slots(data)` gives their flat positions in the shape of a draw. A position beyond the last is padding.
    """

    target: Target
    slots: Table | Grid
    conditional: Conditional
    # `(name, state, data) -> distribution` for each of a site's elements. It is given if the block draws them all.
    marginal: Callable[[str, State, Any], Distribution] | None = None
    family: str = field(default="", kw_only=True)
    kind = "gibbs"

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(site.name for site in self.target.sites)

    @property
    def method(self) -> str:
        return f"exact draw: {self.family}"

    def conditional_of(self, name: str) -> Conditional | None:
        return Fixed(self.marginal, name) if self.marginal and name in self.names else None

    def drawn_in(self, state: State, data: Any) -> Array:
        """The elements that the block draws, in the shape of a draw."""
        return self.slots.take(self.target.flat(state), data)

    def placed(self, drawn: Array, state: State, data: Any) -> State:
        flat = jnp.zeros(self.target.size) if self.marginal else self.target.flat(state).astype(drawn.dtype)
        return self.target.split(self.slots.put(flat, drawn, data))

    def log_conditional(self, state: State, data: Any, at: State) -> Array:
        return self.conditional(state, data).log_density(self.drawn_in(at, data)).sum()

    def update(self, key: Array, state: State, data: Any) -> State:
        return self.placed(self.conditional(state, data).sample(key), state, data)


def of_site(target: Target, slots: Table | Grid, name: str, data: Any, by_slot: Array) -> Array:
    """One site's elements, in its shape, from an array in the shape of a draw of the whole target."""
    return target.split(slots.put(jnp.zeros(target.size), by_slot, data))[name]


def set_by_set(target: Target, sets: list[np.ndarray], tables: Tables, conditional: Any, family: str) -> Kernel:
    """A block for each set of independent elements. `conditional(slots, state, data)` is that of one set."""
    name, note = target.site.name, f"in {len(sets)} sets, each of independent elements"
    slots = [tables.add(chosen) for chosen in sets]
    return Kernel(tuple(PartBlock(name, target, x, Fixed(conditional, x), family=family, note=note) for x in slots))
