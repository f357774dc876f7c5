"""Whole paths at once: of finite states, and of a normal chain."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Conditional, Kernel, State, VariableBlock
from jgibbs.dist._banded import NormalChains
from jgibbs.dist._markov import MarkovChains
from jgibbs.dist._random import Shape
from jgibbs.dist._support import SupportLike

Arrays = Callable[[State, Any], tuple[Any, ...]]


def forward_backward(name: str, log_weights: Arrays) -> Kernel:
    """A kernel that draws whole paths of hidden states exactly, by forward filtering and backward sampling.

    Args:
        name: The variable, of shape `(steps, ...)`. Its states count from 0, and its further axes are individuals
            that are independent given the rest. It needs no start.
        log_weights: `(state, data) -> (first, moves, fits)`, all logs, and minus infinity where a thing cannot be.
            `fits` has the shape `(steps, ..., states)`, and says how likely each state makes that step's observations;
            it is 0 where they are missing. `first` is for the first step's states, and broadcasts to `(..., states)`.
            `moves` is for going from a row's state to a column's, and broadcasts to `(steps - 1, ..., states, states)`.
    """
    return Kernel((_StatesBlock(*_checked(name, "log_weights", log_weights)),))


def banded_normal(name: str, conditional: Arrays) -> Kernel:
    """A kernel that draws whole paths of a normal chain exactly, in time that is linear in their length.

    Args:
        name: The variable, of shape `(steps, ...)`. Its further axes are independent given the rest. It needs no start.
        conditional: `(state, data) -> (information, bands)`, for the log density `information @ x - x @ P @ x / 2`.
            `information` has the variable's shape. `bands` lists the diagonal of the precision P, and then one or more
            of those beside it. The k-th of those holds `P[t, t + k]`, and broadcasts to `(steps - k, ...)`.
    """
    return Kernel((_NormalBlock(*_checked(name, "conditional", conditional)),))


def _checked(name: Any, argument: str, function: Any) -> tuple[str, Arrays]:
    if not isinstance(name, str):
        raise TypeError(f"`name` must be the name of a variable in the state; got {name!r:.80}.")
    if not callable(function):
        raise TypeError(f"`{argument}` must be a function (state, data) -> arrays; got {function!r:.80}.")
    return name, function


@dataclass(frozen=True)
class _PathsBlock(VariableBlock):
    arrays: Arrays
    draws_states = True

    def chains(self, state: State, data: Any) -> tuple[Any, Shape]:
        """The conditional, of a matrix with a column for each individual; and the variable's shape."""
        raise NotImplementedError

    def marginal(self, state: State, data: Any) -> dist.Distribution:
        raise NotImplementedError

    def conditional_of(self, name: str) -> Conditional | None:
        return Fixed(type(self).marginal, self) if name == self.name else None

    def log_conditional(self, state: State, data: Any, at: State) -> Array:
        chains, shape = self.chains(state, data)
        return chains.log_density(jnp.reshape(at[self.name], (shape[0], -1)))

    def update(self, key: Array, state: State, data: Any) -> State:
        chains, shape = self.chains(state, data)
        return {self.name: chains.sample(key).reshape(shape)}

    def _returned(self, state: State, data: Any, *names: str) -> tuple[Any, ...]:
        found = self.arrays(state, data)
        if not (isinstance(found, tuple | list) and len(found) == len(names)):
            raise TypeError(f"The function of {self.label} must return ({', '.join(names)}); got {found!r:.80}.")
        return tuple(found)

    def _broadcast(self, argument: str, x: Any, shape: Shape) -> Array:
        try:
            return jnp.broadcast_to(jnp.asarray(x, float), shape)
        except ValueError:
            raise ValueError(f"In {self.label}, {argument} has shape {np.shape(x)}. Give it {shape}.") from None


@dataclass(frozen=True)
class _StatesBlock(_PathsBlock):
    kind = "forward_backward"

    @property
    def method(self) -> str:
        return "exact draw: whole paths of states"

    def supports(self, state: State, data: Any) -> dict[str, SupportLike | None]:
        return {self.name: "discrete"}

    def chains(self, state: State, data: Any) -> tuple[MarkovChains, Shape]:
        first, moves, fits = self._returned(state, data, "first", "moves", "fits")
        if np.ndim(fits) < 2:
            raise ValueError(f"In {self.label}, `fits` has shape {np.shape(fits)}. Give it (steps, ..., states).")
        steps, *individuals, count = np.shape(fits)
        first = self._broadcast("`first`", first, (*individuals, count))
        moves = self._broadcast("`moves`", moves, (steps - 1, *individuals, count, count))
        weights = jnp.concatenate([jnp.broadcast_to(first[..., None, :], (1, *moves.shape[1:])), moves])
        weights = (weights + jnp.asarray(fits)[..., None, :]).reshape(steps, -1, count, count)
        return MarkovChains(jnp.moveaxis(weights, 1, -1)), (steps, *individuals)

    def marginal(self, state: State, data: Any) -> dist.Categorical:
        chains, shape = self.chains(state, data)
        return dist.Categorical(chains.probabilities().reshape(*shape, -1))


@dataclass(frozen=True)
class _NormalBlock(_PathsBlock):
    kind = "banded_normal"

    @property
    def method(self) -> str:
        return "exact draw: whole normal paths"

    def supports(self, state: State, data: Any) -> dict[str, SupportLike | None]:
        return {self.name: "real"}

    def chains(self, state: State, data: Any) -> tuple[NormalChains, Shape]:
        information, bands = self._returned(state, data, "information", "bands")
        shape = np.shape(information)
        if not (shape and isinstance(bands, tuple | list) and 2 <= len(bands) <= shape[0]):
            raise ValueError(
                f"In {self.label}, `bands` must be a list of two or more diagonals, and no more than the steps of "
                f"`information`, which has shape {shape}."
            )
        diagonals = [
            self._broadcast(f"`bands[{lead}]`", band, (shape[0] - lead, *shape[1:])).reshape(shape[0] - lead, -1)
            for lead, band in enumerate(bands)
        ]
        padded = [jnp.pad(diagonal, [(0, lead), (0, 0)]) for lead, diagonal in enumerate(diagonals)]
        return NormalChains(jnp.reshape(information, (shape[0], -1)), jnp.stack(padded, 1)), shape

    def marginal(self, state: State, data: Any) -> dist.Normal:
        chains, shape = self.chains(state, data)
        return dist.Normal(*(x.reshape(shape) for x in chains.mean_and_sd()))
