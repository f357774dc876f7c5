"""Metropolis steps: a random walk, or a proposal of your own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jgibbs._core.bookkeeping import Entry
from jgibbs._core.kernel import Conditional, Kernel, LogDensity, State, VariableBlock
from jgibbs._kernels.gibbs import GibbsBlock
from jgibbs._kernels.walk import WalkBlock, walk
from jgibbs.dist._base import as_count, is_invalid
from jgibbs.dist._random import normal, split, uniform
from jgibbs.dist._support import SupportLike

_BEST_ACCEPTANCE = 0.44  # for a normal target in one dimension


def _step(
    key: Array, z: Array, height: Array, target: Callable[[Array], Array], scale: Array
) -> tuple[Array, Array, Array]:
    step_key, accept_key = split(key)
    candidate = z + scale * normal(step_key, z.shape)
    value = target(candidate)
    chance = jnp.where(jnp.isfinite(value), jnp.exp(jnp.minimum(value - height, 0)), 0)
    accept = uniform(accept_key, z.shape) < chance
    return jnp.where(accept, candidate, z), jnp.where(accept, value, height), 2 * (chance - _BEST_ACCEPTANCE)


@dataclass(frozen=True)
class RandomWalkBlock(WalkBlock):
    kind, step, tuning = "metropolis", _step, Entry.STEP_SIZE

    @property
    def method(self) -> str:
        return "random-walk Metropolis step"


@dataclass(frozen=True)
class _ProposalBlock(VariableBlock):
    log_density: LogDensity
    proposal: Conditional
    kind = "metropolis"

    @property
    def method(self) -> str:
        return "Metropolis step"

    def log_conditional(self, state: State, data: Any, at: State) -> Array:
        return jnp.sum(self.log_density({**state, self.name: at[self.name]}, data))

    def supports(self, state: State, data: Any) -> dict[str, SupportLike | None]:
        return {self.name: self.proposal(state, data)._known_support()}

    def update(self, key: Array, state: State, data: Any) -> State:
        draw_key, accept_key = split(key)
        moved = state | GibbsBlock(self.name, self.proposal).update(draw_key, state, data)
        old, new = state[self.name], moved[self.name]
        height = self.log_conditional(state, data, state)
        gain = self.log_conditional(state, data, moved) - height
        gain += jnp.sum(self.proposal(moved, data).log_density(old) - self.proposal(state, data).log_density(new))
        # An invalid proposal, or a chain where the density is 0 or undefined, has gone wrong and is reported.
        kept = jnp.where((jnp.log(uniform(accept_key, ())) < gain) | is_invalid(new).any(), new, old)
        lost = jnp.nan if jnp.issubdtype(kept.dtype, jnp.floating) else as_count(kept, False)
        return {self.name: jnp.where(jnp.isfinite(height), kept, lost)}


def metropolis(
    name: str,
    log_density: LogDensity,
    *,
    support: SupportLike = "real",
    scale: float = 1.0,
    proposal: Conditional | None = None,
) -> Kernel:
    """A kernel that updates each element of the variable `name` by a random-walk Metropolis step.

    `log_density` and `support` are as for `slice_sampler`. `scale` is the proposal's first standard
    deviation on the unconstrained scale. Each chain tunes its own for each element, in warm-up only.

    With a `proposal`, a function `(state, data) -> distribution`, the whole variable is proposed from that instead,
    with Hastings's correction. One that is close to the conditional, with tails no lighter, is as good as a Gibbs step.
    """
    random_walk = walk(RandomWalkBlock, name, log_density, support, scale=scale)
    if proposal is None:
        return random_walk
    if not callable(proposal):
        raise TypeError(f"`proposal` must be a function (state, data) -> distribution; got {proposal!r:.80}.")
    if (support, scale) != ("real", 1.0):
        raise TypeError("`support` and `scale` are for the random walk. Leave them out with a `proposal`.")
    return Kernel((_ProposalBlock(name, log_density, proposal),))
