"""An array of a graph as a formula for any one of its rows, which can then be evaluated at only some of them.

The rows are the array's elements, in order. Every table here has the axes (row, addend), and either has a length of 1
where nothing varies along it. Only within a `Dot` are there several addends.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

Formula: TypeAlias = "Known | Picked | Applied | Dot"


@dataclass(frozen=True, eq=False)
class Known:
    """Data. If they are one number of the graph's, it is named, and so stays a literal or a constant, as it was."""

    table: np.ndarray
    number: int | None = None


@dataclass(frozen=True, eq=False)
class Picked:
    """Elements of a latent value of the graph's, at the flat positions in the table."""

    table: np.ndarray
    number: int
    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class _Compound:
    operands: tuple[Formula, ...]

    @cached_property
    def leaves(self) -> tuple[Known | Picked, ...]:
        return tuple(dict.fromkeys(leaves_of(*self.operands)))


@dataclass(frozen=True, eq=False)
class Applied(_Compound):
    """A function that works element by element."""

    name: str
    function: Callable[..., Array]
    exponent: float | None = None  # if it raises its first operand to a fixed power

    @cached_property
    def has_addends(self) -> bool:
        return any(map(has_addends, self.operands))


@dataclass(frozen=True, eq=False)
class Dot(_Compound):
    """The sum over the addends of a product of two. The first is `Known`, and has all the addends."""


def compact(table: np.ndarray, axes: Sequence[int] | None = None) -> np.ndarray:
    """With a length of 1 along each of these axes, by default all, on which it does not vary."""
    for axis in range(table.ndim) if axes is None else axes:
        if table.shape[axis] > 1:
            first = table.take([0], axis)
            table = first if (table == first).all() else table
    return table


def leaves_of(*formulas: Formula) -> Iterator[Known | Picked]:
    for formula in formulas:
        yield from formula.leaves if isinstance(formula, _Compound) else [formula]


def has_addends(formula: Formula) -> bool:
    if isinstance(formula, Known | Picked):
        return formula.table.shape[1] > 1
    return isinstance(formula, Applied) and formula.has_addends


def varying_leaves(*formulas: Formula) -> list[Known | Picked]:
    """Rows that agree in all of these have the same value."""
    return [leaf for leaf in dict.fromkeys(leaves_of(*formulas)) if len(leaf.table) > 1]


def numbers_in(*formulas: Formula) -> list[int]:
    """The values of the graph that are needed to evaluate them."""
    return sorted({leaf.number for leaf in leaves_of(*formulas) if leaf.number is not None})


class AtRows:
    """Evaluates formulas under JAX at some rows. A row of -1 is padding, and gets any value."""

    def __init__(self, rows: np.ndarray, values: Mapping[int, Array]) -> None:
        self._rows, self._values = rows, values
        self._found: dict[Formula, Any] = {}

    def __call__(self, formula: Formula) -> Any:
        """A table, or one number."""
        if formula not in self._found:
            self._found[formula] = self._evaluate(formula)
        return self._found[formula]

    def as_vector(self, formula: Formula) -> Array:
        """With an element for each row, or one number for all."""
        return jnp.squeeze(self(formula))

    def _evaluate(self, formula: Formula) -> Any:
        if isinstance(formula, Applied):
            return formula.function(*map(self, formula.operands))
        if isinstance(formula, Dot):
            return _dot(*map(self, formula.operands))
        if formula.number is not None and self._values[formula.number].size == 1:
            return self._values[formula.number].reshape(())
        rows = self._rows if len(formula.table) > 1 else np.zeros(1, int)
        if isinstance(formula, Known):
            return formula.table[rows]
        return _look_up(self._values[formula.number], formula.table[rows], rows >= 0)


def _look_up(source: Array, positions: np.ndarray, is_real: np.ndarray) -> Array:
    """Where each row takes its own stretch of the source, a slice does, which is far cheaper than a gather."""
    count, width = positions.shape
    stride, remainder = divmod(source.size, count)
    starts = (positions - np.arange(width) - stride * np.arange(count)[:, None])[is_real]
    start = int(starts[0, 0])
    if not remainder and (starts == start).all() and 0 <= start <= stride - width:
        return source.reshape(count, stride)[:, start : start + width]
    return source.ravel()[positions]


def _dot(known: np.ndarray, other: Any) -> Array:
    other = jnp.broadcast_to(other, (len(other) if other.ndim else 1, known.shape[1]))
    many, few = (known, other) if len(known) >= len(other) else (other, known)
    return (jnp.matmul(many, few[0]) if len(few) == 1 else jnp.einsum("rk,rk->r", many, few))[:, None]
