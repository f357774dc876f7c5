"""Taking the barriers out of a program. They steer XLA's loops on a CPU, and on a GPU would only add launches."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from jgibbs._core.graph import is_jaxpr

_PASSING = Primitive("passing")
_PASSING.multiple_results = True
_PASSING.def_impl(lambda *operands: operands)
_PASSING.def_abstract_eval(lambda *operands: operands)
mlir.register_lowering(_PASSING, lambda context, *operands: operands)


def without_barriers(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, within `jax.jit`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = jaxpr_as_fun(_stripped(closed, {}))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _stripped(value: Any, done: dict[Any, Any]) -> Any:
    """A jaxpr, or any parameter of an equation. A jaxpr that is used in several places stays one."""
    if type(value) is tuple:
        return tuple(_stripped(part, done) for part in value)
    if not is_jaxpr(value):
        return value
    if value not in done:
        inner = getattr(value, "jaxpr", value)  # newer JAX has one class for open and closed ones
        changed = inner.replace(eqns=[_passing(equation, done) for equation in inner.eqns])
        done[value] = changed if inner is value else value.replace(jaxpr=changed)
    return done[value]


def _passing(equation: Any, done: dict[Any, Any]) -> Any:
    if equation.primitive.name == "optimization_barrier":
        return equation.replace(primitive=_PASSING, params={})
    return equation.replace(params={name: _stripped(x, done) for name, x in equation.params.items()})
