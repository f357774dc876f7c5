"""A factor's layout: its rows summarised by level, with no matrix of rows by levels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs.models._parts.blocks import summed_by_blocks
from jgibbs.models._parts.design import unit_columns

# Checking each index would cost as much as using it.
_VALID_CODES: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def by_row(effects: Array, codes: Any) -> Array:
    return effects.at[codes].get(**_VALID_CODES)


class OneWay(NamedTuple):
    codes: Any  # each row's level
    n: Any  # each level's rows
    columns: Any  # the coefficients whose covariates these are
    X: Any  # the covariates, by row
    X_means: Any  # and by level
    within: Any  # their products about the levels' means
    sizes: Any  # the distinct values of n above 0
    size_of_level: Any  # as a position among those, or one beyond for an empty level
    levels_of_size: Any

    @classmethod
    def of(cls, codes: np.ndarray, levels: int, X: np.ndarray, columns: Any = None) -> "OneWay":
        n = np.bincount(codes, minlength=levels).astype(float)
        means = np.column_stack([np.bincount(codes, x, levels) for x in X.T]) / n.clip(1)[:, None]
        centred = X - means[codes]
        sizes, counts = np.unique(n[n > 0], return_counts=True)
        position = np.where(n > 0, np.searchsorted(sizes, n), len(sizes))
        columns = np.arange(X.shape[1]) if columns is None else columns
        return cls(
            codes.astype(np.int32), n, columns, X, means, centred.T @ centred, sizes, position, counts.astype(float)
        )

    @property
    def occupied(self) -> int:
        return int(np.count_nonzero(self.n))

    def means_of(self, y: np.ndarray) -> np.ndarray:
        return np.bincount(self.codes, y, len(self.n)) / self.n.clip(1)

    def variance_from(self, inner: "OneWay", y: np.ndarray) -> float:
        """What a nested factor adds to the sampling variance of an average level's mean."""
        ss = np.sum((inner.means_of(y)[inner.codes] - self.means_of(y)[self.codes]) ** 2)
        return ss / max(inner.occupied - self.occupied, 1) * self.occupied / len(y)

    def summarise(self, values_of: Callable[[Any], Array], rows: Any) -> tuple[Array, Array, Array]:
        """Of `values_of(rows)`: each level's mean; the products with X within levels; and squared means, by size."""

        def add(totals: tuple[Array, Array], block: Any) -> tuple[Array, Array]:
            codes, X, own = block
            values = values_of(own)
            # The intercept has no variation within levels, and need not pass over the rows.
            return totals[0].at[codes].add(values, **_VALID_CODES), totals[1] + values @ X[:, 1:]

        zeros = jnp.zeros(len(self.n)), jnp.zeros(self.X.shape[1] - 1)
        sums, products = summed_by_blocks(add, zeros, (self.codes, self.X, rows))
        means = sums / jnp.maximum(self.n, 1)
        score = jnp.append(0, products - sums @ self.X_means[:, 1:])
        return means, score, jax.ops.segment_sum(means**2, self.size_of_level, len(self.sizes))

    def within_levels_of(
        self, codes: np.ndarray, outer_codes: np.ndarray, levels: int, X: np.ndarray
    ) -> "OneWay | None":
        """If this factor is nested in an outer one, the outer one's layout with this one's levels as its rows.

        It keeps the covariates that are constant within this factor's levels.
        """
        parent = np.zeros(len(self.n), int)
        parent[codes] = outer_codes
        if np.any(parent[codes] != outer_codes):
            return None
        constant = np.flatnonzero(np.diag(self.within) <= 1e-24 * np.sum(X**2, 0))
        return OneWay.of(parent, levels, np.where(constant == 0, 1, self.X_means[:, constant]), constant)


def additive_fit(y: np.ndarray, X: np.ndarray, layouts: list[OneWay]) -> tuple[float, int]:
    """With all effects fixed: the residual sum of squares (0 for a perfect fit), and a rough df."""
    from scipy import sparse
    from scipy.sparse.linalg import lsmr

    indicators = [
        sparse.csr_array((layout.n[layout.codes] ** -0.5, (np.arange(len(y)), layout.codes))) for layout in layouts
    ]
    design = sparse.hstack([sparse.csr_array(unit_columns(X - X.mean(0))), *indicators], "csr")
    residual = lsmr(design, y / np.linalg.norm(y), atol=1e-10, btol=1e-10, maxiter=2000)[3]
    # Each factor spans the intercept again, and a nested one all of its outer one.
    rank = X.shape[1] + sum(layout.occupied - 1 for layout in layouts)
    df = max(len(y) - rank, (len(y) - max(layout.occupied for layout in layouts)) // 2, 1)
    return (residual**2 * float(y @ y) if residual > 1e-7 else 0.0), df
