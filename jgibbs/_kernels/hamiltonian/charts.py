"""Unconstrained coordinates for a variable. They may depend on the variables that come before it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, nn

from jgibbs._core.kernel import State
from jgibbs.dist._random import Shape
from jgibbs.dist._support import SupportLike, constrain, free_shape, unconstrain

Bounds: TypeAlias = Callable[[State, Any], tuple[Any, Any]]
Lessons: TypeAlias = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Chart:
    """A subclass may learn from the pilot chains. Its `lesson` is an array, and any value of that must be exact."""

    name: str
    support: SupportLike  # as much of it as is the same in every state

    def free_shape(self, shape: Shape) -> Shape:
        return free_shape(self.support, shape)

    def to_free(self, x: Array, state: State, data: Any, lesson: Any) -> Array:
        return unconstrain(self.support, x)

    def from_free(self, z: Array, state: State, data: Any, lesson: Any) -> tuple[Array, Array]:
        """The value and the log Jacobian. That is minus infinity where the value has rounded to a bound."""
        x, log_jacobian = constrain(self.support, z)
        if self.support == (-np.inf, np.inf):
            return x, jnp.zeros(())
        if isinstance(self.support, tuple):
            is_inside = (self.support[0] < x) & (x < self.support[1])
        else:
            is_inside = jnp.isfinite(unconstrain(self.support, x)).all(-1)
        return x, jnp.where(is_inside, log_jacobian, -jnp.inf).sum()

    def blank_lesson(self, shape: Shape) -> np.ndarray:
        return np.zeros(0)

    def learn(self, states: State, data: Any, lessons: Lessons, generator: np.random.Generator) -> np.ndarray:
        """From pilot chains' states, which have a first axis of rows, and the lessons of the charts after this."""
        return np.zeros(0)


@dataclass(frozen=True)
class Between(Chart):
    """Bounds that come from the data or from other variables. Any of them may be infinite."""

    bounds: Bounds

    def _ends(self, shape: Shape, state: State, data: Any) -> tuple[Array, Array, Array, Array]:
        """Whether each is finite, and its value or else 0."""
        try:
            lower, upper = (jnp.broadcast_to(jnp.asarray(end, float), shape) for end in self.bounds(state, data))
        except KeyError as error:
            raise ValueError(
                f"The bounds of `{self.name}` read `{error.args[0]}`, which they cannot see. Put `{error.args[0]}` "
                f"before `{self.name}` in `names`, or add it to `data` if it is no variable."
            ) from error
        has_lower, has_upper = lower != -jnp.inf, upper != jnp.inf
        return has_lower, has_upper, jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)

    def to_free(self, x: Array, state: State, data: Any, lesson: Any) -> Array:
        has_lower, has_upper, lower, upper = self._ends(x.shape, state, data)
        log_odds = jnp.log(jnp.where(has_lower, x - lower, 1)) - jnp.log(jnp.where(has_upper, upper - x, 1))
        return jnp.where(has_lower | has_upper, log_odds, x)

    def from_free(self, z: Array, state: State, data: Any, lesson: Any) -> tuple[Array, Array]:
        has_lower, has_upper, lower, upper = self._ends(z.shape, state, data)
        has_both = has_lower & has_upper
        width, log_gap = jnp.where(has_both, upper - lower, 1), jnp.where(has_lower, z, jnp.where(has_upper, -z, 0))
        log_share = nn.log_sigmoid(z)
        gap = width * jnp.exp(jnp.where(has_both, log_share, log_gap))
        x = jnp.where(has_lower, lower + gap, jnp.where(has_upper, upper - gap, z))
        log_jacobian = jnp.where(has_both, jnp.log(width) + 2 * log_share - z, log_gap)
        is_inside = (~has_lower | (x > lower)) & (~has_upper | (x < upper))
        return x, jnp.where(is_inside, log_jacobian, -jnp.inf).sum()


@dataclass(frozen=True)
class Increasing(Chart):
    """Along the last axis. Its `support` has no upper end."""

    def to_free(self, x: Array, state: State, data: Any, lesson: Any) -> Array:
        return jnp.concatenate([unconstrain(self.support, x[..., :1]), jnp.log(jnp.diff(x))], -1)

    def from_free(self, z: Array, state: State, data: Any, lesson: Any) -> tuple[Array, Array]:
        first, log_jacobian = super().from_free(z[..., :1], state, data, lesson)
        x = jnp.cumsum(jnp.concatenate([first, jnp.exp(z[..., 1:])], -1), -1)
        return x, log_jacobian + jnp.where(jnp.diff(x) > 0, z[..., 1:], -jnp.inf).sum()
