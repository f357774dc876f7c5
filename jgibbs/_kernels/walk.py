"""What slice and Metropolis updates share: an unconstrained scale, and step sizes tuned in warm-up."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jgibbs._core.bookkeeping import Clock, Entry
from jgibbs._core.kernel import Kernel, LogDensity, RememberingBlock, State
from jgibbs.dist._base import as_count
from jgibbs.dist._random import fold, uniform
from jgibbs.dist._support import SupportLike, as_support, constrain, unconstrain

# step(key, point, its log density, log density, step size) ->
#     (new point, its log density, how much larger the log step size should have been)
Step: TypeAlias = Callable[[Array, Array, Array, Callable[[Array], Array], Array], tuple[Array, Array, Array]]


class WalkMemory(NamedTuple):
    log_factor: Any  # by which each element's step has been tuned
    visits_at_bound: Any


@dataclass(frozen=True)
class WalkBlock(RememberingBlock):
    """A subclass says how one step is taken."""

    step: ClassVar[Step]
    tuning: ClassVar[Entry]
    log_density: LogDensity
    support: SupportLike
    step_size: float

    @property
    def memory_keys(self) -> WalkMemory:
        return WalkMemory(self.tuning.key(self.name, *self.tags), Entry.AT_BOUND.key(self.name))

    def supports(self, state: State, data: Any) -> dict[str, SupportLike | None]:
        return {self.name: self.support}

    def log_conditional(self, state: State, data: Any, at: State) -> Array:
        return jnp.sum(self.log_density({**state, self.name: at[self.name]}, data))

    def move(self, key: Array, state: State, data: Any, memory: WalkMemory) -> tuple[State, WalkMemory]:
        is_discrete = self.support == "discrete"
        before = jnp.asarray(state[self.name], int if is_discrete else float)

        def value_at(z: Array) -> tuple[Array, Array]:
            """With the log Jacobian. An integer stands for the interval up to the next, and `z` is measured from it."""
            if not is_discrete:
                return constrain(self.support, z)
            return before + jnp.floor(z).astype(int), jnp.where(abs(before + z) < largest_count(), 0, -jnp.inf)

        def target(z: Array) -> Array:
            x, log_jacobian = value_at(z)
            value = jnp.asarray(self.log_density({**state, self.name: x}, data), float)
            if value.shape not in ((), z.shape) or (value.shape and value.shape != log_jacobian.shape):
                raise ValueError(
                    f"The `log_density` of {self.label} returned shape {value.shape}. Return a scalar or, if the "
                    f"elements are independent given the rest, one term for each (shape {x.shape})."
                )
            return value + (log_jacobian if value.shape else log_jacobian.sum())

        z = uniform(fold(key, before.size + 2), before.shape) if is_discrete else unconstrain(self.support, before)
        height = target(z)
        log_factor = jnp.zeros_like(z) if memory.log_factor is None else memory.log_factor
        size = self.step_size * jnp.exp(log_factor)
        if height.shape == z.shape:
            z, _, shortfall = type(self).step(key, z, height, target, size)
        else:
            z, shortfall = self._each_in_turn(key, z, height, target, size)

        # A chain where the density is 0 or undefined has gone wrong, and the NaN has it reported.
        x = value_at(jnp.where(jnp.isfinite(height), z, jnp.nan))[0]
        x = as_count(x, jnp.isfinite(height)) if is_discrete else x
        clock = Clock.of(state)
        gain = jnp.where(clock.is_tuning, (clock.sweep + 1.0) ** -0.5, 0)
        visits = visits_at_bound(memory.visits_at_bound, self.support, x)
        return {self.name: x}, WalkMemory(log_factor + gain * shortfall, visits)

    def _each_in_turn(
        self, key: Array, z: Array, height: Array, target: Callable[[Array], Array], size: Array
    ) -> tuple[Array, Array]:
        def move_one(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
            flat, height = carry

            def along(value: Array) -> Array:
                return target(flat.at[index].set(value).reshape(z.shape))

            step = type(self).step
            value, height, shortfall = step(fold(key, index), flat[index], height, along, size.ravel()[index])
            return (flat.at[index].set(value), height), shortfall

        (flat, _), shortfall = lax.scan(move_one, (z.ravel(), height), jnp.arange(z.size))
        return flat.reshape(z.shape), shortfall.reshape(z.shape)


def largest_count() -> float:
    """Beyond this, floats cannot tell one integer from the next."""
    return 2.0 ** (jnp.finfo(jnp.result_type(float)).nmant + 1)


def visits_at_bound(before: Any, support: SupportLike, x: Array) -> Array | None:
    """A running count. Points that round to a bound cannot be visited, so time spent next to them means lost mass."""
    bounds = [] if isinstance(support, str) else list(filter(math.isfinite, support))
    if not bounds:
        return None
    info = jnp.finfo(x.dtype)
    near = [abs(x - bound) < 100 * max(float(info.eps) * abs(bound), float(info.tiny)) for bound in bounds]
    return (0.0 if before is None else before) + (near[0] | near[-1]).mean(dtype=float)


def check_target(name: str, log_density: LogDensity, support: Any) -> None:
    if not isinstance(name, str):
        raise TypeError(f"`name` must be the name of a variable in the state; got {name!r:.80}.")
    if not callable(log_density):
        raise TypeError(f"`log_density` must be a function (state, data) -> number; got {log_density!r:.80}.")
    if as_support(support) == "discrete":
        raise ValueError(f"`support` must be continuous. Update the discrete `{name}` by jgibbs.slice_sampler.")


def walk(block: type[WalkBlock], name: str, log_density: LogDensity, support: Any, **size: float) -> Kernel:
    """A kernel of one block. `size` is the first step size, under the name that the caller knows it by."""
    check_target(name, log_density, "real" if as_support(support) == "discrete" else support)
    ((size_name, step_size),) = size.items()
    if not (isinstance(step_size, Real) and 0 < step_size < math.inf):
        raise ValueError(f"`{size_name}` must be one positive number; got {step_size!r}.")
    return Kernel((block(name, log_density, as_support(support), float(step_size)),))
