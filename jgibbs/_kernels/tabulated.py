"""Independence Metropolis for one number, proposed from a table of its posterior that is made once for the data."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jgibbs._core.bookkeeping import Entry
from jgibbs._core.by_value import Fixed
from jgibbs._core.host.calling import on_host
from jgibbs._core.kernel import Kernel, LogDensity, RememberingBlock, State
from jgibbs._kernels.quantile_table import QuantileTable
from jgibbs._kernels.walk import check_target, visits_at_bound
from jgibbs.dist._base import is_known
from jgibbs.dist._random import split, uniform
from jgibbs.dist._support import SupportLike, as_support, constrain, unconstrain


class _Memory(NamedTuple):
    visits_at_bound: Any


@dataclass(frozen=True)
class _TabulatedBlock(RememberingBlock):
    log_density: LogDensity
    approximation: LogDensity
    support: SupportLike
    kind = "tabulated"

    @property
    def method(self) -> str:
        return "Metropolis step from a table"

    @property
    def _entry(self) -> str:
        return ":".join(["_table", self.name, *self.tags])

    @property
    def memory_keys(self) -> _Memory:
        return _Memory(Entry.AT_BOUND.key(self.name))

    def supports(self, state: State, data: Any) -> dict[str, SupportLike | None]:
        return {self.name: self.support}

    def log_conditional(self, state: State, data: Any, at: State) -> Array:
        return jnp.sum(self.log_density({**state, self.name: at[self.name]}, data))

    def prepare(self, data: Any) -> State:
        if not isinstance(data, dict):
            raise TypeError(f"{self.label} keeps its table in `data`, which must be a dict; got {type(data).__name__}.")
        if not is_known(data):
            return {}
        given = {name: value for name, value in data.items() if name != self._entry}
        heights = Fixed(_heights, self.name, self.approximation, self.support)
        try:
            return {self._entry: QuantileTable.like(lambda grid: on_host(heights, grid, given))}
        except KeyError as error:
            raise ValueError(
                f"{self.label} looked up {error} for its table, which is made from `{self.name}` and `data` alone. If "
                f"that is another variable, give an `approximation` that does without it."
            ) from error

    def move(self, key: Array, state: State, data: Any, memory: _Memory) -> tuple[State, _Memory]:
        if self._entry not in data:
            raise ValueError(f"{self.label} has no table yet. Pass the `data` of a jgibbs.Model that has this kernel.")
        if jnp.shape(state[self.name]):
            raise ValueError(f"{self.label} is for one number; `{self.name}` has shape {jnp.shape(state[self.name])}.")
        table, (draw_key, accept_key) = data[self._entry], split(key)

        def log_weight(x: Array, z: Array) -> Array:
            height = self.log_conditional(state, data, {self.name: x})
            return height + constrain(self.support, z)[1] - table.log_density(z)

        old, proposed = jnp.asarray(state[self.name], float), table.sample(draw_key)
        new = constrain(self.support, proposed)[0]
        old_weight, new_weight = log_weight(old, unconstrain(self.support, old)), log_weight(new, proposed)
        # A point that rounds to an end of the support could not be left again.
        is_usable = jnp.isfinite(new_weight) & jnp.isfinite(unconstrain(self.support, new))
        kept = jnp.where(is_usable & (jnp.log(uniform(accept_key, ())) < new_weight - old_weight), new, old)
        # A chain where the density is 0 or undefined has gone wrong, and the NaN has it reported.
        kept = jnp.where(jnp.isfinite(old_weight), kept, jnp.nan)
        return {self.name: kept}, _Memory(visits_at_bound(memory.visits_at_bound, self.support, kept))


def _heights(name: str, log_density: LogDensity, support: SupportLike, grid: Array, data: Any) -> Array:
    def at(z: Array) -> Array:
        x, log_jacobian = constrain(support, z)
        return jnp.sum(log_density({name: x}, data)) + log_jacobian

    return jax.vmap(at)(grid)


def tabulated(
    name: str, log_density: LogDensity, *, support: SupportLike = "real", approximation: LogDensity | None = None
) -> Kernel:
    """A kernel that proposes the number `name` from a table of its posterior, and accepts by Metropolis's rule.

    It is exact however poor the table is. With a good one its draws are nearly independent, and cross between modes.
    `Model` and `run` make the table and add it to `data`, which must be a dict.

    Args:
        name: The variable.
        log_density: `(state, data) -> log density`, up to terms that do not involve the variable.
        support: "real", "positive", "unit_interval" or `(lower, upper)`. The table is on the unconstrained scale, where
            its tails are exponential. If the posterior's are heavier, add a `slice_sampler`. It finds a peak within
            about a million of 0 on that scale.
        approximation: The density to tabulate, if `log_density` reads other variables. This one must not.
    """
    check_target(name, log_density, support)
    if isinstance(as_support(support), str):
        raise ValueError(f"`support` must be an interval, since the table is of one number; got {support!r}.")
    if not (approximation is None or callable(approximation)):
        raise TypeError(f"`approximation` must be a function (state, data) -> number; got {approximation!r:.80}.")
    return Kernel((_TabulatedBlock(name, log_density, approximation or log_density, as_support(support)),))
