"""Interweaving (Yu and Meng, 2011): updating hyperparameters a second time, in another parameterisation.

A small group sd and its centred effects pin each other down, and so do a large one and its standardised effects. A
sweep that has an update in each form mixes wherever either does.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from jgibbs._core.kernel import Block, Kernel, KernelLike, State, compose
from jgibbs._kernels.walk import WalkBlock
from jgibbs.dist._support import SupportLike

Standardisation: TypeAlias = Callable[[State, Any], tuple[Any, Any]]


@dataclass(frozen=True)
class _InterweavingBlock(Block):
    effects: str
    loc_and_scale: Standardisation
    kernel: Kernel
    kind = "interweaving"

    @property
    def names(self) -> tuple[str, ...]:
        return (*dict.fromkeys(name for block in self.kernel.blocks for name in block.names), self.effects)

    @property
    def label(self) -> str:
        return f"interweave({', '.join(self.names)})"

    @property
    def method(self) -> str:
        *others, last = dict.fromkeys(block.method for block in self.kernel.blocks)
        return f"interweaving, by {', '.join(others)} and {last}" if others else f"interweaving, by {last}"

    @property
    def inner(self) -> tuple[Block, ...]:
        return self.kernel.blocks

    def visible(self, state: State) -> State:
        return state

    def supports(self, state: State, data: Any) -> dict[str, SupportLike | None]:
        walks = [block for block in self.inner if isinstance(block, WalkBlock) and block.name != self.effects]
        return {block.name: block.support for block in walks}

    def update(self, key: Array, state: State, data: Any) -> State:
        standardised = self._standardise(state[self.effects], *self._loc_and_scale(state, data))
        moved = self.kernel(key, state | {self.effects: standardised}, data)
        changes = {name: value for name, value in moved.items() if value is not state.get(name)}
        return changes | {self.effects: self._restore(moved[self.effects], *self._loc_and_scale(moved, data))}

    def _loc_and_scale(self, state: State, data: Any) -> tuple[Any, Any]:
        # To read the effects here would bias the draws unseen, and a NaN has it reported.
        hidden = {self.effects: jnp.full(jnp.shape(state[self.effects]), jnp.nan)}
        found = self.loc_and_scale(super().visible(state) | hidden, data)
        if not (isinstance(found, tuple | list) and len(found) == 2):
            raise TypeError(f"`loc_and_scale` must return a pair (loc, scale); it returned {type(found).__name__}.")
        return found[0], found[1]

    def _standardise(self, effects: Array, loc: Any, scale: Any) -> Array:
        return (effects - loc) / scale

    def _restore(self, standardised: Array, loc: Any, scale: Any) -> Array:
        return loc + scale * standardised


@dataclass(frozen=True)
class _MultivariateBlock(_InterweavingBlock):
    """Effects are short vectors, so the algebra goes entry by entry, which is vectorised over groups and chains."""

    def _standardise(self, effects: Array, loc: Any, scale: Any) -> Array:
        deviations = effects - loc
        if not deviations.ndim or jnp.shape(scale)[-2:] != 2 * deviations.shape[-1:]:
            raise ValueError(
                f"With `multivariate=True`, `scale` must be a square matrix as wide as the last axis of "
                f"`{self.effects}`, which has shape {jnp.shape(effects)}; got shape {jnp.shape(scale)}."
            )
        solved: list[Array] = []
        for row in range(deviations.shape[-1]):
            explained = sum(scale[..., row, column] * solved[column] for column in range(row))
            solved.append((deviations[..., row] - explained) / scale[..., row, row])
        return jnp.stack(solved, -1)

    def _restore(self, standardised: Array, loc: Any, scale: Any) -> Array:
        deviations = [
            sum(scale[..., row, column] * standardised[..., column] for column in range(row + 1))
            for row in range(standardised.shape[-1])
        ]
        return loc + jnp.stack(deviations, -1)


def interweave(
    effects: str, loc_and_scale: Standardisation, kernel: KernelLike, *, multivariate: bool = False
) -> Kernel:
    """A kernel that updates hyperparameters while their `effects` are held in standard units, and so move with them.

    Args:
        effects: The variable that holds the effects.
        loc_and_scale: `(state, data) -> (loc, scale)`, from the hyperparameters and not from the effects.
        kernel: It finds `(effects - loc) / scale` under the effects' name, and must leave invariant the posterior of
            the model that is written in those terms. The effects are then put back with the new `loc` and `scale`.
        multivariate: Whether each effect is a vector, along the last axis. `scale` is then a lower triangular matrix,
            such as the Cholesky factor of their covariance.
    """
    if not isinstance(effects, str):
        raise TypeError(f"`effects` must be the name of a variable in the state; got {effects!r:.80}.")
    if not callable(loc_and_scale):
        raise TypeError(f"`loc_and_scale` must be a function (state, data) -> (loc, scale); got {loc_and_scale!r:.80}.")
    inner = [replace(block, tags=(*block.tags, effects, "standardised")) for block in compose(kernel).blocks]
    block_type = _MultivariateBlock if multivariate else _InterweavingBlock
    return Kernel((block_type(effects, loc_and_scale, Kernel(tuple(inner)), is_extra=True),))
