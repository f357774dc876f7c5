"""An expression, bound to a relation's rows. Its array has the rows' axes, broadcast, and then those of `shape`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jgibbs._core.by_value import Fixed
from jgibbs._core.host.calling import on_host
from jgibbs._derive.parts import Shape
from jgibbs._languages.bugs.graph.variables import Variable
from jgibbs._languages.bugs.syntax import Name

_NEARLY_WHOLE = 1e-8


class Uneven(Exception):
    """The rows differ in a shape that cannot be padded. Those with equal `keys`, along a last axis, agree."""

    def __init__(self, keys: np.ndarray) -> None:
        self.keys = keys


@dataclass(frozen=True, eq=False, kw_only=True)
class Node:
    batch: Shape
    shape: Shape  # of one row's value, without extents of 1
    lengths: np.ndarray | None = None  # of a vector, if those vary with the row. Its last element then pads it
    reads: tuple["Read", ...] = ()
    is_discrete: bool = False
    may_be_infinite: bool = False
    may_be_zero: bool = True  # unlike a continuous draw


@dataclass(frozen=True, eq=False, kw_only=True)
class Known(Node):
    value: np.ndarray
    is_written: bool = False  # as a number in the model, and so the same for all data


@dataclass(frozen=True, eq=False, kw_only=True)
class Read(Node):
    variable: Variable
    table: np.ndarray  # of flat positions
    written: Name
    are_candidates: bool = False  # for an unknown index to choose from, and so not all needed


@dataclass(frozen=True, eq=False, kw_only=True)
class Applied(Node):
    function: Callable[..., Any]  # of arrays whose leading axes of length 1 may be left out
    operands: tuple[Node, ...]
    name: str = ""
    shortcut: Node | None = None  # the same values for less work, once all that it reads is there


@dataclass(frozen=True, eq=False, kw_only=True)
class Chosen(Applied):
    """By unknown indices. The first operand has the candidates, with an axis for each of the other operands."""

    candidates: Read
    axes: tuple[int, ...]  # of the variable, for which the indices are unknown


def known(value: np.ndarray, ndim: int, **fields: Any) -> Known:
    """`ndim` of its axes are one row's."""
    value = np.asarray(value, float)
    return Known(
        batch=value.shape[: value.ndim - ndim],
        shape=value.shape[value.ndim - ndim :],
        value=value,
        is_discrete=bool((value == np.floor(value)).all()),
        may_be_infinite=not np.isfinite(value).all(),
        may_be_zero=not value.all(),
        **fields,
    )


def snapped(values: np.ndarray) -> np.ndarray:
    """Numbers that are whole but for rounding, such as 0.07 * 100, become whole."""
    return np.where(abs(values - np.round(values)) < _NEARLY_WHOLE, np.round(values), values)


def as_whole(node: Node) -> Any:
    return replace(node, value=snapped(node.value)) if isinstance(node, Known) and not node.is_discrete else node


def reads_of(nodes: Sequence[Node]) -> tuple[Read, ...]:
    return tuple(dict.fromkeys(read for node in nodes for read in ((node,) if isinstance(node, Read) else node.reads)))


def applied(function: Any, operands: Sequence[Node], shape: Shape, is_plain: bool = False, **fields: Any) -> Node:
    """It is worked out at once if the operands are known. A plain function then needs no tracing."""
    batch, reads = np.broadcast_shapes(*(node.batch for node in operands)), reads_of(operands)
    values = [node.value for node in operands if isinstance(node, Known)]
    if len(values) < len(operands):
        return Applied(batch=batch, shape=shape, reads=reads, function=function, operands=tuple(operands), **fields)
    value = np.broadcast_to(function(*values) if is_plain else on_host(function, *values), batch + shape)
    is_written = all(isinstance(node, Known) and node.is_written for node in operands)
    return known(value, len(shape), lengths=fields.get("lengths"), reads=reads, is_written=is_written)


def row_by_row(function: Callable[..., Any], operands: Sequence[Node], shape: Shape, **fields: Any) -> Node:
    """For a function of one row's values."""
    require_even(operands)
    mapped = Fixed(_mapped, function, tuple(len(node.shape) for node in operands), shape)
    return applied(mapped, operands, shape, **fields)


def _mapped(function: Callable[..., Any], ndims: Sequence[int], shape: Shape, *arrays: Any) -> Any:
    """An operand that is the same along a loop is not repeated, so that a product with it is one of matrices."""
    spare = [np.ndim(x) - ndim for x, ndim in zip(arrays, ndims, strict=True)]
    if not max(spare):
        return jnp.reshape(function(*map(jnp.asarray, arrays)), shape)
    outermost = [count == max(spare) for count in spare]
    axes = [0 if is_there and len(x) > 1 else None for x, is_there in zip(arrays, outermost, strict=True)]
    given = [x[0] if is_there and len(x) == 1 else x for x, is_there in zip(arrays, outermost, strict=True)]
    inner = Fixed(_mapped, function, tuple(ndims), shape)
    return jax.vmap(lambda *row: inner(*row), axes)(*given) if 0 in axes else inner(*given)[None]


def reshaped(node: Node, shape: Shape) -> Node:
    if node.shape == shape:
        return node
    return applied(Fixed(_reshaped, len(node.shape), shape), [node], shape, True, is_discrete=node.is_discrete)


def _reshaped(ndim: int, shape: Shape, x: Any) -> Any:
    return x.reshape(x.shape[: x.ndim - ndim] + shape)


def padded(node: Node, filler: float) -> Node:
    """A vector whose length varies, as one whose length does not."""
    if node.lengths is None:
        return node
    is_real = known(np.arange(node.shape[0]) < node.lengths[..., None], 1)
    flags = {"is_discrete": node.is_discrete, "may_be_infinite": node.may_be_infinite}
    return applied(Fixed(_filled, filler), [is_real, node], node.shape, **flags)


def _filled(filler: float, is_real: Any, x: Any) -> Any:
    return jnp.where(is_real != 0, x, filler)


def require_even(nodes: Sequence[Node]) -> None:
    if lengths := [node.lengths for node in nodes if node.lengths is not None]:
        raise Uneven(np.stack(np.broadcast_arrays(*lengths), -1))


def choices_in(node: Node) -> Iterator[Chosen]:
    if isinstance(node, Chosen):
        yield node
    for operand in node.operands if isinstance(node, Applied) else ():
        yield from choices_in(operand)
