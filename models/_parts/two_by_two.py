"""Symmetric 2 x 2 matrices as triples of their entries 00, 01 and 11, so that all arithmetic is elementwise."""

from typing import Any

import jax.numpy as jnp
from jax import Array

Symmetric = tuple[Array, Array, Array]


def entries(matrix: Array) -> Symmetric:
    return matrix[0, 0], matrix[0, 1], matrix[1, 1]


def as_matrix(a: Array, b: Array, c: Array) -> Array:
    return jnp.stack([jnp.stack([a, b], -1), jnp.stack([b, c], -1)], -2)


def inverse(a: Array, b: Array, c: Array) -> Symmetric:
    reciprocal = 1 / (a * c - b * b)
    return c * reciprocal, -b * reciprocal, a * reciprocal


def cholesky(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """The lower factor's entries 00, 10 and 11."""
    return jnp.sqrt(a), b / jnp.sqrt(a), jnp.sqrt(c - b * b / a)


def times(matrix: Symmetric, first: Array, second: Array) -> tuple[Array, Array]:
    return matrix[0] * first + matrix[1] * second, matrix[1] * first + matrix[2] * second


def log_wishart_kernel(matrix: Symmetric, df: Any, scale: Symmetric) -> Array:
    """The inverse Wishart's log density, less its constant."""
    a, b, c = matrix
    determinant = a * c - b * b
    return -((df + 3) * jnp.log(determinant) + (scale[0] * c - 2 * scale[1] * b + scale[2] * a) / determinant) / 2
