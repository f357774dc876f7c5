"""Array operations with a further, last axis of chains. A rule returns None for a case that it leaves to `jax.vmap`.

Barriers stand where XLA would otherwise fuse a producer into a consumer that reads each of its elements many times, or
across the lanes, and so recompute it without vector instructions. They also keep products of matrices, long sums and
look-ups, which it does not vectorise, out of the arithmetic that follows.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jgibbs._core.graph import bind
from jgibbs._core.lanes import gamma_functions

_LONGEST_UNROLLED = 8
_MOST_RECOMPUTED = 4
_ELEMENTWISE = (
    "abs add add_any and atan2 clamp convert_element_type div eq erf erfc exp expm1 floor ge gt integer_pow is_finite "
    "le log log1p logistic lt max min mul ne neg not or rem rsqrt select_n shift_left shift_right_logical "
    "sign square sub xor"
)
_ON_LEADING_AXES = "argmax argmin concatenate cumsum rev split squeeze stack unstack"


def varies(x: Any, variable: Any) -> bool:
    """A value differs between chains if it has one more axis than the jaxpr says."""
    return jnp.ndim(x) > variable.aval.ndim


def spread(x: Any, variable: Any, width: int) -> Array:
    shape = variable.aval.shape
    return x if varies(x, variable) else lax.broadcast_in_dim(x, (*shape, width), range(len(shape)))


def _enlarge(x: Any, shape: Sequence[int], axes: Sequence[int]) -> Array:
    """`axes` are where the jaxpr's axes of x go. Its chains, if it has any, go last."""
    if jnp.ndim(x) == len(axes):
        return lax.broadcast_in_dim(x, shape, axes)
    x = lax.optimization_barrier(x) if math.prod(shape) > _MOST_RECOMPUTED * x.size else x
    return lax.broadcast_in_dim(x, shape, (*axes, len(shape) - 1))


def _elementwise(equation: Any, width: int, *operands: Any) -> Any:
    shape = (*equation.outvars[0].aval.shape, width)
    takes_scalars = equation.primitive.name not in ("select_n", "clamp", "add_any")

    def whole(x: Any, variable: Any) -> Any:
        if jnp.shape(x) == shape or (takes_scalars and not jnp.ndim(x)):
            return x
        return _enlarge(x, shape, range(variable.aval.ndim))

    return bind(equation, *map(whole, operands, equation.invars))


def _power(equation: Any, width: int, x: Array, exponent: Any) -> Array:
    """XLA takes ten times as long over `x ** -0.5` as over a root and a division."""
    if isinstance(equation.invars[1], Literal) and not jnp.ndim(exponent) and exponent in (0.5, -0.5):
        return lax.sqrt(x if exponent > 0 else 1 / x)
    return _elementwise(equation, width, x, exponent)


def _by_formula(function: Callable[[Array], Array], fewest: int, equation: Any, width: int, x: Array) -> Array:
    """For so many numbers as repay its compiling. The barrier keeps each loop that uses it from repeating it."""
    is_worthwhile = x.dtype == np.float64 and x.size >= fewest * width
    return lax.optimization_barrier(function(x)) if is_worthwhile else bind(equation, x)


def _root(equation: Any, width: int, x: Array) -> Array:
    """The maximum changes nothing, but keeps XLA from turning a division by the root into its slow `rsqrt`."""
    return jnp.maximum(lax.sqrt(x), 0)


def _on_leading_axes(equation: Any, width: int, *operands: Any) -> Any:
    return bind(equation, *(spread(x, v, width) for x, v in zip(operands, equation.invars, strict=True)))


def _broadcast(equation: Any, width: int, x: Array) -> Array:
    return _enlarge(x, (*equation.params["shape"], width), equation.params["broadcast_dimensions"])


def _reshape(equation: Any, width: int, x: Array) -> Array | None:
    return None if equation.params["dimensions"] else lax.reshape(x, (*equation.outvars[0].aval.shape, width))


def _transpose(equation: Any, width: int, x: Array) -> Array:
    return lax.transpose(x, (*equation.params["permutation"], x.ndim - 1))


def _slice(equation: Any, width: int, x: Array) -> Array:
    starts, limits, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return lax.slice(x, (*starts, 0), (*limits, width), strides and (*strides, 1))


def _long_sum(x: Array, axis: int) -> Array:
    x = lax.optimization_barrier(x)
    if axis or not jnp.issubdtype(x.dtype, jnp.floating):
        return lax.optimization_barrier(x.sum(axis, x.dtype))
    # This is quicker than XLA's own sum.
    return lax.optimization_barrier(jnp.tensordot(jnp.ones(len(x), x.dtype), x, 1, precision="highest"))


def _long_any(x: Array, axis: int) -> Array:
    return _long_sum(x.astype(jnp.float32), axis) > 0


def _fold(combine: Any, fold_long: Any, x: Array, axes: Sequence[int]) -> Array:
    for axis in sorted(axes, key=lambda axis: (x.shape[axis] > _LONGEST_UNROLLED, axis)):
        if 0 < x.shape[axis] <= _LONGEST_UNROLLED:
            x = reduce(combine, [lax.index_in_dim(x, i, axis) for i in range(x.shape[axis])])
        else:
            x = jnp.expand_dims(fold_long(x, axis), axis)
    return lax.squeeze(x, tuple(axes))


