"""The kinds of block that a derived sweep is made of, each with a line that says what it does and why."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.kernel import Block, Conditional, KernelLike, State, VariableBlock, compose
from jgibbs._derive.program import Program
from jgibbs.dist import Distribution


class Refusal(Exception):
    """Why a rule does not apply."""


def described(kernel: KernelLike, note: str) -> list[Block]:
    return [replace(block, note=note) for block in compose(kernel).blocks]


class Tables:
    """Index arrays travel in the data, so that compiling does not slow down with their size."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def add(self, array: np.ndarray) -> Callable[[Any], Array]:
        self.arrays.append(array)
        position = len(self.arrays) - 1
        return lambda data: data["tables"][position]


@dataclass(frozen=True, eq=False)
class Elements:
    """Some sites as one flat vector."""

    program: Program
    names: Sequence[str]

    def get(self, state: State) -> Array:
        return jnp.concatenate([jnp.ravel(state[name]) for name in self.names])

    def split(self, flat: Array) -> State:
        sites = [self.program.sites[name] for name in self.names]
        parts = jnp.split(flat, np.cumsum([site.size for site in sites])[:-1])
        return {site.name: part.reshape(site.example.shape) for site, part in zip(sites, parts, strict=True)}


@dataclass(frozen=True)
class PartBlock(VariableBlock):
    """An exact draw of some elements of one site, or of all those of several.

    `slots(data)` gives their flat positions in the shape of a draw. A position beyond the last is padding.
    """

    elements: Elements
    slots: Callable[[Any], Array]
    conditional: Callable[[State, Any], Distribution]
    marginal: Callable[[str], Conditional] | None = None  # given if the block draws all the elements
    part: str = ""
    kind = "gibbs"

    @property
    def label(self) -> str:
        return f"gibbs({', '.join(self.names)}{self.part})"

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.elements.names)

    def conditional_of(self, name: str) -> Conditional | None:
        return self.marginal(name) if self.marginal and name in self.names else None

    def log_conditional(self, state: State, data: Any, at: State) -> Array:
        return (
            self.conditional(state, data)
            .log_density(self.elements.get(at).at[self.slots(data)].get(mode="fill", fill_value=0))
            .sum()
        )

    def update(self, key: Array, state: State, data: Any) -> State:
        drawn = self.conditional(state, data).sample(key)
        size = sum(self.elements.program.sites[name].size for name in self.names)
        flat = jnp.zeros(size) if self.marginal else self.elements.get(state).astype(drawn.dtype)
        return self.elements.split(flat.at[self.slots(data)].set(drawn, mode="drop"))
