"""Interweaving (Yu and Meng, 2011): updating hyperparameters a second time, in another parameterisation.

A small group sd and its centred effects pin each other down, and so do a large one and its standardised effects. A
sweep that has an update in each form mixes wherever either does.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from jax import Array

from jgibbs._core.kernel import Block, Kernel, KernelLike, State, compose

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
        return f"interweaving, by {' and '.join(dict.fromkeys(block.method for block in self.kernel.blocks))}"

    @property
    def inner(self) -> tuple[Block, ...]:
        return self.kernel.blocks

    def visible(self, state: State) -> State:
        return state

    def update(self, key: Array, state: State, data: Any) -> State:
        loc, scale = self.loc_and_scale(super().visible(state), data)
        standardised = state | {self.effects: (state[self.effects] - loc) / scale}
        moved = self.kernel(key, standardised, data)
        loc, scale = self.loc_and_scale(super().visible(moved), data)
        changes = {name: value for name, value in moved.items() if value is not state.get(name)}
        return changes | {self.effects: loc + scale * moved[self.effects]}


def interweave(effects: str, loc_and_scale: Standardisation, kernel: KernelLike) -> Kernel:
    """A kernel that updates hyperparameters while their `effects` are held in standard units, and so move with them.

    Args:
        effects: The variable that holds the effects.
        loc_and_scale: `(state, data) -> (loc, scale)`, from the hyperparameters and not from the effects.
        kernel: It finds `(effects - loc) / scale` under the effects' name, and must leave invariant the posterior of
            the model that is written in those terms. The effects are then put back with the new `loc` and `scale`.
    """
    if not isinstance(effects, str):
        raise TypeError(f"`effects` must be the name of a variable in the state; got {effects!r:.80}.")
    if not callable(loc_and_scale):
        raise TypeError(f"`loc_and_scale` must be a function (state, data) -> (loc, scale); got {loc_and_scale!r:.80}.")
    inner = Kernel(
        tuple(replace(block, tags=(*block.tags, effects, "standardised")) for block in compose(kernel).blocks)
    )
    return Kernel((_InterweavingBlock(effects, loc_and_scale, inner, is_extra=True),))
