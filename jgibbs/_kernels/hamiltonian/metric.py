"""The linear map under which a posterior is nearly a standard normal, and its estimate from draws and gradients.

The estimate is the geometric mean of the draws' covariance and the inverse of the gradients' (Seyboldt, Carlson and
Carpenter, in nutpie). For a normal posterior that is exact from any points, so it needs no chain to have converged.
"""

from typing import Any, NamedTuple

import numpy as np

_LARGEST_DENSE = 100
_RANK = 12
_ROWS_PER_AXIS = 3
_RIDGE = 1e-12
_PASSES = 3  # of the search for the main axes


class Metric(NamedTuple):
    """The map is `scale * mixed(vector)`, and `mixed` is symmetric."""

    scale: Any
    mixing: Any  # a matrix; or for many dimensions two thin ones, whose product is added to the identity

    @classmethod
    def unit(cls, size: int) -> "Metric":
        return cls(np.ones(size), np.eye(size) if size <= _LARGEST_DENSE else np.zeros((2, _RANK, size)))

    def mixed(self, vector: Any) -> Any:
        if self.mixing.ndim == 2:
            return self.mixing @ vector
        return vector + self.mixing[0].T @ (self.mixing[1] @ vector)


def estimated(
    points: np.ndarray, gradients: np.ndarray, before: Metric, leading: np.ndarray
) -> tuple[Metric, np.ndarray]:
    """From centred rows. It also gives the points with the map undone.

    A ridge that the chains only creep along is not among their main axes. So the `leading` coordinates, where such
    ridges mostly lie, are always looked at.
    """
    ratio = np.sum(points**2, 0) / np.sum(gradients**2, 0)
    scale = np.where(np.isfinite(ratio) & (ratio > 0), ratio**0.25, before.scale)
    points, gradients, is_dense = points / scale, gradients * scale, before.mixing.ndim == 2
    rank = min(len(scale) if is_dense else _RANK, len(points) // _ROWS_PER_AXIS)
    # Where the scales suffice, a point's gradient is minus the point.
    axes = np.eye(rank) if rank == len(scale) else main_axes(points + gradients, rank)
    if not is_dense and len(points) >= _ROWS_PER_AXIS * (rank + len(leading)):
        axes = np.linalg.qr(np.vstack([leading[:, None] == np.arange(len(scale)), axes]).T)[0].T
    of_points, of_gradients = (_covariance(rows @ axes.T) for rows in (points, gradients))
    root, inverse_root = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
    variances, turn = np.linalg.eigh(inverse_root @ _power(root @ of_points @ root, 0.5) @ inverse_root)
    axes, sds = turn.T @ axes, np.sqrt(np.maximum(variances, _RIDGE))
    strongest = np.sort(np.argsort(-abs(np.log(sds)))[:rank])
    axes, sds = axes[strongest], sds[strongest]
    thin = np.stack([axes, (sds - 1)[:, None] * axes])
    mixing = np.eye(len(scale)) + thin[0].T @ thin[1] if is_dense else np.pad(thin, [(0, 0), (0, _RANK - rank), (0, 0)])
    return Metric(scale, mixing), points + (points @ axes.T * (1 / sds - 1)) @ axes


def main_axes(rows: np.ndarray, count: int) -> np.ndarray:
    """Orthonormal rows that span about the directions of most spread, at a cost that is linear in the size."""
    axes = rows[np.linspace(0, len(rows) - 1, count).astype(int)].T
    for _ in range(_PASSES):
        axes = np.linalg.qr(rows.T @ (rows @ axes))[0]
    return axes.T


def _covariance(rows: np.ndarray) -> np.ndarray:
    return rows.T @ rows / len(rows) + _RIDGE * np.eye(rows.shape[1])


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, _RIDGE**2) ** exponent @ vectors.T
