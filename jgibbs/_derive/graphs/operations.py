"""The sorts of operation that a graph's steps can be."""

import math
import re
from typing import Any

import numpy as np

# Operations that only move elements, and which of their operands they move. The rest are indices.
MOVES: dict[str, Any] = {
    **dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "rev", "slice"], slice(1)),
    **dict.fromkeys(["split", "unstack", "tile", "gather", "dynamic_slice"], slice(1)),
    **dict.fromkeys(["concatenate", "stack", "pad"], slice(None)),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
COPIES = ("copy", "copy_p", "name", "stage")
POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2.0}
ELEMENTWISE = re.compile(
    "abs|and|atan2?|cbrt|ceil|clamp|convert_element_type|cosh?|digamma|div|eq|erfc?|erf_inv|exp2?|expm1|floor|ge|gt"
    "|igammac?|is_finite|le|lgamma|log|log1p|logistic|lt|max|min|ne|not|or|pow|rem|round|select_n|sign|sinh?"
    "|stop_gradient|tanh?|xor|a(cos|sin|tan)h?|bessel_i[01]e|log2|one_minus_square|polygamma|polynomial"
)


def as_stack(operand: np.ndarray, numbers: Any, side: int) -> np.ndarray:
    """One side of a `dot_general` with these dimension numbers, with the axes (batch, free, summed)."""
    summed, batch = numbers[0][side], numbers[1][side]
    free = [axis for axis in range(operand.ndim) if axis not in (*summed, *batch)]
    sizes = [math.prod(operand.shape[axis] for axis in axes) for axes in (batch, free, summed)]
    return operand.transpose(*batch, *free, *summed).reshape(sizes)