def _reduce(combine: Any, fold_long: Any, equation: Any, width: int, x: Array) -> Array | None:
    is_bitwise = fold_long is _long_any and x.dtype != bool
    return None if is_bitwise else _fold(combine, fold_long, x, equation.params["axes"])


def _dot(equation: Any, width: int, *operands: Any) -> Array | None:
    """As products and a sum, unless one side is a long matrix that all chains share."""
    (summed, batch), out = equation.params["dimension_numbers"], equation.outvars[0].aval
    avals, flags = [v.aval for v in equation.invars], list(map(varies, operands, equation.invars))
    lengths = [avals[0].shape[axis] for axis in summed[0]]
    if not jnp.issubdtype(out.dtype, jnp.floating) or any(aval.dtype != out.dtype for aval in avals):
        return None
    if math.prod(lengths) > _LONGEST_UNROLLED and width == 1:  # in one pass, with no array of products
        return bind(equation, *(x[..., 0] if flag else x for x, flag in zip(operands, flags, strict=True)))[..., None]
    if math.prod(lengths) > _LONGEST_UNROLLED and not (all(flags) and out.size <= _LONGEST_UNROLLED**2):
        return None if flags[0] else bind(equation, *operands)
    shape, factors, position = (*lengths, *out.shape, width), [], len(lengths) + len(batch[0])
    for side, x in enumerate(operands):
        paired = (*summed[side], *batch[side])
        rest = [axis for axis in range(jnp.ndim(x)) if axis not in paired]
        free = range(position, position + len(rest) - flags[side])
        position = free.stop
        factors.append(_enlarge(lax.transpose(x, (*paired, *rest)), shape, (*range(len(paired)), *free)))
    return lax.optimization_barrier(_fold(lax.add, _long_sum, factors[0] * factors[1], range(len(lengths))))


def _gather(equation: Any, width: int, x: Array, indices: Array) -> Array | None:
    numbers, out = equation.params["dimension_numbers"], equation.outvars[0].aval
    if not varies(indices, equation.invars[1]):
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, out.ndim))
        sizes = (*equation.params["slice_sizes"], width)
        found = bind(equation, lax.optimization_barrier(x), indices, dimension_numbers=numbers, slice_sizes=sizes)
        # One chain has no lanes to fill, and its rows are so many that a pass over memory is the cost.
        return lax.optimization_barrier(found) if width > 1 else found
    # From a short vector, each chain picks its own elements by comparisons, which clamp the index as XLA does.
    fills = equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if equation.invars[0].aval.ndim > 1 or len(x) > _LONGEST_UNROLLED or numbers.collapsed_slice_dims != (0,) or fills:
        return None
    found = jnp.broadcast_to(x[0], (*out.shape, width))
    for i in range(1, len(x)):
        found = jnp.where(indices[..., 0, :] >= i, x[i], found)
    return found


def _scatter(combine: Any, equation: Any, width: int, x: Array, indices: Array, updates: Array) -> Array | None:
    numbers, clips = equation.params["dimension_numbers"], equation.params["mode"] == lax.GatherScatterMode.CLIP
    x, updates = spread(x, equation.invars[0], width), spread(updates, equation.invars[2], width)
    is_short = x.ndim == updates.ndim == 2 and len(updates) <= _LONGEST_UNROLLED and len(x) <= _LONGEST_UNROLLED**2
    if is_short and numbers.inserted_window_dims == (0,) and not clips:
        for i in range(len(updates)):
            x = jnp.where(jnp.arange(len(x))[:, None] == indices[i, 0], combine(x, updates[i]), x)
        return x
    if varies(indices, equation.invars[1]):
        return None
    numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, updates.ndim - 1))
    return bind(equation, x, indices, updates, dimension_numbers=numbers)


def _set(equation: Any, *rest: Any) -> Array | None:
    """`x.at[i].apply(f)` is a scatter too, with a function of its own."""
    return None if equation.params["update_jaxpr"] is not None else _scatter(lambda old, new: new, equation, *rest)


ARRAY_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_ON_LEADING_AXES.split(), _on_leading_axes),
    "optimization_barrier": lambda equation, width, *operands: bind(equation, *operands),
    "broadcast_in_dim": _broadcast,
    "pow": _power,
    "lgamma": partial(_by_formula, gamma_functions.lgamma, 64),
    "digamma": partial(_by_formula, gamma_functions.digamma, 8),
    "sqrt": _root,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "reduce_sum": partial(_reduce, lax.add, _long_sum),
    "reduce_max": partial(_reduce, lax.max, jnp.max),
    "reduce_or": partial(_reduce, lax.bitwise_or, _long_any),
    "dot_general": _dot,
    "gather": _gather,
    "scatter": _set,
    "scatter-add": partial(_scatter, jnp.add),
    "scatter-max": partial(_scatter, jnp.maximum),
}
