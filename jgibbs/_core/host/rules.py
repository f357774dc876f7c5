"""JAX's primitives in NumPy. A rule takes the parameters and the operands, and returns None to leave a case to JAX."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from jgibbs._core.host import indexing

Params = dict[str, Any]
_SHORT, _LONG = 8, 1000

_SAME_NAME = (
    "abs add ceil cos cosh exp exp2 expm1 floor log log1p log2 nextafter sign sin sinh sqrt square tan tanh cbrt"
)
_UFUNCS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh")},
    "add_any": np.add,
    "and": np.bitwise_and,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "rem": np.fmod,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
_IN_SCIPY = {
    "bessel_i0e": "i0e",
    "bessel_i1e": "i1e",
    "digamma": "psi",
    "erf": "erf",
    "erf_inv": "erfinv",
    "erfc": "erfc",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    "lgamma": "gammaln",
    "logistic": "expit",
    "regularized_incomplete_beta": "betainc",
}
_REDUCTIONS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_REDUCTIONS |= {"and": np.bitwise_and, "or": np.bitwise_or}
_ACCUMULATIONS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum, "logsumexp": np.logaddexp}


def _elementwise(function: Any, params: Params, *operands: Any) -> Any:
    return function(*operands)


def _special(name: str, params: Params, *operands: Any) -> Any:
    from scipy import special

    return getattr(special, name)(*operands)


def _divide(params: Params, x: Any, y: Any) -> Any:
    """Integers round towards 0."""
    return x / y if x.dtype.kind in "fc" else (x - np.fmod(x, y)) // y


def _round(params: Params, x: Any) -> Any:
    return np.rint(x) if params["rounding_method"].name == "TO_NEAREST_EVEN" else np.trunc(x + np.copysign(0.5, x))


def _convert(params: Params, x: Any) -> Any:
    """A float becomes the nearest integer that there is, and NaN becomes 0."""
    wanted: Any = np.dtype(params["new_dtype"])
    if x.dtype.kind != "f" or wanted.kind not in "iu":
        return x
    least, most = np.iinfo(wanted).min, np.iinfo(wanted).max
    inside = np.where((x > least) & (x < most), x, 0).astype(wanted)
    return np.where(x >= most, most, np.where(x <= least, least, inside))


def _select(params: Params, which: Any, *cases: Any) -> Any:
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = np.where(which >= number, case, result)
    return result


def _broadcast(params: Params, x: Any) -> Any:
    if x.size == math.prod(params["shape"]):
        return x.reshape(params["shape"])
    lengths = dict(zip(params["broadcast_dimensions"], x.shape, strict=True))
    return np.broadcast_to(x.reshape([lengths.get(axis, 1) for axis in range(len(params["shape"]))]), params["shape"])


def _iota(params: Params) -> Any:
    axis = params["dimension"]
    return _broadcast(params | {"broadcast_dimensions": (axis,)}, np.arange(params["shape"][axis]))


def _reshape(params: Params, x: Any) -> Any:
    return (x.transpose(params["dimensions"]) if params["dimensions"] else x).reshape(params["new_sizes"])


def _slice(params: Params, x: Any) -> Any:
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], params["strides"] or [1] * x.ndim))]


def _pad(params: Params, x: Any, filler: Any) -> Any:
    """A negative amount at an end cuts."""
    for axis, (before, after, between) in enumerate(params["padding_config"]):
        if not (before or after or between):
            continue
        places = before + np.arange(x.shape[axis]) * (between + 1)
        length = before + after + max(x.shape[axis] * (between + 1) - between, 0)
        padded, is_kept = np.full((*x.shape[:axis], length, *x.shape[axis + 1 :]), filler), (places >= 0)
        is_kept &= places < length
        np.moveaxis(padded, axis, 0)[places[is_kept]] = np.moveaxis(x, axis, 0)[is_kept]
        x = padded
    return x


def _reduce(function: Any, params: Params, x: Any) -> Any:
    """Along a short axis, NumPy's own loop takes ten times as long as going through the slices."""
    if len(params["axes"]) == 1 and x.size > _LONG and 1 < x.shape[axis := params["axes"][0]] <= _SHORT:
        return reduce(function, np.moveaxis(x, axis, 0))
    return function.reduce(x, tuple(params["axes"])) if x.size or function.identity is not None else None


def _accumulate(function: Any, params: Params, x: Any) -> Any:
    flipped = params["axis"] if params["reverse"] else ()
    return np.flip(function.accumulate(np.flip(x, flipped), params["axis"]), flipped)


def _sort(params: Params, *operands: Any) -> list[Any]:
    order = np.lexsort(operands[: params["num_keys"]][::-1], params["dimension"])
    return [np.take_along_axis(x, order, params["dimension"]) for x in operands]


def _sorts_before(params: Params, x: Any, y: Any) -> Any:
    """NaN comes last."""
    return (x < y) | (np.isnan(y) & ~np.isnan(x))


