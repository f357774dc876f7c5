"""Running a graph's steps under JAX, in whichever precision is set. Graphs are always traced in 64 bits."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.dtypes import canonicalize_dtype

from jgibbs._core.graph import Graph, Step, is_jaxpr, is_key, nested, special_function

# A loop's tolerance, and the place of a float's bits, were fixed when they were traced.
_ONLY_IN_64_BITS = {"while": "a `while` loop", "bitcast_convert_type": "the bits of a float"}


def marked(value: Any) -> Array:
    """The value as the result of a step of its own, which `replay` can change for all that is computed from it."""
    return checkpoint_name(jnp.asarray(value), "marked")


def replay(graph: Graph, arguments: Sequence[Any], changes: Mapping[int, Any] | None = None) -> list[Array]:
    """Arguments that no step uses are not looked at."""
    given = [x if number in graph.used else None for number, x in zip(graph.inputs, arguments, strict=True)]
    return _run(graph, given, changes) if changes is not None else _run_once(graph, given)


def _run(graph: Graph, arguments: Sequence[Any], changes: Mapping[int, Any] | None = None) -> list[Array]:
    def apply(step: Step, operands: list[Any]) -> Sequence[Any]:
        if step.name == "name":
            return [(changes or {}).get(step.outputs[0], operands[0])]
        if canonicalize_dtype(float) == np.float64:
            return step.bind(*operands)
        return _in_32_bits(step, [_narrowed(x) for x in operands])

    typed = [x if x is None else _cast(x, graph.types[n]) for n, x in zip(graph.inputs, arguments, strict=True)]
    return [jnp.asarray(_narrowed(x)) for x in graph.run(typed, apply)]


# Its trace and its derivatives then serve every place that needs the same outputs.
_run_once = jax.jit(_run, static_argnums=0)


def _cast(x: Any, wanted: Any) -> Any:
    return x if is_key(wanted) else jnp.asarray(x, canonicalize_dtype(wanted.dtype))


def _narrowed(x: Any) -> Any:
    """A literal at a limit of its type goes to the limit of the narrower one."""
    if not isinstance(x, np.ndarray | np.generic) or (dtype := canonicalize_dtype(x.dtype)) == x.dtype:
        return x
    if dtype.kind in "iu":
        return np.clip(x, np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)
    size = np.clip(np.abs(x), np.finfo(dtype).tiny, np.finfo(dtype).max)
    return np.where(np.isfinite(x) & (x != 0), np.sign(x) * size, x).astype(dtype)


def _in_32_bits(step: Step, operands: list[Any]) -> Sequence[Any]:
    if step.name in _ONLY_IN_64_BITS:
        raise ValueError(f"its density has {_ONLY_IN_64_BITS[step.name]}, which was traced for float64")
    if function := special_function(step):
        return [function(*operands)]
    if step.name == "call_hi_primitive":
        # It stands for several operations, and holds their types itself.
        with jax.enable_x64(True):
            types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in step.params["_prim"].in_avals_flat]
            expanded = jax.make_jaxpr(partial(step.primitive.to_lojax, **step.params))(*types)
        return _run(Graph.of(expanded), operands)
    if step.name.startswith(("custom_jvp", "custom_vjp")):
        return _run(nested(step.params["call_jaxpr"]), operands)
    changes = {name: _narrowed_parameter(value) for name, value in step.params.items()}
    if step.name == "dot_general":
        changes["precision"] = (lax.Precision.HIGHEST,) * 2  # or a GPU would multiply with 10 bits
    if changes.get("fill_value") is not None:
        changes["fill_value"] = _narrowed(np.asarray(changes["fill_value"])).item()
    return step.bind(*operands, **changes)


def _narrowed_parameter(value: Any) -> Any:
    if isinstance(value, np.dtype):
        return canonicalize_dtype(value)
    if type(value) is tuple:
        return tuple(map(_narrowed_parameter, value))
    if not is_jaxpr(value):
        return value
    graph = nested(value)
    types = [graph.types[number] for number in graph.inputs]
    shapes = [jax.ShapeDtypeStruct(x.shape, canonicalize_dtype(x.dtype, allow_extended_dtype=True)) for x in types]
    closed = jax.make_jaxpr(partial(_run, graph))(shapes)
    return closed if hasattr(value, "consts") else closed.jaxpr
