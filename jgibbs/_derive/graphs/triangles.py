"""The R of a QR decomposition, for many groups of rows at once.

It is modified Gram-Schmidt, whose R is as accurate as Householder's at any rank (Björck and Paige, 1992). Groups of
unequal sizes need no padding, and columns that share no row get an exact 0, which the analysis can use.
"""

import numpy as np

from jgibbs._derive.graphs.row_groups import Groups

# In rows, times entries of a group's R: a few hundredths of a second, and a few seconds.
_LITTLE_WORK, _MOST_WORK = 1e7, 1e9


def eliminate(columns: np.ndarray, count: int, groups: Groups) -> tuple[np.ndarray, np.ndarray] | None:
    """Within each group, project the first `count` of the columns (on the first axis) out of the others.

    It returns R, with the axes (group, count, column), and the others' residuals. For any x that is constant within
    groups, the sum of squares of `x @ columns` is that of `R @ x` plus that of `x[count:] @ residuals`.
    None if that would take too long.
    """
    work = columns.size * count
    if work > _LITTLE_WORK and groups.size == 1 and 2 * np.count_nonzero(columns, axis=0).max() > len(columns):
        # One dense matrix has few zeros to keep, and LAPACK is far quicker.
        triangle, residuals = np.asarray(np.linalg.qr(columns.T, mode="r")), np.zeros_like(columns[count:])
        residuals[:, count : len(triangle)] = triangle[count:, count:].T
        return triangle[None, :count], residuals
    return _by_gram_schmidt(columns, count, groups) if work <= _MOST_WORK else None


def _by_gram_schmidt(columns: np.ndarray, count: int, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(groups.codes, kind="stable")
    occupied, starts, sizes = np.unique(groups.codes[order], return_index=True, return_counts=True)
    # Powers of two round nothing, and keep squares from overflowing.
    units = np.ldexp(1.0, np.frexp(abs(columns).max(1))[1])
    rest = columns.take(order, 1) / units[:, None]
    triangles = np.zeros((len(columns), count, len(occupied)))

    # With the sparsest first, R has the fewest entries.
    pivots = np.argsort(np.count_nonzero(columns[:count], axis=1), kind="stable")
    for step, pivot in enumerate(pivots):
        triangles[pivot, step] = length = np.sqrt(np.add.reduceat(rest[pivot] ** 2, starts))
        direction = rest[pivot] / np.where(length > 0, length, 1).repeat(sizes)
        for later in (*pivots[step + 1 :], *range(count, len(columns))):
            # Unlike `bincount`, `reduceat` adds in pairs, which keeps the digits of data far from 0.
            triangles[later, step] = shares = np.add.reduceat(direction * rest[later], starts)
            rest[later] -= direction * shares.repeat(sizes)

    padded, residuals = np.zeros((groups.size, count, len(columns))), np.empty_like(rest[count:])
    padded[occupied] = triangles.T * units
    residuals[:, order] = rest[count:] * units[count:, None]
    return padded, residuals
