"""What is known of each element of a variable. The arrays are flat, with the last index running fastest."""

import math
from typing import SupportsInt

import numpy as np

from jgibbs._derive.parts import Shape


class Variable:
    def __init__(self, name: str, shape: Shape, data: np.ndarray | None = None) -> None:
        self.name, self.shape, self.size = name, shape, math.prod(shape)
        self.values = np.full(self.size, np.nan) if data is None else data.astype(float).ravel()
        self.is_data = ~np.isnan(self.values)
        self.is_known = self.is_data.copy()  # or worked out from the data
        self.has_relation = np.zeros(self.size, bool)
        self.is_discrete = True  # whether all its unknown elements are
        self.may_be_infinite = self.may_be_zero = False
        # For each element of a Dirichlet's vector: the position of that vector's first, and its length.
        self.simplices: np.ndarray | None = None

    @property
    def is_defined(self) -> np.ndarray:
        return self.is_data | self.has_relation

    def learn(self, positions: np.ndarray, values: np.ndarray) -> None:
        """Positions of -1 are padding."""
        is_real = positions >= 0
        self.values[positions[is_real]] = np.broadcast_to(values, positions.shape)[is_real]
        self.is_known[positions[is_real]] = True

    def label(self, position: SupportsInt) -> str:
        """Such as `x[2,3]`, in backticks."""
        index = ",".join(str(i + 1) for i in np.unravel_index(int(position), self.shape or (1,)))
        return f"`{self.name}[{index}]`" if self.shape else f"`{self.name}`"


def in_words(shape: Shape) -> str:
    if len(shape) > 1:
        return f"a {' x '.join(map(str, shape))} {'matrix' if len(shape) == 2 else 'array'}"
    return f"a vector of {shape[0]}" if shape else "one number"


def dropped(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)
