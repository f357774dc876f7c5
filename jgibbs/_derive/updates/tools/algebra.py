"""Algebra on stacks of small matrices and of large ones, under the same names.

A small matrix is held as a NumPy array of its entries, each an array over the stack. Its derivatives then compile to a
few loops, where slices and stacks would make dozens.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs.dist import _linalg

_LARGEST_BY_ENTRY = 3


class Whole:
    def __init__(self, size: int) -> None:
        self.size = size

    def matrix(self, x: Any) -> Any:
        return x

    def vector(self, x: Any) -> Any:
        return jnp.broadcast_to(x, (*jnp.shape(x)[:-1], self.size))

    def array(self, vector: Any) -> Array:
        return vector

    def identity(self) -> Any:
        return np.eye(self.size)

    def product(self, left: Any, right: Any) -> Any:
        return left @ right

    def times(self, matrix: Any, vector: Any) -> Any:
        return self.product(matrix, vector[..., None])[..., 0]

    def cholesky(self, matrix: Any) -> Any:
        return _linalg.differentiable_cholesky(matrix)

    def solve(self, lower: Any, vector: Any, transpose: bool = False) -> Any:
        return _linalg.differentiable_solve(lower, vector, transpose)

    def diagonal(self, matrix: Any) -> Any:
        return jnp.sum(matrix * np.eye(self.size), -1)

    def log_product(self, vector: Any) -> Array:
        return jnp.log(vector).sum(-1)


class ByEntry(Whole):
    def _entries(self, x: Any, ndim: int) -> np.ndarray:
        entries = np.empty((self.size,) * ndim, object)
        for index in np.ndindex(entries.shape):
            entries[index] = x[(..., *index)]
        return entries

    def matrix(self, x: Any) -> Any:
        return self._entries(x, 2)

    def vector(self, x: Any) -> Any:
        return self._entries(super().vector(x), 1)

    def array(self, vector: Any) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*vector), -1)

    def cholesky(self, matrix: Any) -> Any:
        lower = np.zeros(matrix.shape, object)
        for i, j in zip(*np.tril_indices(self.size), strict=True):
            rest = matrix[i, j] - sum(lower[i, :j] * lower[j, :j])
            lower[i, j] = jnp.sqrt(rest) if i == j else rest / lower[j, j]
        return lower

    def solve(self, lower: Any, vector: Any, transpose: bool = False) -> Any:
        triangle, solved, done = lower.T if transpose else lower, np.zeros(self.size, object), list[int]()
        for i in range(self.size)[:: -1 if transpose else 1]:
            solved[i] = (vector[i] - sum(triangle[i, done] * solved[done])) / triangle[i, i]
            done.append(i)
        return solved

    def diagonal(self, matrix: Any) -> Any:
        return np.diagonal(matrix)

    def log_product(self, vector: Any) -> Array:
        return jnp.log(np.prod(vector))


def algebra_for(size: int) -> Whole:
    return ByEntry(size) if size <= _LARGEST_BY_ENTRY else Whole(size)
