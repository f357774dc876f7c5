"""From the indices in a pair of brackets to the elements that they pick."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jgibbs._core.by_value import Fixed
from jgibbs._derive.parts import Shape
from jgibbs._languages.bugs.graph.nodes import Chosen, Known, Node, Read, known, reads_of, require_even, row_by_row
from jgibbs._languages.bugs.graph.rows import Rows, element
from jgibbs._languages.bugs.graph.variables import Variable, dropped, in_words
from jgibbs._languages.bugs.limits import MOST_READS
from jgibbs._languages.bugs.source import Place
from jgibbs._languages.bugs.syntax import Name

_MOST_COMPARED = 16  # candidates. Among so few, comparisons are quicker than a look-up


class Selection(NamedTuple):
    table: np.ndarray  # of flat positions. After the rows' axes comes one for each unknown index, and then `shape`
    shape: Shape
    lengths: np.ndarray | None


def require_room(count: float, place: Place) -> None:
    if not count <= MOST_READS:
        raise place.error(
            f"This takes {count:,.0f} numbers over all the turns of its loops, and the limit is {MOST_READS:,}. "
            f"Check the bounds; build a long running sum step by step."
        )


def require_indices(written: Name, indices: Sequence[Node | None], rows: Rows, extents: Shape | None = None) -> None:
    """Known ones must be whole numbers from 1, and within the extents if those are settled."""
    for axis, (index, text) in enumerate(zip(indices, written.indices or (), strict=True)):
        if index is None or text is None:
            continue
        if len(index.shape) > isinstance(index, Known):
            demand = "one number or a vector" if isinstance(index, Known) else "one number, since it is unknown"
            raise text.place.error(f"This index of `{written.name}` must be {demand}; it is {in_words(index.shape)}.")
        last = extents[axis] if extents else MOST_READS
        if isinstance(index, Known) and (is_wrong := ~is_index(index.value, last)).any():
            where, when = rows.first(is_wrong)
            raise text.place.error(out_of_range(written, axis, element(index.value, where), when, extents))


def is_index(value: Any, last: int) -> Any:
    return (value >= 1) & (value <= last) & (value % 1 == 0)


def out_of_range(written: Name, axis: int, value: Any, when: str, extents: Shape | None, verb: str = "is") -> str:
    which = f"Index {axis + 1} of" if len(written.indices or ()) > 1 else "The index of"
    problem = f"{which} `{written.name}` {verb} {value:.12g}{when}"
    if value % 1 != 0:
        return f"{problem}, which is no whole number. Use round() or trunc(), or mend the data."
    if value < 1:
        return f"{problem}, but indices count from 1. Add 1 to codes from 0, and write 1:(k-1) for 1:k-1."
    if not extents:
        return f"{problem}, which is more than an array can hold. Number the groups from 1."
    return f"{problem}, but `{written.name}` is {in_words(extents)}. Check the loop's bounds, and the data's lengths."


def selection(written: Name, indices: Sequence[Node | None], rows: Rows, shape: Shape) -> Selection:
    if written.indices is None:
        return Selection(np.arange(math.prod(shape)).reshape(rows.ones + dropped(shape)), dropped(shape), None)
    extents = shape or (1,)
    if len(indices) != len(extents):
        raise written.place.error(
            f"`{written.name}` is {in_words(shape)}, and so takes {len(extents)} "
            f"{'index' if len(extents) == 1 else 'indices'}; here it has {len(indices)}."
        )
    require_indices(written, indices, rows, extents)
    along = [
        index.value.astype(int) - 1 if isinstance(index, Known) else np.arange(extent).reshape(*rows.ones, extent)
        for index, extent in zip(indices, extents, strict=True)
    ]
    unknown = [axis for axis, index in enumerate(indices) if index and not isinstance(index, Known)]
    vectors = [axis for axis, x in enumerate(along) if axis not in unknown and x.shape[len(rows.shape) :] > (1,)]
    ragged = [index for index in indices if index and index.lengths is not None]
    if len(vectors) > 1:
        require_even(ragged)
    spanned, strides = unknown + vectors, np.cumprod([1, *extents[:0:-1]])[::-1]
    parts = [
        stride * x.reshape([*x.shape[: len(rows.shape)], *(x.shape[-1] if axis == own else 1 for own in spanned)])
        for axis, (x, stride) in enumerate(zip(along, strides, strict=True))
    ]
    require_room(math.prod(np.broadcast_shapes(*(part.shape for part in parts))), written.place)
    own = tuple(along[axis].shape[-1] for axis in vectors)
    return Selection(np.asarray(sum(parts)), own, ragged[0].lengths if ragged else None)


def read(written: Name, indices: Sequence[Node | None], rows: Rows, variable: Variable) -> Node:
    table, shape, lengths = selection(written, indices, rows, variable.shape)
    unknown = [index for index in indices if index and not isinstance(index, Known)]
    batch, whole = table.shape[: len(rows.shape)], table.shape[len(rows.shape) :]
    flags = {"is_discrete": variable.is_discrete, "may_be_infinite": variable.may_be_infinite}
    flags["may_be_zero"] = variable.may_be_zero or not variable.values[table].all()
    fields = {"variable": variable, "table": table, "written": written, "are_candidates": bool(unknown)}
    found = Read(batch=batch, shape=whole, lengths=None if unknown else lengths, **fields, **flags)  # type: ignore[arg-type]
    node: Node = found
    if variable.is_known[table].all():
        node = known(variable.values[table], len(whole), lengths=found.lengths, reads=(found,))
    if not unknown:
        return node
    operands = (node, *unknown)
    return Chosen(
        batch=np.broadcast_shapes(*(x.batch for x in operands)),
        shape=shape,
        lengths=lengths,
        reads=reads_of(operands),
        is_discrete=node.is_discrete,
        may_be_infinite=node.may_be_infinite,
        may_be_zero=node.may_be_zero,
        function=chooser(whole[: len(unknown)], shape, operands),
        operands=operands,
        candidates=found,
        axes=tuple(axis for axis, index in enumerate(indices) if index in unknown),
    )


def chooser(extents: Shape, shape: Shape, operands: Sequence[Node]) -> Any:
    """An index that is out of range picks the nearest candidate. Whoever uses the result must rule that out."""
    is_shared_vector = math.prod(operands[0].batch) == 1 and len(extents + shape) == 1
    if math.prod(extents) <= _MOST_COMPARED and not is_shared_vector:
        return Fixed(_by_comparing, len(shape))
    mapped: Any = row_by_row(_by_looking_up, operands, shape)
    return mapped.function


def _by_comparing(ndim: int, candidates: Any, *indices: Any) -> Any:
    for place, index in enumerate(indices):
        later = ndim + len(indices) - place - 1
        options = [candidates[(..., k, *[slice(None)] * later)] for k in range(candidates.shape[-later - 1])]
        index = index.reshape(index.shape + (1,) * later)
        candidates = options[0] if len(options) > 1 else jnp.where(index > 0, options[0], options[0])
        for number, option in enumerate(options[1:], 2):
            candidates = jnp.where(index >= number, option, candidates)
    return candidates


def _by_looking_up(candidates: Any, *indices: Any) -> Any:
    flat: Any = sum(math.prod(candidates.shape[place + 1 : len(indices)]) * (x - 1) for place, x in enumerate(indices))
    return jnp.take(candidates.reshape(-1, *candidates.shape[len(indices) :]), flat.astype(int), 0, mode="clip")
