"""Catching the first NaN of each chain in the state itself, with no callback to the host."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._core.bookkeeping import FAULT, SWEEP, variables_in
from jgibbs._core.kernel import Block, Kernel, State
from jgibbs._core.plan import Plan
from jgibbs.dist._base import is_invalid

# A fault is stored as `sweep * blocks + block`, for the first block to give an invalid value.
_NONE = np.iinfo(np.int32).max


@dataclass(frozen=True)
class _WatchedBlock(Block):
    block: Block
    index: int
    blocks: int

    def visible(self, state: State) -> State:
        return state

    def update(self, key: Array, state: State, data: Any) -> State:
        changes = {name: jnp.asarray(value) for name, value in self.block.update_if_due(key, state, data).items()}
        changes = lax.optimization_barrier(changes)  # or XLA would draw them again for the check
        invalid = jnp.zeros((), bool)
        for value in self.block.telling(variables_in(changes)):
            invalid |= is_invalid(value).any()
        here = jnp.where(invalid, state[SWEEP] * self.blocks + self.index, _NONE)
        return {**changes, FAULT: jnp.minimum(state[FAULT], here)}


def watched(kernel: Kernel) -> Kernel:
    return Kernel(tuple(_WatchedBlock(block, i, len(kernel.blocks)) for i, block in enumerate(kernel.blocks)))


def none_yet(chains: int) -> State:
    return {FAULT: np.full(chains, _NONE)}


def affected(codes: np.ndarray) -> np.ndarray:
    return codes < _NONE


def describe_first(plan: Plan, codes: np.ndarray, first_chain: int = 0) -> str:
    """Empty if no chain has met a fault."""
    if codes.min() == _NONE:
        return ""
    sweep, index = divmod(int(codes.min()), len(plan.kernel.blocks))
    discrete = [v.name for v in plan.start if not v.is_continuous]
    if discrete and sweep == 0:
        advice = (
            f"Most likely the data rule out the starting values of {discrete}. Give `init` values that they allow, "
            f"such as 1 for a state that was seen. If they do allow them, that block has an invalid parameter."
        )
    else:
        advice = (
            "Check that block for an invalid parameter, such as a negative sd or a matrix that is not positive "
            "definite, and check that the posterior is proper."
        )
    return (
        f"The block {plan.kernel.blocks[index].label} gave NaN or infinity at sweep {sweep} (counting from 0, "
        f"warm-up included) in chain {first_chain + codes.argmin()}; {affected(codes).sum()} of {len(codes)} chains "
        f"are affected so far. {advice}"
    )
