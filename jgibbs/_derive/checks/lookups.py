"""Finding an index that is out of range. JAX clamps or drops it without a word, where NumPy would raise.

A program may look beyond an array and then mask what it found. So the test is whether the result changes when such a
look-up is made to give something else.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._core.by_value import Fixed
from jgibbs._core.graph import Graph, ScanParts, Step, graphs_in, is_key, nested
from jgibbs._core.host.calling import on_host
from jgibbs._derive.checks.source_lines import line_of_step

_UNDISTURBED = -1


def first_overrun(
    graph: Graph, arguments: Sequence[Any], results: Callable[[list[Any]], list[tuple[str, np.ndarray]]]
) -> str:
    """The message for an index out of range that changes one of the named `results` of the outputs, if there is one."""
    if not looks_up(graph):
        return ""
    watched = Fixed(_watched, graph)
    outputs, overrun = on_host(watched, _UNDISTURBED, arguments)
    if not overrun.length:
        return ""
    watcher = _Watcher(np.int64(_UNDISTURBED))
    jax.eval_shape(lambda given: watcher.evaluate(graph, given), arguments)
    for number, step in enumerate(watcher.lookups):
        disturbed, (position, length) = on_host(watched, number, arguments)
        for (name, before), (_, after) in zip(results(outputs), results(disturbed), strict=True):
            if not np.array_equal(before, after, equal_nan=True):
                return (
                    f"`{name}` depends on the index {position}, which is out of range for an axis of length {length}, "
                    f"at {line_of_step(step)}. Count codes from 0, and give the array an element for each code or "
                    f"each value of a latent label."
                )
    return ""


def _watched(graph: Graph, chosen: Array, arguments: Sequence[Array]) -> Any:
    return _Watcher(chosen).evaluate(graph, arguments)


class Overrun(NamedTuple):
    """An index, and the length of its axis. A length of 0 means that none was out of range."""

    position: Any = 0
    length: Any = 0

    def or_else(self, other: "Overrun") -> "Overrun":
        return Overrun(*(jnp.where(self.length > 0, mine, its) for mine, its in zip(self, other, strict=True)))


class _Watcher:
    """Evaluates graphs, and disturbs the look-up with the number `chosen` wherever it is out of range."""

    def __init__(self, chosen: Any) -> None:
        self._chosen = chosen
        self.lookups: list[Step] = []

    def evaluate(self, graph: Graph, arguments: Sequence[Any]) -> tuple[list[Any], Overrun]:
        """The outputs, and an overrun of the chosen look-up, or of any if none is chosen."""
        overrun = Overrun(np.int64(0), np.int64(0))

        def apply(step: Step, operands: list[Any]) -> list[Any]:
            nonlocal overrun
            results, found = self._apply(graph, step, operands)
            overrun = overrun if found is None else overrun.or_else(found)
            return results

        outputs = graph.run(arguments, apply)
        return outputs, overrun

    def _apply(self, graph: Graph, step: Step, operands: list[Any]) -> tuple[list[Any], Overrun | None]:
        if _is_unguarded_lookup(graph, step):
            return self._look_up(step, operands)
        if any(map(looks_up, graphs_in(step))):
            if step.name == "custom_jvp_call":
                return self.evaluate(nested(step.params["call_jaxpr"]), operands)
            if step.name == "scan":
                return self._scan(step, operands)
            if step.name == "while":
                return self._while(step, operands)
            if step.name == "cond":
                return lax.switch(operands[0], [partial(self.evaluate, b) for b in graphs_in(step)], operands[1:])
        return step.bind(*operands), None

    def _scan(self, step: Step, operands: list[Any]) -> tuple[list[Any], Overrun]:
        body, parts = nested(step.params["jaxpr"]), ScanParts.of(step, [jnp.ndim(x) for x in operands])

        def advance(carry: tuple[list[Any], Overrun], rows: list[Any]) -> Any:
            results, found = self.evaluate(body, [*operands[parts.fixed], *carry[0], *rows])
            return (results[: parts.count], carry[1].or_else(found)), results[parts.count :]

        start, length = (operands[parts.carried], Overrun()), step.params["length"]
        (carry, overrun), stacked = lax.scan(advance, start, operands[parts.stacked], length, step.params["reverse"])
        return [*carry, *stacked], overrun

    def _while(self, step: Step, operands: list[Any]) -> tuple[list[Any], Overrun]:
        test, body = nested(step.params["cond_jaxpr"]), nested(step.params["body_jaxpr"])
        first, last = step.params["cond_nconsts"], len(operands) - len(step.outputs)

        def goes_on(carry: tuple[list[Any], Overrun]) -> Array:
            # Once it is disturbed, a loop might never end.
            is_disturbed = (carry[1].length > 0) & (self._chosen != _UNDISTURBED)
            return test.run([*operands[:first], *carry[0]], lambda step, given: step.bind(*given))[0] & ~is_disturbed

        def advance(carry: tuple[list[Any], Overrun]) -> tuple[list[Any], Overrun]:
            results, found = self.evaluate(body, [*operands[first:last], *carry[0]])
            return results, carry[1].or_else(found)

        return lax.while_loop(goes_on, advance, (operands[last:], Overrun()))

    def _look_up(self, step: Step, operands: list[Any]) -> tuple[list[Any], Overrun]:
        name, (result,) = step.name, step.bind(*operands)
        starts, lengths, widths = _windows(step, operands)
        is_outside = (starts < 0) | (starts > lengths - widths)
        if not is_outside.size:
            return [result], Overrun()
        is_chosen = self._chosen == len(self.lookups)
        self.lookups.append(step)

        if name == "gather":
            wrong = jnp.expand_dims(is_outside.any(-1), step.params["dimension_numbers"].offset_dims)
            other = jnp.where(wrong, _something_else(result), result)
        elif name.startswith("scatter"):
            (other,) = step.bind(*operands, mode=lax.GatherScatterMode.CLIP, unique_indices=False)
        else:
            other = jnp.where(is_outside.any(), _something_else(result), result)
        worst = jnp.argmax(is_outside.ravel())
        start, length, width = (jnp.broadcast_to(x, starts.shape).ravel()[worst] for x in (starts, lengths, widths))
        # JAX has already added the length to a negative index.
        position = jnp.where(start < 0, start - length, start + width - 1)
        counts = is_outside.any() & (is_chosen | (self._chosen == _UNDISTURBED))
        return [jnp.where(is_chosen, other, result)], Overrun(position, jnp.where(counts, length, 0))


@lru_cache(maxsize=256)
def looks_up(graph: Graph) -> bool:
    return any(_is_unguarded_lookup(graph, step) or any(map(looks_up, graphs_in(step))) for step in graph.steps)


def _is_unguarded_lookup(graph: Graph, step: Step) -> bool:
    """Not one that the program has told what to do beyond the ends."""
    name, mode = step.name, step.params.get("mode")
    if name not in ("gather", "dynamic_slice", "dynamic_update_slice") and not name.startswith("scatter"):
        return False
    dtype = graph.types[step.outputs[0]].dtype
    if mode == lax.GatherScatterMode.CLIP or is_key(graph.types[step.outputs[0]]):
        return False
    if name == "gather" and mode == lax.GatherScatterMode.FILL_OR_DROP:
        fill = step.params["fill_value"]
        return fill is None or bool(np.isnan(fill) or (dtype.kind == "i" and fill == np.iinfo(dtype).min))
    # JAX's own `repeat`, `nonzero` and the like count by dropping integers.
    return not name.startswith("scatter") or jnp.issubdtype(dtype, jnp.floating)


def _windows(step: Step, operands: list[Any]) -> tuple[Array, np.ndarray, np.ndarray]:
    """Along a last axis, for each axis that is indexed: where the windows start, its length, and their width."""
    name, shape = step.name, np.array(jnp.shape(operands[0]), int)
    numbers: Any = step.params.get("dimension_numbers")
    if name == "dynamic_slice":
        return jnp.array(operands[1:], int), shape, np.array(step.params["slice_sizes"], int)
    if name == "dynamic_update_slice":
        return jnp.array(operands[2:], int), shape, np.array(jnp.shape(operands[1]), int)
    if name == "gather":
        axes, widths = list(numbers.start_index_map), np.array(step.params["slice_sizes"], int)
    else:
        axes, widths = list(numbers.scatter_dims_to_operand_dims), np.ones_like(shape)
        single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        spanned = [axis for axis in range(len(shape)) if axis not in single]
        widths[spanned] = [jnp.shape(operands[2])[axis] for axis in numbers.update_window_dims]
    return jnp.asarray(operands[1], int), shape[axes], widths[axes]


def _something_else(x: Array) -> Array:
    """A probability stays one, and so does a positive number."""
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return 0.7 * jnp.where(jnp.isfinite(x), x, 1) + 0.1234
    return (x == 0).astype(x.dtype)
