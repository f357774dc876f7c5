"""Linear algebra on stacks of matrices.

Small ones are unrolled into plain arithmetic: LAPACK is called once per matrix, which at size 3 takes
over ten times as long. Larger ones use loops, because JAX hands a batch of LAPACK calls to its thread pool and waits,
which can deadlock when two tiles of chains do so at once.
"""

import jax.numpy as jnp
from jax import Array, lax

_LARGEST_UNROLLED = 4


def lower_triangular(rows: list[list[Array]]) -> Array:
    """A matrix from the entries on and below its diagonal."""
    zero = jnp.zeros(jnp.broadcast_shapes(*(entry.shape for row in rows for entry in row)), float)
    padded = [[jnp.broadcast_to(x, zero.shape) for x in row] + [zero] * (len(rows) - len(row)) for row in rows]
    return jnp.stack([jnp.stack(row, -1) for row in padded], -2)


def cholesky(matrix: Array) -> Array:
    """The lower factor; it holds NaN if the matrix is not positive definite."""
    size = matrix.shape[-1]
    if size > _LARGEST_UNROLLED:

        def add_column(j: Array, factor: Array) -> Array:
            rest = matrix[..., :, j] - jnp.sum(factor * factor[..., j, :][..., None, :], -1)
            return factor.at[..., :, j].set(jnp.where(jnp.arange(size) >= j, rest / jnp.sqrt(rest[..., j, None]), 0))

        matrix = jnp.asarray(matrix, float)
        return lax.fori_loop(0, size, add_column, jnp.zeros_like(matrix))
    rows: list[list[Array]] = []
    for i in range(size):
        rows.append([])
        for j in range(i + 1):
            rest = matrix[..., i, j] - sum(rows[i][k] * rows[j][k] for k in range(j))
            rows[i].append(jnp.sqrt(rest) if i == j else rest / rows[j][j])
    return lower_triangular(rows)


def solve(lower: Array, vector: Array, transpose: bool = False) -> Array:
    """The x for which `lower @ x` (or `lower.T @ x`) is `vector`."""
    size = lower.shape[-1]
    triangle = lower.mT if transpose else lower
    if size > _LARGEST_UNROLLED:

        def substitute(step: Array, known: Array) -> Array:
            i = size - 1 - step if transpose else step
            return known.at[..., i].set(
                (vector[..., i] - jnp.sum(triangle[..., i, :] * known, -1)) / triangle[..., i, i]
            )

        triangle, vector = jnp.asarray(triangle), jnp.asarray(vector)
        return lax.fori_loop(0, size, substitute, jnp.zeros(jnp.broadcast_shapes(lower.shape[:-1], vector.shape)))
    x: dict[int, Array] = {}
    for i in reversed(range(size)) if transpose else range(size):
        x[i] = (vector[..., i] - sum(triangle[..., i, j] * x[j] for j in x)) / triangle[..., i, i]
    return jnp.stack(jnp.broadcast_arrays(*(x[i] for i in range(size))), -1)


def differentiable_cholesky(matrix: Array) -> Array:
    """A derivative through our loop would keep a matrix for each pass. JAX's operation has a formula for it."""
    return cholesky(matrix) if matrix.shape[-1] <= _LARGEST_UNROLLED else lax.linalg.cholesky(matrix)


def differentiable_solve(lower: Array, vector: Array, transpose: bool = False) -> Array:
    if (size := lower.shape[-1]) <= _LARGEST_UNROLLED:
        return solve(lower, vector, transpose)
    shape = jnp.broadcast_shapes(lower.shape[:-1], vector.shape)
    if lower.size == size**2:
        lower, columns = lower.reshape(size, size), vector.reshape(-1, size).T
    else:
        lower, columns = jnp.broadcast_to(lower, (*shape, size)), jnp.broadcast_to(vector, shape)[..., None]
    solved = lax.linalg.triangular_solve(lower, columns, left_side=True, lower=True, transpose_a=transpose)
    return solved.mT.reshape(shape)


def solve_rows(lower: Array, matrix: Array) -> Array:
    """`matrix @ inverse(lower).T`."""
    return solve(lower[..., None, :, :], matrix)


def solve_many(lower: Array, vectors: Array) -> Array:
    """Like `solve`. Where vectors share a large matrix, one product with its inverse is far quicker than the loop."""
    size = lower.shape[-1]
    if size <= _LARGEST_UNROLLED or lower.size > size**2 or vectors.ndim < max(lower.ndim - 1, 2):
        return solve(lower, vectors)
    return vectors @ solve_rows(lower.reshape(size, size), jnp.eye(size))


def inverse(matrix: Array) -> Array:
    """Of a positive definite matrix. Through its factor, the rows' units cost no digits."""
    return gram(solve_rows(cholesky(matrix), jnp.eye(matrix.shape[-1])))


def matmul(left: Array, right: Array) -> Array:
    if left.shape[-1] > _LARGEST_UNROLLED:
        return left @ right
    terms = [left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1])]
    return sum(terms[1:], terms[0])


def matvec(matrix: Array, vector: Array) -> Array:
    return matmul(matrix, vector[..., None])[..., 0]


def gram(matrix: Array) -> Array:
    return matmul(matrix, matrix.mT)


def squared_norm(vector: Array) -> Array:
    return matmul(vector[..., None, :], vector[..., None])[..., 0, 0]


def log_determinant(factor: Array) -> Array:
    """Of the matrix whose Cholesky factor is given."""
    size = factor.shape[-1]
    if size > _LARGEST_UNROLLED:
        return 2 * jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)
    logs = [jnp.log(factor[..., i, i]) for i in range(size)]
    return 2 * sum(logs[1:], logs[0])
