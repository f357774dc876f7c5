"""The same for effects that are vectors: varying slopes, or a Gaussian process.

A vector is `mean + L u`, where L is its prior's factor, and the data tell of M times it, where M is any multiplier.
With `A = M L`, the conditional precision of u is `1 + A' information A`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._derive.families import MultivariateNormal
from jgibbs._derive.parts import Shape
from jgibbs._derive.updates.tools.algebra import Whole, algebra_for
from jgibbs._derive.updates.tools.standardising import Standardised, finite, nudge_for
from jgibbs._kernels.hamiltonian.charts import Lessons

_LONGEST_IN_FULL = 8  # for longer vectors only the diagonal of the information is measured


class _Frame(NamedTuple):
    """In the terms of an `algebra`."""

    mean: Any
    factor: Any  # L; or its diagonal, if the prior's elements are independent
    root: Any  # the lower factor of the conditional precision of u
    centre: Any  # the root's transpose, times the conditional mean of u


@dataclass(frozen=True)
class StandardisedVectors(Standardised):
    """Its lesson has, for each vector, the rows of the matrix of information where a number's has one."""

    axis: int  # of the site, along which the vectors lie

    @property
    def _is_diagonal(self) -> bool:
        return not isinstance(self.prior.family, MultivariateNormal)

    @property
    def _algebra(self) -> Whole:
        return algebra_for(self.program.site(self.name).shape[self.axis])

    def _vectors(self, x: Array) -> Any:
        """From a number, or from an array that broadcasts to the site's shape."""
        x = x.reshape((1,) * (len(self.program.site(self.name).shape) - x.ndim) + x.shape)
        return self._algebra.vector(jnp.moveaxis(x, self.axis, -1))

    def _matrix(self, state: State, data: Any) -> Any:
        """M, or None for the identity."""
        algebra, total = self._algebra, None
        for value, is_matrix in zip(self.multipliers(state, data), self.multipliers.are_matrices, strict=True):
            if is_matrix:
                total = algebra.matrix(value) if total is None else algebra.product(algebra.matrix(value), total)
            else:
                total = self._vectors(value)[..., None] * (algebra.identity() if total is None else total)
        return total

    def multiplier(self, state: State, data: Any) -> Array:
        if (matrix := self._matrix(state, data)) is None:
            return jnp.eye(self._algebra.size)
        columns = [self._algebra.array(matrix[..., column]) for column in range(self._algebra.size)]
        return jnp.stack(jnp.broadcast_arrays(*columns), -1)

    def _frame(self, state: State, data: Any, lesson: Array) -> _Frame:
        algebra, prior = self._algebra, self.population(state, data)
        information = algebra.matrix(jnp.moveaxis(lesson[: algebra.size], 0, -2))
        pull = algebra.vector(self.pull(lesson[algebra.size :], state))
        if self._is_diagonal:
            mean, factor, matrix = self._vectors(prior.mean), self._vectors(prior.sd), self._matrix(state, data)
            scaled, offset = matrix * factor[..., None, :], algebra.times(matrix, mean)
        else:
            mean = offset = self._vectors(prior.mean)
            factor = scaled = algebra.matrix(prior.lower_factor())
        root = algebra.cholesky(algebra.product(scaled.mT, algebra.product(information, scaled)) + algebra.identity())
        residual_pull = algebra.times(scaled.mT, pull - algebra.times(information, offset))
        return _Frame(mean, factor, root, algebra.solve(root, residual_pull))

    def to_free(self, x: Array, state: State, data: Any, lesson: Any) -> Array:
        algebra, frame = self._algebra, self._frame(state, data, lesson)
        deviation = self._vectors(x) - frame.mean
        u = deviation / frame.factor if self._is_diagonal else algebra.solve(frame.factor, deviation)
        return algebra.array(algebra.times(frame.root.mT, u) - frame.centre)

    def from_free(self, z: Array, state: State, data: Any, lesson: Any) -> tuple[Array, Array]:
        algebra, frame = self._algebra, self._frame(state, data, lesson)
        u = algebra.solve(frame.root, algebra.vector(z) + frame.centre, transpose=True)
        deviation = frame.factor * u if self._is_diagonal else algebra.times(frame.factor, u)
        sds = frame.factor if self._is_diagonal else algebra.diagonal(frame.factor)
        log_jacobian = algebra.log_product(sds / algebra.diagonal(frame.root)).sum()
        return jnp.moveaxis(algebra.array(frame.mean + deviation), -1, self.axis), log_jacobian

    def free_shape(self, shape: Shape) -> Shape:
        return (*np.delete(shape, self.axis).tolist(), shape[self.axis])

    def blank_lesson(self, shape: Shape) -> np.ndarray:
        return np.zeros((shape[self.axis] + 1 + self.rival_count, *self.free_shape(shape)))

    def learn(self, states: State, data: Any, lessons: Lessons, generator: np.random.Generator) -> np.ndarray:
        axis = self.axis % (states[self.name].ndim - 1) + 1
        x = np.moveaxis(states[self.name], axis, -1)
        size, matrices = x.shape[-1], self.slopes(states[self.name], states, data, lessons)[1]
        matrices = matrices.reshape(len(x), *[1] * (x.ndim + 1 - matrices.ndim), *matrices.shape[1:])
        if not np.isfinite(matrices).all():
            return self.blank_lesson(states[self.name].shape[1:])
        effects, inverses = _times(matrices, x), np.linalg.pinv(matrices)

        def slope_at(nudge: Any, states: State) -> np.ndarray:
            """In the effects, and not in the site."""
            slope = self.slopes(np.moveaxis(x + _times(inverses, nudge), -1, axis), states, data, lessons)[0]
            return _times(inverses.mT, np.moveaxis(slope, axis, -1))

        slope, nudge = slope_at(np.zeros(size), states), nudge_for(effects) * generator.choice([-1, 1], x.shape)
        if size <= _LONGEST_IN_FULL:
            changes = [slope - slope_at(nudge * unit, states) for unit in np.eye(size)]
            information = np.mean(np.stack(changes, -1) / nudge[..., None, :], 0)
        else:
            information = np.mean((slope - slope_at(nudge, states)) / nudge, 0)[..., None] * np.eye(size)
        values, axes = np.linalg.eigh(finite(information + information.mT) / 2)
        information = axes * np.maximum(values, 0)[..., None, :] @ axes.mT
        pulls = self.pulls(states, lambda states: slope_at(np.zeros(size), states), 1.0)
        pulls[0] += np.mean(_times(information, effects), 0)
        return finite(np.concatenate([np.moveaxis(information, -2, 0), pulls]))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
