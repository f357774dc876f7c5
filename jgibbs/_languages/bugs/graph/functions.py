"""The language's functions: what each computes, and from which shapes."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, ndtr, ndtri

from jgibbs._core.by_value import Fixed
from jgibbs._derive.parts import Shape
from jgibbs._languages.bugs.graph.variables import dropped
from jgibbs._languages.bugs.laws import LAWS
from jgibbs._languages.bugs.laws.base import Law, numbers
from jgibbs._languages.bugs.laws.multivariate import inverse
from jgibbs.dist import _linalg

ANY_NUMBER = range(1, 2**31)
_ROUNDING = 16 * np.finfo(float).eps  # that `equals` overlooks, and `==` does not
_SQUARINGS, _TERMS = 20, 8  # for a matrix's exponential


class Function(NamedTuple):
    """With no `shape` it works element by element. With one, it takes one row's values."""

    compute: Callable[..., Any]
    arity: range = range(1, 2)
    gives: Literal["reals", "whole numbers", "what it takes", "infinities"] = "reals"
    shape: Callable[..., Shape | None] | None = None  # from the operands' shapes; None if those will not do
    takes: str = ""  # in words
    filler: float | None = None  # what a vector can be padded with
    is_plain: bool = False  # whether it computes in NumPy as well


def _real(function: Callable[..., Any], *operands: Any) -> Any:
    return function(*(jnp.asarray(x, float) for x in operands))


def _truth(compare: Callable[..., Any], *operands: Any) -> Any:
    return compare(*operands).astype(int)


def _logic(combine: Callable[..., Any], *operands: Any) -> Any:
    return reduce(combine, (x != 0 for x in operands)).astype(int)


def _rounded(x: Any, digits: Any = 0.0) -> Any:
    return jnp.round(x * 10.0**digits) / 10.0**digits


def _of_reals(function: Callable[..., Any], gives: Any = "reals") -> Function:
    return Function(Fixed(_real, function), gives=gives)


def _comparison(compare: Callable[..., Any]) -> Function:
    return Function(Fixed(_truth, compare), range(2, 3), "whole numbers", is_plain=True)


