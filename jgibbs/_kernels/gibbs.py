"""Gibbs steps: exact draws from full conditionals, plain or overrelaxed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jgibbs._core.bookkeeping import SWEEP
from jgibbs._core.kernel import Conditional, Kernel, State, VariableBlock
from jgibbs.dist import Distribution
from jgibbs.dist._base import overrelax
from jgibbs.dist._support import SupportLike


@dataclass(frozen=True)
class GibbsBlock(VariableBlock):
    conditional: Conditional
    family: str = field(default="", kw_only=True)  # the conditional's, in words, if it is known without running it
    kind = "gibbs"

    @property
    def method(self) -> str:
        return f"exact draw: {self.family}" if self.family else "exact draw"

    def distribution(self, state: State, data: Any) -> Distribution:
        distribution = self.conditional(state, data)
        if not isinstance(distribution, Distribution):
            raise TypeError(
                f"The conditional of `{self.name}` must return a distribution from jgibbs.dist, not a draw; "
                f"it returned {type(distribution).__name__}."
            )
        return distribution

    def given_rest(self, state: State, data: Any) -> Distribution:
        return self.distribution(state, data)

    def conditional_of(self, name: str) -> Conditional | None:
        return self.given_rest if name == self.name else None

    def log_conditional(self, state: State, data: Any, at: State) -> Array:
        return self.distribution(state, data).log_density(at[self.name]).sum()

    def update(self, key: Array, state: State, data: Any) -> State:
        distribution = self.distribution(state, data)
        if self.name not in state:
            return {self.name: distribution.sample(key)}
        shape = jnp.shape(state[self.name])
        try:
            return {self.name: distribution.sample(key, shape[: max(len(shape) - distribution._event_ndim, 0)])}
        except ValueError as error:
            raise ValueError(f"`{self.name}`, of shape {shape}, cannot be drawn. {error}") from None

    def supports(self, state: State, data: Any) -> dict[str, SupportLike | None]:
        return {self.name: self.distribution(state, data)._known_support()}


@dataclass(frozen=True)
class _OverrelaxedBlock(GibbsBlock):
    kind = "overrelaxed"

    @property
    def method(self) -> str:
        return f"overrelaxed draw: {self.family}" if self.family else "overrelaxed draw"

    def update(self, key: Array, state: State, data: Any) -> State:
        # Outside a run, the block may be asked to bring back a variable that was not stored.
        if self.name not in state or SWEEP not in state:
            return super().update(key, state, data)
        jax.eval_shape(super().update, key, state, data)  # for its errors
        return {self.name: overrelax(self.distribution(state, data), key, jnp.asarray(state[self.name]))}


def gibbs(**conditionals: Conditional) -> Kernel:
    """A kernel that draws each named variable from its conditional, in the order given.

    A conditional is a pure function `(state, data) -> distribution`. The elements of an array are drawn
    at once, so they must be independent given the rest, or the distribution multivariate.
    """
    return in_turn("gibbs", GibbsBlock, conditionals)


def overrelaxed(**conditionals: Conditional) -> Kernel:
    """As `gibbs`, but each new value tends to lie across its conditional's median from the old one.

    This speeds up variables that hold each other back. It acts on a `Normal`, a `Truncated` normal, a `Bernoulli`, and
    a `Beta` with no parameter below 1, whole or with only its far tails cut off. Other distributions are drawn as by
    `gibbs`, and so are all if the kernel is called directly, outside `run` and `sample`. Do not use it to redraw a
    variable that another step integrates out.
    """
    return in_turn("overrelaxed", _OverrelaxedBlock, conditionals)


def in_turn(caller: str, block: type[GibbsBlock], conditionals: Mapping[str, Conditional]) -> Kernel:
    if not conditionals:
        raise TypeError(f"`{caller}` needs at least one conditional, as in {caller}(mu=mu_conditional).")
    for name, conditional in conditionals.items():
        if not callable(conditional):
            raise TypeError(f"`{name}` must be a function (state, data) -> distribution; got {conditional!r:.80}.")
    return Kernel(tuple(block(name, conditional) for name, conditional in conditionals.items()))