def _dot(params: Params, left: Any, right: Any) -> Any:
    summed, batch = params["dimension_numbers"]
    stacks, shape = [], [left.shape[axis] for axis in batch[0]]
    for side, x in enumerate((left, right)):
        free = [axis for axis in range(x.ndim) if axis not in (*summed[side], *batch[side])]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch[side], free, summed[side])]
        stacks.append(x.transpose(*batch[side], *free, *summed[side]).reshape(sizes))
        shape += [x.shape[axis] for axis in free]
    wanted = params["preferred_element_type"] or np.result_type(left, right)
    return (stacks[0].astype(wanted) @ stacks[1].astype(wanted).mT).reshape(shape)


def _cholesky(params: Params, matrices: Any) -> Any:
    factors = np.full(matrices.shape, np.nan)
    for index in np.ndindex(matrices.shape[:-2]):
        try:
            factors[index] = np.linalg.cholesky(matrices[index])
        except np.linalg.LinAlgError:
            continue
    return np.tril(factors)


def _triangular_solve(params: Params, matrices: Any, known: Any) -> Any:
    if not params["left_side"]:
        changes = {"left_side": True, "transpose_a": not params["transpose_a"]}
        return _triangular_solve(params | changes, matrices, known.mT).mT
    is_lower = params["lower"] != params["transpose_a"]
    matrices, solution = matrices.mT if params["transpose_a"] else matrices, np.array(known)
    for row in range(known.shape[-2])[:: 1 if is_lower else -1]:
        done = slice(row) if is_lower else slice(row + 1, None)
        solution[..., row, :] -= (matrices[..., row, None, done] @ solution[..., done, :])[..., 0, :]
        solution[..., row, :] /= 1 if params["unit_diagonal"] else matrices[..., row, row, None]
    return solution


def _bitcast(params: Params, x: Any) -> Any:
    return x.view(params["new_dtype"]) if np.dtype(params["new_dtype"]).itemsize == x.itemsize else None


def _platform(params: Params) -> int:
    """Any platform's branch computes the same."""
    return next(index for index, names in enumerate(params["platforms"]) if names is None or "cpu" in names)


RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(_elementwise, function) for name, function in _UFUNCS.items()},
    **{name: partial(_special, theirs) for name, theirs in _IN_SCIPY.items()},
    **{f"reduce_{name}": partial(_reduce, function) for name, function in _REDUCTIONS.items()},
    **{f"cum{name}": partial(_accumulate, function) for name, function in _ACCUMULATIONS.items()},
    **dict.fromkeys(["copy", "name", "stage", "stop_gradient"], lambda params, x: x),
    **dict.fromkeys(["device_put", "optimization_barrier"], lambda params, *operands: operands),
    **indexing.RULES,
    "argmax": lambda params, x: np.argmax(x, params["axes"][0]),
    "argmin": lambda params, x: np.argmin(x, params["axes"][0]),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "cholesky": _cholesky,
    "clamp": lambda params, lower, x, upper: np.minimum(np.maximum(x, lower), upper),
    "concatenate": lambda params, *parts: np.concatenate(parts, params["dimension"]),
    "convert_element_type": _convert,
    "div": _divide,
    "dot_general": _dot,
    "empty": lambda params: np.zeros(params["shape"]),
    **dict.fromkeys(["fma", "fmuladd"], lambda params, x, y, z: x * y + z),
    "integer_pow": lambda params, x: x ** params["y"],
    "iota": _iota,
    "le_to": lambda params, x, y: ~_sorts_before(params, y, x),
    "lt_to": _sorts_before,
    "one_minus_square": lambda params, x: (1 - x) * (1 + x),
    "pad": _pad,
    "platform_index": _platform,
    "polynomial": lambda params, x, *factors: reduce(lambda total, factor: total * x + factor, factors[::-1]),
    "reshape": _reshape,
    "rev": lambda params, x: np.flip(x, params["dimensions"]),
    "round": _round,
    "rsqrt": lambda params, x: 1 / np.sqrt(x),
    "select_n": _select,
    "shift_right_arithmetic": lambda params, x, places: x >> places if x.dtype.kind == "i" else None,
    "shift_left": lambda params, x, places: x << places if x.dtype.kind == "u" else None,
    "shift_right_logical": lambda params, x, places: x >> places if x.dtype.kind == "u" else None,
    "sinpi": lambda params, x: np.sin(np.pi * np.fmod(x, 2)),
    "slice": _slice,
    "sort": _sort,
    "split": lambda params, x: np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"]),
    "squeeze": lambda params, x: np.squeeze(x, tuple(params["dimensions"])),
    "stack": lambda params, *parts: np.stack(parts, params["axis"]),
    "tile": lambda params, x: np.tile(x, params["reps"]),
    "transpose": lambda params, x: x.transpose(params["permutation"]),
    "triangular_solve": _triangular_solve,
    "unstack": lambda params, x: list(np.moveaxis(x, params["axis"], 0)),
}