_ELEMENTWISE = {
    **{name: _of_reals(getattr(jnp, name)) for name in ("exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        prefix + name: _of_reals(getattr(jnp, f"arc{name}"))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
    "log": _of_reals(jnp.log, "infinities"),
    "logit": _of_reals(lambda p: jnp.log(p) - jnp.log1p(-p), "infinities"),
    "probit": _of_reals(ndtri, "infinities"),
    "cloglog": _of_reals(lambda p: jnp.log(-jnp.log1p(-p)), "infinities"),
    "loggam": _of_reals(gammaln, "infinities"),
    "logfact": _of_reals(lambda x: gammaln(x + 1)),
    "ilogit": _of_reals(lax.logistic),
    "phi": _of_reals(ndtr),
    "icloglog": _of_reals(lambda x: -jnp.expm1(-jnp.exp(x))),
    "round": _of_reals(lambda x: jnp.floor(x + 0.5), "whole numbers"),
    "trunc": _of_reals(jnp.trunc, "whole numbers"),
    "dround": Function(_rounded, range(2, 3)),
    "abs": Function(operator.abs, gives="what it takes", is_plain=True),
    "-": Function(operator.neg, gives="what it takes", is_plain=True),
    "/": Function(operator.truediv, range(2, 3), is_plain=True),
    **dict.fromkeys(["^", "pow"], Function(Fixed(_real, jnp.power), range(2, 3))),
    "dsum": Function(lambda *terms: reduce(operator.add, terms), ANY_NUMBER, "what it takes", is_plain=True),
    "step": Function(lambda x: (x >= 0).astype(int), gives="whole numbers", is_plain=True),
    "!": Function(lambda x: (x == 0).astype(int), gives="whole numbers", is_plain=True),
    "&&": Function(Fixed(_logic, operator.and_), ANY_NUMBER, "whole numbers", is_plain=True),
    "||": Function(Fixed(_logic, operator.or_), ANY_NUMBER, "whole numbers", is_plain=True),
    "ifelse": Function(lambda test, yes, no: jnp.where(test != 0, yes, no), range(3, 4), "what it takes"),
    "equals": _comparison(lambda x, y: (x == y) | (abs(x - y) < _ROUNDING)),
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
}


def signed_sum(are_added: tuple[bool, ...], *terms: Any) -> Any:
    total = terms[0] if are_added[0] else -terms[0]
    for term, is_added in zip(terms[1:], are_added[1:], strict=True):
        total = total + term if is_added else total - term
    return total


def product(may_be_zero: tuple[bool, ...], *factors: Any) -> Any:
    """It is 0 where one of the marked factors is, even if another is infinite."""
    total = reduce(operator.mul, factors)
    for factor in (factor for factor, is_marked in zip(factors, may_be_zero, strict=True) if is_marked):
        total = numbers(total).where(factor == 0, 0, total)
    return total


def fixed_power(exponent: float, x: Any) -> Any:
    return (1.0 * x if x.dtype.kind != "f" else x) ** (int(exponent) if exponent.is_integer() else exponent)


def quick_power(x: Any, exponent: Any) -> Any:
    """XLA's own is not vectorised. This loses a digit, and so is not for whole numbers."""
    of_sign = jnp.where(x >= 0, 1, jnp.where(exponent % 1 == 0, 1 - 2 * (exponent % 2), jnp.nan))
    return jnp.where(exponent == 0, 1, of_sign * jnp.exp(exponent * jnp.log(abs(x))))


def level_at_zero(function: Callable[..., Any], x: Any, *rest: Any) -> Any:
    """An infinite slope there would make the whole gradient NaN, even where the result is not used."""
    at_zero = lax.stop_gradient(function(jnp.zeros(()), *map(lax.stop_gradient, rest)))
    return jnp.where(x == 0, at_zero, function(jnp.where(x == 0, 1.0, x), *rest))


def _over_all(fold: Callable[..., Any], combine: Callable[..., Any], *operands: Array) -> Array:
    return reduce(combine, (fold(x) if x.ndim else x for x in operands))


def _reduction(fold: Callable[..., Any], combine: Callable[..., Any], filler: float) -> Function:
    return Function(Fixed(_over_all, fold, combine), ANY_NUMBER, "what it takes", lambda *_: (), filler=filler)


def _of_vector(compute: Callable[..., Any], gives: Any) -> Function:
    return Function(compute, gives=gives, shape=lambda x: x if len(x) < 2 else None, takes="a vector")


def _of_square(compute: Callable[..., Any], is_number: bool = False) -> Function:
    def shape(x: Shape) -> Shape | None:
        return None if x not in ((), x[:1] * 2) else () if is_number else x

    return Function(lambda x: compute(jnp.atleast_2d(1.0 * x)), shape=shape, takes="a square matrix")


def _ranks(x: Array) -> Array:
    """Ties go by position."""
    x, places = jnp.atleast_1d(x), np.arange(x.size)
    return 1 + jnp.where(places < places[:, None], x <= x[:, None], x < x[:, None]).sum(1)


def _if_symmetric(matrix: Array, result: Array) -> Array:
    sizes = jnp.sqrt(abs(jnp.diagonal(matrix)))
    return jnp.where((abs(matrix - matrix.T) <= 1e-6 * sizes * sizes[:, None]).all(), result, jnp.nan)


def _log_determinant(matrix: Array) -> Array:
    return _if_symmetric(matrix, _linalg.log_determinant(_linalg.differentiable_cholesky(matrix)))


def _exponential(matrix: Array) -> Array:
    """By squaring a short series. The identity is kept apart, where it would cost digits."""
    small = matrix / 2**_SQUARINGS
    excess = reduce(lambda rest, k: (small + _linalg.matmul(small, rest)) / k, range(_TERMS, 0, -1), 0 * small)
    excess = lax.fori_loop(0, _SQUARINGS, lambda _, x: 2 * x + _linalg.matmul(x, x), excess)
    return jnp.where(abs(small).sum() < 0.05, np.eye(len(matrix)) + excess, jnp.nan)


def _matrix_product(left: Array, right: Array) -> Array:
    if left.ndim and right.ndim:
        return jnp.matmul(1.0 * left, 1.0 * right) if left.shape[-1] == right.shape[0] else jnp.outer(left, right)
    return left * right


def _shape_of_product(left: Shape, right: Shape) -> Shape | None:
    if max(len(left), len(right)) > 2 or (left[-1:] != right[:1] and ((left and right) or len(left + right) > 1)):
        return None
    return left[:-1] + right[1:] if left and right else left + right


def _interpolated(x: Array, grid: Array, heights: Array) -> Array:
    shares = jnp.clip((x - grid[:-1]) / jnp.diff(grid), 0, 1)
    return heights[0] + shares @ jnp.diff(1.0 * heights)


def _shape_of_lookup(x: Shape, *vectors: Shape) -> Shape | None:
    return () if not x and len(set(vectors)) == 1 and len(vectors[0]) <= 1 else None


_OF_ARRAYS = {
    "sum": _reduction(jnp.sum, operator.add, 0),
    "prod": _reduction(lambda x: jnp.prod(1.0 * x), operator.mul, 1),
    "max": _reduction(jnp.max, jnp.maximum, -math.inf),
    "min": _reduction(jnp.min, jnp.minimum, math.inf),
    "inprod": Function(
        lambda x, y: jnp.dot(jnp.asarray(x, float).ravel(), jnp.asarray(y, float).ravel()),
        range(2, 3),
        "what it takes",
        lambda x, y: () if x == y else None,
        "two arrays of one shape",
        filler=0,
    ),
    "%*%": Function(_matrix_product, range(2, 3), "reals", _shape_of_product, "matrices whose inner sizes agree"),
    "t": Function(
        jnp.transpose, gives="what it takes", shape=lambda x: x[::-1] if len(x) < 3 else None, takes="a matrix"
    ),
    "c": Function(
        lambda *parts: jnp.concatenate([x.T.ravel() for x in parts]),
        ANY_NUMBER,
        "what it takes",
        lambda *shapes: dropped((sum(map(math.prod, shapes)),)),
    ),
    "sort": _of_vector(lambda x: jnp.sort(x.ravel()), "what it takes"),
    "rank": _of_vector(_ranks, "whole numbers"),
    "order": _of_vector(lambda x: 1 + jnp.argsort(x.ravel(), stable=True), "whole numbers"),
    "inverse": _of_square(lambda matrix: _if_symmetric(matrix, inverse(matrix))),
    "logdet": _of_square(_log_determinant, is_number=True),
    "mexp": _of_square(_exponential),
    "interp.lin": Function(
        _interpolated,
        range(3, 4),
        shape=lambda x, grid, heights: _shape_of_lookup(x, grid, heights) if grid else None,
        takes="a number, and two vectors of one length",
    ),
    "dinterval": Function(
        lambda x, cuts: (x > cuts).sum(), range(2, 3), "whole numbers", _shape_of_lookup, "a number and a vector"
    ),
}


def _log_density(law: type[Law], x: Any, *parameters: Any) -> Array:
    return law(*parameters).log_density(x)


def _density(law: type[Law], x: Any, *parameters: Any) -> Array:
    return jnp.exp(_log_density(law, x, *parameters))


def _probability(law: type[Law], x: Any, *parameters: Any) -> Array:
    return jnp.exp(law(*parameters).log_mass(-math.inf, x))


def _quantile(law: type[Law], p: Any, *parameters: Any) -> Array:
    # Rounding must not push a count's own probability on to the next count.
    slack = 1e-12 if law.kind == "discrete" else 0
    return law(*parameters).quantile(jnp.log(p) - slack, jnp.log1p(-p) + slack)


FUNCTIONS: dict[str, Function] = _ELEMENTWISE | _OF_ARRAYS
# Those whose first argument is followed by a distribution's parameters.
OF_LAWS: dict[str, tuple[Callable[..., Array], type[Law]]] = {
    prefix + name[1:]: (partial(compute, law), law)
    for name, law in LAWS.items()
    for prefix, compute in {"logdensity.": _log_density, "d": _density, "p": _probability, "q": _quantile}.items()
    if law.demands and (not law.ndim or compute is _log_density)
}
