"""A graph made ready for NumPy. It is plain data, so it can be kept on disk."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import lax

from jgibbs._cache.plain import is_plain
from jgibbs._core.graph import Graph, ScanParts, Step, is_jaxpr, is_key, nested
from jgibbs._core.host import keys

_NESTED: "WeakKeyDictionary[Any, Routine]" = WeakKeyDictionary()


class Action(NamedTuple):
    name: str  # of a primitive; empty if only JAX can do it
    params: dict[str, Any]  # with routines in place of jaxprs
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    dtypes: tuple[np.dtype | None, ...]  # of the outputs; None for keys that stay JAX's
    has_several: bool  # whether its rule returns a list
    spent: tuple[int, ...]  # operands that nothing needs afterwards
    in_jax: Callable[..., list[Any]] | None  # None if it has come from the disk


class Routine(NamedTuple):
    literals: dict[int, Any]
    inputs: tuple[int, ...]
    actions: tuple[Action, ...]
    outputs: tuple[int, ...]

    @property
    def length(self) -> int:
        """The actions that it goes through."""
        return sum(1 + x.params.get("length", 1) * sum(y.length for y in _inner(x.params)) for x in self.actions)


KINDS = (
    Action,
    Routine,
    lax.GatherDimensionNumbers,
    lax.GatherScatterMode,
    lax.RoundingMethod,
    lax.ScatterDimensionNumbers,
)


def routine_of(graph: Graph) -> Routine:
    actions = (action_of(graph, step, spent) for step, spent in zip(graph.steps, graph.spent, strict=True))
    literals = {number: keys.for_numpy(x) for number, x in graph.literals.items()}
    return Routine(literals, graph.inputs, tuple(actions), graph.outputs)


def action_of(graph: Graph, step: Step, spent: tuple[int, ...] = ()) -> Action:
    name, params, types = step.name, step.params, [graph.types[number] for number in (*step.inputs, *step.outputs)]
    dtypes = tuple(keys.dtype_for(x) if is_key(x) else x.dtype for x in types)
    if any(map(is_key, types)) and (name not in keys.MOVING or any(x is None for x in dtypes)):
        name, params = "", {}
    elif name == "call_hi_primitive":
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types[: len(step.inputs)])
        name, params = "jit", {"jaxpr": _expanded(step.primitive, tuple(params.items()), shapes)}
    elif name == "scan":
        parts = ScanParts.of(step, [x.ndim for x in types[: len(step.inputs)]])
        params = params | {"carried": (parts.carried.start, parts.carried.stop)}
    params = {key: _with_routines(value) for key, value in params.items()}
    outcome = dtypes[len(step.inputs) :], step.primitive.multiple_results
    return Action(name, params, step.inputs, step.outputs, *outcome, spent, step.bind)


def _with_routines(value: Any) -> Any:
    if is_jaxpr(value):
        if value not in _NESTED:
            _NESTED[value] = routine_of(nested(value))
        return _NESTED[value]
    return tuple(map(_with_routines, value)) if type(value) is tuple and value and is_jaxpr(value[0]) else value


@lru_cache(maxsize=512)
def _expanded(primitive: Any, params: tuple[tuple[str, Any], ...], shapes: tuple[Any, ...]) -> Routine:
    """Newer JAX has operations that stand for several others."""
    with jax.enable_x64(True), jax.core.eval_context():
        return routine_of(Graph.of(jax.make_jaxpr(partial(primitive.to_lojax, **dict(params)))(*shapes)))


def _inner(params: dict[str, Any]) -> list[Routine]:
    values = [x for value in params.values() for x in (value if type(value) is tuple else [value])]
    return [x for x in values if isinstance(x, Routine)]


def without_jax(value: Any) -> Any:
    """A routine as it is stored. Parameters that are JAX's own objects are left out, and no rule reads those."""
    if type(value) is tuple:
        return tuple(map(without_jax, value))
    if isinstance(value, Routine):
        return value._replace(actions=without_jax(value.actions))
    if isinstance(value, Action):
        params = {key: without_jax(x) for key, x in value.params.items() if is_plain(x, KINDS)}
        return value._replace(params=params, in_jax=None)
    return value
