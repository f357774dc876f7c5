"""Normal chains, whose precision is banded, by its Cholesky factor (Rue, 2001). The cost is linear in the steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs.dist._base import Distribution
from jgibbs.dist._random import Shape, normal
from jgibbs.dist._special import LOG_ROOT_TWO_PI


class Factored(NamedTuple):
    """The precision is `L D L'`, where L has 1 on its diagonal. Each array has the axes (step, ..., column)."""

    pivots: Array  # D
    below: Array  # for each step, the entries of L under its 1
    targets: Array  # `L' mean`

    def solved(self, targets: Array) -> Array:
        """The x for which `L' x` is `targets`."""

        def back(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[0] - jnp.sum(row[1] * later, 0)
            return jnp.concatenate([x[None], later[:-1]]), x

        if self.below.shape[1] == 1:
            return backwards(targets, -self.below[:, 0])
        return lax.scan(back, jnp.zeros(self.below.shape[1:]), (targets, self.below), reverse=True)[1]

    def from_standard(self, z: Array) -> Array:
        return self.solved(self.targets + z / jnp.sqrt(self.pivots))

    def to_standard(self, x: Array) -> Array:
        later = _ahead(x, self.below.shape[1])
        return (x + jnp.sum(self.below * later, 1) - self.targets) * jnp.sqrt(self.pivots)


def backwards(offsets: Array, slopes: Array) -> Array:
    """`x[t] = offsets[t] + slopes[t] * x[t + 1]`. Most chains have one band, and need only these few operations."""

    def back(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] + row[1] * later,) * 2

    return lax.scan(back, jnp.zeros(offsets.shape[1:]), (offsets, slopes), reverse=True)[1]


def _ahead(x: Array, count: int) -> Array:
    """For each step, the `count` that follow it. There are zeros beyond the end."""
    padded = jnp.pad(x, [(0, count), (0, 0)])
    return jnp.stack([padded[lead : lead + len(x)] for lead in range(1, count + 1)], 1)


class NormalChains(Distribution):
    """Each column of a matrix is an independent normal vector, with the log density `information @ x - x @ P @ x / 2`.

    `information` has the axes (step, column), and `bands` has (step, lead, column). `bands[t, k]` is `P[t, t + k]`,
    and is 0 beyond the last step. There are at least two leads.
    """

    _event_ndim = 2

    def __init__(self, information: Any, bands: Any) -> None:
        self.information, self.bands = jnp.asarray(information, float), jnp.asarray(bands, float)

    def _batch_shape(self) -> Shape:
        return ()

    def factored(self) -> Factored:
        return _factored(self.information, self.bands)

    def mean_and_sd(self) -> tuple[Array, Array]:
        """Of each element. The variances come by Takahashi's recursion."""
        factored = self.factored()
        return factored.solved(factored.targets), jnp.sqrt(_covariances(factored)[:, 0])

    def peak(self) -> tuple[Array, Array, Array]:
        """The mean, the log density there, and the least share of its precision that any step keeps as its pivot.

        Only the log density has derivatives.
        """
        return _peak(self.information, self.bands)

    def _sample(self, key: Array, shape: Shape) -> Array:
        if shape:
            raise ValueError("The conditional is for one matrix of values.")
        return self.factored().from_standard(normal(key, self.information.shape))

    def _log_density(self, x: Array) -> Array:
        factored = self.factored()
        return jnp.sum(jnp.log(factored.pivots) - factored.to_standard(x) ** 2) / 2 - x.size * LOG_ROOT_TWO_PI


@jax.jit
def _factored(information: Array, bands: Array) -> Factored:
    width, columns = bands.shape[1] - 1, bands.shape[2]
    if width == 1:
        return _factored_tridiagonal(information, bands[:, 0], bands[:, 1])

    def eliminate(owed: tuple[Array, Array], row: tuple[Array, Array]) -> Any:
        """`owed` has what earlier steps take from the bands and the information of this step and the next."""
        own, pull = row[0] - _with_zero(owed[0][0]), row[1] - owed[1][0]
        below = own[1:] / own[0]
        beside = jnp.stack([jnp.pad(own[1 + lead :], [(0, lead), (0, 0)]) for lead in range(width)])
        following = _with_zero(owed[0][1:]) + below[:, None] * beside, _with_zero(owed[1][1:]) + below * pull
        return following, (own[0], pull, below)

    start = jnp.zeros((width, width, columns)), jnp.zeros((width, columns))
    pivots, pulls, below = lax.scan(eliminate, start, (bands, information))[1]
    return Factored(pivots, below, pulls / pivots)


def _factored_tridiagonal(information: Array, diagonal: Array, beside: Array) -> Factored:
    def eliminate(last: tuple[Array, Array], row: tuple[Array, ...]) -> Any:
        (pivot, pull), (own_pull, own, link) = last, row
        below = link / pivot
        return ((own - below * link, own_pull - below * pull),) * 2

    start, links = (jnp.ones(diagonal.shape[1:]), jnp.zeros(diagonal.shape[1:])), jnp.pad(beside, [(1, 0), (0, 0)])[:-1]
    pivots, pulls = lax.scan(eliminate, start, (information, diagonal, links))[1]
    return Factored(pivots, (beside / pivots)[:, None], pulls / pivots)


def _with_zero(rows: Array) -> Array:
    return jnp.concatenate([rows, jnp.zeros((1, *rows.shape[1:]))])


def _covariances(factored: Factored) -> Array:
    """The bands of the precision's inverse."""
    _, width, columns = factored.below.shape
    if width == 1:
        variances = backwards(1 / factored.pivots, factored.below[:, 0] ** 2)
        return jnp.concatenate([variances[:, None], -factored.below * _ahead(variances, 1)], 1)

    def back(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        """`later` is the covariance of the steps that follow."""
        pivot, below = row
        across = -jnp.sum(later * below, 1)
        own = jnp.concatenate([(1 / pivot - jnp.sum(below * across, 0))[None], across])
        rest = jnp.concatenate([across[:-1, None], later[:-1, :-1]], 1)
        return jnp.concatenate([own[None, :-1], rest]), own

    start = jnp.zeros((width, width, columns))
    return lax.scan(back, start, (factored.pivots, factored.below), reverse=True)[1]


def _peak_of(factored: Factored, bands: Array) -> tuple[Array, Array, Array]:
    log_density = jnp.log(factored.pivots).sum() / 2 - factored.pivots.size * LOG_ROOT_TWO_PI
    return factored.solved(factored.targets), log_density, jnp.min(factored.pivots / bands[:, 0])


@jax.custom_jvp
def _peak(information: Array, bands: Array) -> tuple[Array, Array, Array]:
    return _peak_of(_factored(information, bands), bands)


@_peak.defjvp
def _peak_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    """The slope of a log determinant is the inverse, in which each band but the first stands twice."""
    factored, bands = _factored(*primals), primals[1]
    mean, log_density, share = _peak_of(factored, bands)
    slopes = _covariances(factored) * jnp.where(np.arange(bands.shape[1]) == 0, 0.5, 1)[:, None]
    return (mean, log_density, share), (jnp.zeros_like(mean), jnp.sum(slopes * tangents[1]), jnp.zeros_like(share))
