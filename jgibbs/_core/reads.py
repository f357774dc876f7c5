"""Which variables a function's result depends on, found by tracing it."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.extend.core import Literal

from jgibbs._core.bookkeeping import is_bookkeeping
from jgibbs._core.kernel import State
from jgibbs._core.layout import Variable, shapes_of


def reads(function: Callable[[State, Any], Any], variables: Iterable[Variable], data: Any) -> set[str]:
    """It errs towards too many. Counters and step sizes never bear on a result's law."""
    shapes = dict(sorted(shapes_of(variables).items()))
    program = jax.make_jaxpr(function)(shapes, data).jaxpr
    needed = needed_equations(program, program.outvars)[1]
    used = {name for name, value in zip(shapes, program.invars, strict=False) if value in needed}
    return {name for name in used if not is_bookkeeping(name)}


def needed_equations(jaxpr: Any, results: Iterable[Any]) -> tuple[list[Any], set[Any]]:
    """The equations, and the variables, that these results are computed from."""
    needed, equations = {value for value in results if not isinstance(value, Literal)}, []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(value for value in equation.invars if not isinstance(value, Literal))
            equations.append(equation)
    return equations[::-1], needed
