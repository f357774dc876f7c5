"""Gibbs updates of a multivariate normal vector under linear inequalities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jgibbs._core.kernel import Conditional, Kernel, State
from jgibbs._kernels.gibbs import GibbsBlock, gibbs
from jgibbs.dist import MultivariateNormal, Normal, Truncated, _linalg
from jgibbs.dist._random import fold


@dataclass(frozen=True)
class _InequalityBlock(GibbsBlock):
    inequalities: Callable[[State, Any], tuple[Any, Any, Any]]
    kind, is_constrained = "constrained_normal", True

    @property
    def method(self) -> str:
        return "exact draws under inequalities"

    @property
    def label(self) -> str:
        return f"constrained_normal({self.name})"

    def _inequalities(self, state: State, data: Any) -> tuple[Array, Array, Array]:
        size, parts = jnp.size(state[self.name]), self.inequalities(state, data)
        if isinstance(parts, tuple | list) and len(parts) == 3:
            lower, matrix, upper = (jnp.asarray(part, float) for part in parts)
            if matrix.shape[1:] == (size,) and {lower.shape, upper.shape} <= {(), matrix.shape[:1]}:
                return jnp.broadcast_to(lower, len(matrix)), matrix, jnp.broadcast_to(upper, len(matrix))
        raise ValueError(
            f"`inequalities` must return (lower, matrix, upper): a matrix with a column for each of the {size} "
            f"elements of `{self.name}`, and bounds that are numbers or have one for each row."
        )

    def arrange(self, state: State, data: Any) -> State:
        try:
            lower, matrix, upper = self._inequalities(state, data)
        except KeyError:  # the bounds may depend on a variable that has no start
            return {}
        x = jnp.asarray(state[self.name], float)
        return {self.name: jnp.where(_holds(lower, matrix, upper, x.ravel()), x, jnp.nan)}

    def given_rest(self, state: State, data: Any) -> Truncated:
        normal: Any = self.distribution(state, data)
        x, (lower, matrix, upper) = state[self.name].ravel(), self._inequalities(state, data)
        precision = normal.precision if normal.covariance is None else jnp.linalg.inv(normal.covariance)
        first, last = _reach(lower, matrix @ x, upper, matrix.T)
        mean, sd = x - precision @ (x - normal.mean) / jnp.diag(precision), jnp.diag(precision) ** -0.5
        mean, sd, first, last = (part.reshape(state[self.name].shape) for part in (mean, sd, x + first, x + last))
        return Truncated(Normal(mean, sd), first, last)

    def log_conditional(self, state: State, data: Any, at: State) -> Array:
        return super().log_conditional(state, data, {self.name: at[self.name].ravel()})

    def update(self, key: Array, state: State, data: Any) -> State:
        normal, x = self.distribution(state, data), jnp.asarray(state[self.name], float).ravel()
        if not (isinstance(normal, MultivariateNormal) and normal._batch_shape() == () and len(normal.mean) == len(x)):
            raise TypeError(f"The conditional of `{self.name}` must be one dist.MultivariateNormal of size {len(x)}.")
        lower, matrix, upper = self._inequalities(state, data)
        # The vector is mean + root @ z for a standard normal z.
        factor = _linalg.cholesky(jnp.asarray(normal._spread()))
        if normal.covariance is None:
            root, z = _linalg.solve_rows(factor, jnp.eye(len(x))), _linalg.matvec(factor.mT, x - normal.mean)
        else:
            root, z = factor, _linalg.solve(factor, x - normal.mean)
        walls = matrix @ root
        directions = _directions(walls)

        def slide(carry: tuple[Array, ...], line: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
            (shift, values), (index, direction, rates) = carry, line
            first, last = _reach(lower, values, upper, rates)
            step = Truncated(Normal(-jnp.sum((z + shift) * direction), 1), first, last).sample(fold(key, index))
            return (shift + step * direction, values + step * rates), None

        start: tuple[Array, ...] = (jnp.zeros_like(x), matrix @ x)
        (shift, _), _ = lax.scan(slide, start, (jnp.arange(len(directions)), directions, directions @ walls.T))
        # A vector outside has been put there by another block, and the NaN has that reported.
        moved = jnp.where(_holds(lower, matrix, upper, x), x + _linalg.matvec(root, shift), jnp.nan)
        return {self.name: moved.reshape(jnp.shape(state[self.name]))}


def _reach(lower: Array, values: Array, upper: Array, rates: Array) -> tuple[Array, Array]:
    """The range of steps within which `values`, changing at `rates`, stay in bounds."""
    # Rounding must not shut the vector out of its present place.
    down, up = jnp.minimum(lower - values, 0) / rates, jnp.maximum(upper - values, 0) / rates
    first = jnp.where(rates == 0, -jnp.inf, jnp.minimum(down, up)).max(-1, initial=-jnp.inf)
    return first, jnp.where(rates == 0, jnp.inf, jnp.maximum(down, up)).min(-1, initial=jnp.inf)


def _holds(lower: Array, matrix: Array, upper: Array, x: Array) -> Array:
    values, rounding = matrix @ x, 1000 * jnp.finfo(x.dtype).eps * (abs(matrix) @ abs(x))
    return ((lower - rounding <= values) & (values <= upper + rounding)).all()


def _directions(walls: Array) -> Array:
    """Unit vectors to slide along, in rows. Any would be exact, since none depends on the vector itself.

    The axes suit a vector that the walls barely touch. One that is pressed against them needs directions along all the
    walls, and away from one wall while along the others.
    """
    count, size = walls.shape
    walls = walls / jnp.maximum(jnp.linalg.norm(walls, axis=1, keepdims=True), jnp.finfo(walls.dtype).tiny)
    # The ridge serves walls that are not independent.
    factor = _linalg.cholesky(_linalg.gram(walls) + jnp.finfo(walls.dtype).eps ** 0.5 * jnp.eye(count))
    away = _linalg.solve(factor, _linalg.solve(factor, walls.T), transpose=True).T
    directions = jnp.concatenate([jnp.eye(size), jnp.eye(size) - walls.T @ away, away])
    lengths = jnp.linalg.norm(directions, axis=1, keepdims=True)
    return jnp.where(lengths > 0, directions / lengths, jnp.eye(size)[0])


def constrained_normal(
    name: str, conditional: Conditional, inequalities: Callable[[State, Any], tuple[Any, Any, Any]]
) -> Kernel:
    """A kernel that updates the variable `name` subject to `lower <= matrix @ variable <= upper`.

    It draws truncated normals along several lines in turn, some of which run along the boundaries. The model's `init`
    must satisfy the inequalities, strictly; `sample` scatters the starts around it and inside them.

    Args:
        name: The variable. One with several axes is treated as flattened.
        conditional: `(state, data) -> MultivariateNormal`: its conditional without the inequalities.
        inequalities: `(state, data) -> (lower, matrix, upper)`, with a row for each inequality. Use an infinite bound
            for an open side. They must not depend on the variable itself.
    """
    gibbs(**{name: conditional})  # checks the conditional
    if not callable(inequalities):
        raise TypeError(
            f"`inequalities` must be a function (state, data) -> (lower, matrix, upper); got {inequalities!r:.80}."
        )
    return Kernel((_InequalityBlock(name, conditional, inequalities),))
