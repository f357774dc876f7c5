"""About what a traced function costs, in simple operations on one number. It goes by shapes, never by a clock."""

import math
from typing import Any

from jgibbs._core.graph import jaxprs_in

_FREE = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "optimization_barrier", "name", "iota"}
_DEAR = {
    **dict.fromkeys(["exp", "log", "log1p", "expm1", "logistic", "tanh", "erf", "erfc", "pow", "div", "sqrt"], 4),
    **dict.fromkeys(["gather", "scatter", "scatter-add"], 2),
    **dict.fromkeys(["lgamma", "digamma", "erf_inv", "sin", "cos"], 30),
    **dict.fromkeys(["igamma", "igammac", "regularized_incomplete_beta"], 300),
}
_PRODUCTS_AT_ONCE = 4


def work_of(jaxpr: Any, varying: int, passes: int) -> float:
    """Of what depends on the first `varying` inputs. A loop of no fixed length is taken to make so many `passes`."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    return _work(jaxpr, [place < varying for place in range(len(jaxpr.invars))], passes)


def longest_scan(jaxpr: Any) -> int:
    """In steps. It is 0 if there is none."""
    equations = getattr(jaxpr, "jaxpr", jaxpr).eqns
    lengths = [equation.params["length"] for equation in equations if equation.primitive.name == "scan"]
    return max([0, *lengths, *(longest_scan(inner) for equation in equations for inner in jaxprs_in(equation.params))])


def _work(jaxpr: Any, flags: list[bool], passes: int) -> float:
    varying, total = {id(variable) for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}, 0.0
    for equation in jaxpr.eqns:
        if any(own := [id(variable) in varying for variable in equation.invars]):
            varying.update(map(id, equation.outvars))
            total += _of_equation(equation, own, passes)
    return total


def _of_equation(equation: Any, flags: list[bool], passes: int) -> float:
    name, params, inner = equation.primitive.name, equation.params, jaxprs_in(equation.params)
    if inner and not name.startswith("scatter"):
        # A branch's operands follow its index, and a loop's body has the last of the loop's.
        costs = [_work(getattr(x, "jaxpr", x), flags[len(flags) - _arity(x) :], passes) for x in inner if _arity(x)]
        return sum(costs) * {"while": passes, "scan": params.get("length", 1), "cond": 1 / len(inner)}.get(name, 1)
    shapes: list[Any] = [getattr(variable.aval, "shape", ()) for variable in (*equation.invars, *equation.outvars)]
    if name == "dot_general":
        summed = math.prod(shapes[0][axis] for axis in params["dimension_numbers"][0][0])
        return math.prod(shapes[-1]) * max(summed / _PRODUCTS_AT_ONCE, 1)
    if name in ("cholesky", "triangular_solve"):
        return math.prod(shapes[-1]) * min(shapes[0][-1], 4 + shapes[0][-1] / _PRODUCTS_AT_ONCE)
    touched = shapes[-1:] if name in ("gather", "slice", "dynamic_slice") else shapes
    return 0 if name in _FREE else _DEAR.get(name, 1) * max(map(math.prod, touched))


def _arity(jaxpr: Any) -> int:
    return len(getattr(jaxpr, "jaxpr", jaxpr).invars)
