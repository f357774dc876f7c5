"""Several variables as one unconstrained vector."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jgibbs._core.kernel import LogDensity, State
from jgibbs._kernels.hamiltonian.charts import Chart
from jgibbs.dist._random import Shape


class Target(NamedTuple):
    charts: tuple[Chart, ...]
    shapes: tuple[Shape, ...]
    log_density: LogDensity


class Given(NamedTuple):
    """What stays fixed during a step."""

    others: State
    lessons: tuple[Any, ...]
    data: Any


@partial(jax.jit, static_argnums=0)
def point_of(target: Target, given: Given, values: list[Array]) -> Array:
    """A chart sees only the variables before its own, so the Jacobian is triangular."""
    state, parts = dict(given.others), []
    for chart, lesson, x in zip(target.charts, given.lessons, values, strict=True):
        parts.append(chart.to_free(x, state, given.data, lesson).ravel())
        state[chart.name] = x
    return jnp.concatenate(parts)


@partial(jax.jit, static_argnums=0)
def slopes_at(target: Target, given: Given, point: Array) -> tuple[Array, tuple[Array, list[Array]]]:
    """The gradient; and the log density with its Jacobian, and the variables' values."""
    shapes = [chart.free_shape(shape) for chart, shape in zip(target.charts, target.shapes, strict=True)]

    def height(point: Array) -> tuple[Array, list[Array]]:
        state, total = dict(given.others), jnp.zeros(())
        parts = lax.split(point, [math.prod(shape) for shape in shapes])
        for chart, lesson, part, shape in zip(target.charts, given.lessons, parts, shapes, strict=True):
            state[chart.name], log_jacobian = chart.from_free(part.reshape(shape), state, given.data, lesson)
            total += log_jacobian
        total += jnp.sum(jnp.asarray(target.log_density(dict(state), given.data), float))
        return total, [state[chart.name] for chart in target.charts]

    found, gradient = jax.value_and_grad(height, has_aux=True)(point)
    # Any force that depends on the point alone keeps the step exact. `where` often leaves NaN in a true gradient.
    return jnp.where(jnp.isfinite(gradient), gradient, 0), found
