"""Deterministic pieces that read their own earlier rows, as one `scan`.

It carries each piece's last few steps. All that does not read those is computed before it, for all steps at once.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._languages.bugs.graph.nodes import Applied, Node, Read, reads_of
from jgibbs._languages.bugs.graph.pieces import Piece
from jgibbs._languages.bugs.tracing.taking import assembled, gathered

if TYPE_CHECKING:
    from jgibbs._languages.bugs.tracing.values import Values

# From the sources, and this step's part of the stacked arrays. Piece n's past is source 2n, and its present 2n + 1.
_InStep: TypeAlias = Callable[[dict[int, Array], list[Array]], Any]


class Recursion:
    def __init__(self, values: "Values", group: Sequence[int]) -> None:
        self._values, self._pieces = values, {number: values.schedule.pieces[number] for number in group}
        self._shapes = {number: piece.statement.positions.shape[1:] for number, piece in self._pieces.items()}
        self._count = self._pieces[group[0]].statement.rows.shape[0]
        self._sizes = np.ones(max(group) + 1, int)
        self._sizes[list(group)] = [math.prod(shape) for shape in self._shapes.values()]
        self._depths = dict.fromkeys(group, 0)
        for piece in self._pieces.values():
            for read in filter(self._is_recursive, piece.statement.reads):
                which, lags, _, _ = self._placed(read, piece)
                self._depths = {n: int(lags[which == n].max(initial=depth)) for n, depth in self._depths.items()}
        # For the carry's first value, the positions of the elements that stand in for steps before the first.
        self._starts = {number: np.full(depth * self._sizes[number], -1) for number, depth in self._depths.items()}
        self._stacked: list[Any] = []

    def _owners(self, read: Read) -> tuple[np.ndarray, np.ndarray]:
        """Among the recursion's pieces."""
        which, offsets = self._values.schedule.locations.of(read.variable, read.table)
        return np.where(np.isin(which, list(self._pieces)), which, -1), offsets

    def _is_recursive(self, node: Node) -> bool:
        return any((self._owners(read)[0] >= 0).any() for read in reads_of([node]))

    def _placed(self, read: Read, reader: Piece) -> tuple[np.ndarray, ...]:
        """With the axes (step, slot, ...): the piece, how many steps ago, where in that step; and what is real."""
        is_real: Any = (reader.statement.positions >= 0).reshape(*reader.statement.rows.shape, -1).any(-1)
        is_real = is_real.any(1, keepdims=True) if read.batch[1] == 1 else is_real
        which, offsets, is_real = np.broadcast_arrays(*self._owners(read), is_real[(..., *[None] * len(read.shape))])
        which = np.where(is_real, which, -1)
        earlier, within = np.divmod(offsets, self._sizes[which])
        return which, self._steps(which) - earlier, within, is_real

    def _steps(self, like: np.ndarray) -> np.ndarray:
        return np.arange(self._count).reshape(-1, *[1] * (like.ndim - 1))

    def _by_step(self, array: Any, ndim: int) -> _InStep:
        """For an array that may have an axis of steps, before that of slots and `ndim` more."""
        if np.ndim(array) < ndim + 2:
            return lambda *_: array
        self._stacked.append(array)
        place = len(self._stacked) - 1
        return lambda _, rows: rows[place]

    def _in_step(self, node: Node, piece: Piece) -> _InStep:
        if not self._is_recursive(node):
            return self._by_step(self._values.of(node, piece), len(node.shape))
        if isinstance(node, Read):
            return self._reading(node, piece)
        assert isinstance(node, Applied)
        operands = [self._in_step(operand, piece) for operand in node.operands]
        return lambda *given: self._values.applied(node, [operand(*given) for operand in operands], piece)

    def _reading(self, read: Read, reader: Piece) -> _InStep:
        which, lags, within, is_real = self._placed(read, reader)
        is_inside, table = which >= 0, np.broadcast_to(read.table, which.shape)
        sources = np.where(is_inside, 2 * which + (lags == 0), -1)
        offsets = np.where(is_inside, np.maximum(lags - 1, 0) * self._sizes[which] + within, -1)
        usual_source, usual_offset, is_outside = sources.max(0), offsets.max(0), is_real & ~is_inside
        if ((sources == usual_source) & (offsets == usual_offset) | ~is_inside).all():
            is_outside &= ~self._taken_as_starts(table, is_outside, usual_source, usual_offset)

            def inside(arrays: dict[int, Array], _: list[Array]) -> Any:
                return assembled(arrays, usual_source, usual_offset, np.ones(usual_source.shape))
        else:
            inside = self._varying(sources, offsets, len(read.shape))  # type: ignore[assignment]
        if not is_outside.any():
            return inside
        others = self._by_step(self._values.read(read.variable, np.where(is_outside, table, -1)), len(read.shape))
        test = self._by_step(is_outside, len(read.shape))
        return lambda *given: jnp.where(test(*given), others(*given), inside(*given))

    def _taken_as_starts(
        self, table: np.ndarray, is_outside: np.ndarray, source: np.ndarray, offset: np.ndarray
    ) -> Any:
        """Which of the outside elements the usual places can hold, being those of steps before the first."""
        is_taken = np.zeros(table.shape, bool)
        for number, start in self._starts.items():
            places = offset - self._steps(table) * self._sizes[number]
            is_early = is_outside & (source == 2 * number) & (places >= 0)
            is_free = start[places[is_early]] < 0
            start[places[is_early][is_free]] = table[is_early][is_free]
            is_taken[is_early] = start[places[is_early]] == table[is_early]
        return is_taken

    def _varying(self, sources: np.ndarray, offsets: np.ndarray, ndim: int) -> _InStep:
        used = np.unique(sources[sources >= 0]).tolist()
        sizes = [self._sizes[source // 2] * (1 if source % 2 else self._depths[source // 2]) for source in used]
        firsts = np.zeros(max(used) + 2, int)
        firsts[used] = np.cumsum([0, *sizes])[:-1]
        places = self._by_step(np.maximum(firsts[sources] + offsets, 0), ndim)
        return lambda arrays, rows: gathered(jnp.concatenate([arrays[n].ravel() for n in used]), places(arrays, rows))

    def run(self) -> dict[int, Array]:
        bodies = {n: self._in_step(piece.statement.operands[0], piece) for n, piece in self._pieces.items()}
        start = {}
        for number, depth in self._depths.items():
            if depth:
                table = self._starts[number].reshape((depth,) * (depth > 1) + self._shapes[number])
                start[number] = jnp.asarray(self._values.read(self._pieces[number].statement.variable, table), float)

        def step(carry: dict[int, Array], rows: list[Array]) -> tuple[dict[int, Array], dict[int, Array]]:
            arrays = {2 * number: past for number, past in carry.items()}
            for number, body in bodies.items():
                arrays[2 * number + 1] = jnp.broadcast_to(jnp.asarray(body(arrays, rows), float), self._shapes[number])
            now = {number: arrays[2 * number + 1] for number in bodies}
            later = {
                number: jnp.concatenate([now[number][None], past[:-1]]) if self._depths[number] > 1 else now[number]
                for number, past in carry.items()
            }
            return later, now

        return lax.scan(step, start, self._stacked, self._count)[1]
