"""Wishart conditionals for a precision matrix, and inverse Wishart ones for a covariance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.dependence import Dependence
from jgibbs._derive.analysis.forms import Role, place_in, why_not_itself_as
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.families import InverseWishart, NormalByCovariance, NormalByPrecision, Wishart
from jgibbs._derive.updates.tools.blocks import Tables, described
from jgibbs._derive.updates.tools.statistics import Reading, Statistics, sum_to
from jgibbs._kernels.gibbs import gibbs
from jgibbs.dist import _linalg

_AS_COVARIANCE: set[Role] = {(InverseWishart, "value"), (NormalByCovariance, "covariance")}
_AS_PRECISION: set[Role] = {(Wishart, "value"), (NormalByPrecision, "precision")}


def suits(blanket: Blanket) -> bool:
    return blanket.site.kind == "positive_definite" and blanket.has_prior(Wishart, InverseWishart)


def why_not(blanket: Blanket) -> str | None:
    if reason := why_not_itself_as(blanket, _AS_COVARIANCE if _is_covariance(blanket) else _AS_PRECISION):
        return reason
    for term in blanket.terms:
        (dependence,) = blanket.roles(term).values()
        if not _is_whole_matrices(dependence, blanket.site.shape[-1]):
            return f"{place_in(blanket, term)} is not the whole matrix as it stands"
    return None


def build(blanket: Blanket, tables: Tables) -> Kernel:
    is_covariance = _is_covariance(blanket)
    kernel = gibbs(**{blanket.site.name: Fixed(_conditional, blanket.target, is_covariance)})
    return described(kernel, family="inverse Wishart" if is_covariance else "Wishart")


def _is_covariance(blanket: Blanket) -> bool:
    return any((type(term.family), *blanket.roles(term)) in _AS_COVARIANCE for term in blanket.terms)


def _is_whole_matrices(copies: Dependence, size: int) -> bool:
    if copies.pattern is None or copies.shape[-2:] != (size, size) or (np.diff(copies.pattern.indptr) != 1).any():
        return False
    sources = copies.pattern.indices.reshape(-1, size * size)
    in_place = sources == sources[:, :1] // size**2 * size**2 + np.arange(size**2)
    return bool(in_place.all()) and copies.powers == {1}


def _conditional(target: Target, is_covariance: bool, state: State, data: Any) -> dist.Distribution:
    """The terms are `(count * log det P - trace(squares @ P)) / 2`, where P is the precision."""
    size = target.site.shape[-1]
    statistics = Statistics(target, np.eye(size), state, data)
    counts, all_squares = [], []
    for reading in statistics.readings:
        count, squares = _count_and_squares(reading, size)
        counts.append(sum_to(count, reading.parameter.shape[:-2])[..., None, None] * np.eye(size))
        all_squares.append(squares)
    count, squares = statistics.credit(counts)[..., 0, 0], statistics.credit(all_squares)
    squares = (squares + squares.mT) / 2
    if is_covariance:
        return dist.InverseWishart(count - size - 1, squares)
    return dist.Wishart(count + size + 1, _linalg.inverse(squares))


def _count_and_squares(reading: Reading, size: int) -> tuple[Array, Array]:
    family = reading.family
    if isinstance(family, InverseWishart):
        return reading.weighted(family.df + size + 1), reading.weighted(family.scale, (size, size))
    if isinstance(family, Wishart):
        return reading.weighted(family.df - size - 1), reading.weighted(_linalg.inverse(family.scale), (size, size))
    counts = reading.weighted(1.0)
    residuals = jnp.where(counts[..., None] != 0, family.value - family.mean, 0)
    # As a gradient, there is one sum for each of the term's matrices, and no matrix for each row.
    squares = jax.grad(lambda matrix: jnp.einsum("...i,...ij,...j->", counts[..., None] * residuals, matrix, residuals))
    return counts, squares(reading.parameter)
