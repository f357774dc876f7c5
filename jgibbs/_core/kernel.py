"""Kernels, `kernel(key, state, data) -> state`, and their composition."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jgibbs._problems import whole_number
from jgibbs.dist import Distribution, split
from jgibbs.dist._base import overrelax
from jgibbs.dist._random import KeyLike
from jgibbs.dist._support import SupportLike

State: TypeAlias = dict[str, Any]
KernelLike: TypeAlias = Callable[[Array, State, Any], Mapping[str, Any]]
Conditional: TypeAlias = Callable[[State, Any], Distribution]
LogDensity: TypeAlias = Callable[[State, Any], Any]

# What `run` adds to the state that a kernel sees.
SWEEP, TUNING = "_sweep", "_tuning"
# Prefix of the state entries that count a variable's visits to where floats run out.
AT_BOUND = "_at_bound:"


@dataclass(frozen=True)
class Block:
    """One step of a sweep. Blocks compare by value, so an equal sweep reuses a compiled program."""

    is_constrained: ClassVar[bool] = False
    note: str = field(default="", kw_only=True)  # printed beside the label
    period: int | Callable[[Any], Any] = field(default=1, kw_only=True)  # in sweeps

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that the block is for, if it can tell."""
        return ()

    def conditional_of(self, name: str) -> Conditional | None:
        """A distribution for each of the variable's elements, with any constraints applied, if the block has one."""
        return None

    @property
    def label(self) -> str:
        raise NotImplementedError

    @property
    def label_with_period(self) -> str:
        if callable(self.period):
            return f"{self.label} in some sweeps"
        return self.label if self.period == 1 else f"{self.label} every {self.period} sweeps"

    def update(self, key: Array, state: State, data: Any) -> Mapping[str, Any]:
        """The entries of the state that change."""
        raise NotImplementedError

    def update_if_due(self, key: Array, state: State, data: Any) -> Mapping[str, Any]:
        changes = jax.eval_shape(self.update, key, state, data) if self.period != 1 and SWEEP in state else {}
        if not changes or any(name not in state for name in changes):
            return self.update(key, state, data)
        old = {name: jnp.asarray(state[name], new.dtype) for name, new in changes.items()}
        period = jnp.asarray(self.period(data) if callable(self.period) else self.period)
        if period.shape or not jnp.issubdtype(period.dtype, jnp.integer):
            raise TypeError(f"`period` must return one whole number, of an integer type; got {jax.typeof(period)}.")
        counted = {**state, SWEEP: state[SWEEP] // period}  # tuning goes by the block's own count of updates
        return lax.cond(state[SWEEP] % period == 0, lambda: dict(self.update(key, counted, data)), lambda: old)

    def supports(self, state: State, data: Any) -> dict[str, SupportLike | None]:
        """Where the block's variables live, as far as it can tell."""
        return {}

    def arrange(self, state: State, data: Any) -> State:
        """Starting values moved to where the block's constraints hold, or NaN if it cannot do that."""
        return {}


@dataclass(frozen=True)
class Kernel:
    """A sweep of blocks, each of which sees the updates of those before it."""

    blocks: tuple[Block, ...]

    def __call__(self, key: KeyLike, state: State, data: Any = None) -> State:
        for block_key, block in zip(split(key, len(self.blocks)), self.blocks, strict=True):
            state = {**state, **block.update_if_due(block_key, state, data)}
        return state

    def arrange(self, state: State, data: Any) -> State:
        for block in self.blocks:
            state = {**state, **block.arrange(state, data)}
        return state

    def __repr__(self) -> str:
        return f"Kernel({', '.join(block.label_with_period for block in self.blocks)})"


@dataclass(frozen=True)
class VariableBlock(Block):
    """A block that updates a variable from a conditional density that it can state."""

    name: str

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    def log_conditional(self, state: State, data: Any, at: State) -> Array:
        """At the values in `at`, up to a constant, wherever the block's constraints hold."""
        raise NotImplementedError


@dataclass(frozen=True)
class GibbsBlock(VariableBlock):
    conditional: Conditional

    @property
    def label(self) -> str:
        return f"gibbs({self.name})"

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
    @property
    def label(self) -> str:
        return f"overrelaxed({self.name})"

    def update(self, key: Array, state: State, data: Any) -> State:
        # Outside a run, the block may be asked to bring back a variable that was not stored.
        if self.name not in state or SWEEP not in state:
            return super().update(key, state, data)
        jax.eval_shape(super().update, key, state, data)  # for its errors
        return {self.name: overrelax(self.distribution(state, data), key, jnp.asarray(state[self.name]))}


@dataclass(frozen=True)
class FunctionBlock(Block):
    function: KernelLike

    @property
    def label(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def update(self, key: Array, state: State, data: Any) -> State:
        result = self.function(key, dict(state), data)
        if not isinstance(result, Mapping):
            raise TypeError(
                f"The kernel `{self.label}` must return a dict: the state, or the entries that it changed. "
                f"It returned {type(result).__name__}."
            )
        return {name: value for name, value in result.items() if value is not state.get(name)}


def gibbs(**conditionals: Conditional) -> Kernel:
    """A kernel that draws each named variable from its conditional, in the order given.

    A conditional is a pure function `(state, data) -> distribution`. The elements of an array are drawn
    at once, so they must be independent given the rest, or the distribution multivariate.
    """
    return _in_turn("gibbs", GibbsBlock, conditionals)


def overrelaxed(**conditionals: Conditional) -> Kernel:
    """As `gibbs`, but each new value tends to lie across its conditional's median from the old one.

    This speeds up variables that hold each other back. It acts on a `Normal`, a `Truncated` normal, a `Bernoulli`, and
    a `Beta` with no parameter below 1. Other distributions are drawn as by `gibbs`, and so are all if the kernel is
    called directly, outside `run` and `sample`. Do not use it to redraw a variable that another step integrates out.
    """
    return _in_turn("overrelaxed", _OverrelaxedBlock, conditionals)


def _in_turn(caller: str, block: type[GibbsBlock], conditionals: Mapping[str, Conditional]) -> Kernel:
    if not conditionals:
        raise TypeError(f"`{caller}` needs at least one conditional, as in {caller}(mu=mu_conditional).")
    for name, conditional in conditionals.items():
        if not callable(conditional):
            raise TypeError(f"`{name}` must be a function (state, data) -> distribution; got {conditional!r:.80}.")
    return Kernel(tuple(block(name, conditional) for name, conditional in conditionals.items()))


def compose(*kernels: KernelLike) -> Kernel:
    """The kernel that applies `kernels` in turn.

    Any pure function `(key, state, data) -> state` is a kernel. It may return only the entries it changes.
    """
    if not kernels:
        raise TypeError("`compose` needs at least one kernel.")
    blocks: list[Block] = []
    for kernel in kernels:
        if not callable(kernel):
            raise TypeError(
                f"A `kernel` must come from jgibbs.gibbs or be a function (key, state, data) -> state; "
                f"got {kernel!r:.80}."
            )
        blocks += kernel.blocks if isinstance(kernel, Kernel) else [FunctionBlock(kernel)]
    return Kernel(tuple(blocks))


def every(period: int | Callable[[Any], Any], kernel: KernelLike) -> Kernel:
    """A kernel that applies `kernel` in the first sweep and then in one of each `period`, for steps that cost much.

    `period` is a positive integer, or a function of `data` that returns one. Called directly, outside `run` and
    `sample`, the kernel always acts. Do not use it to redraw a variable that a step of another period integrates out.
    """
    period = period if callable(period) else whole_number("period", period, 1)
    blocks = compose(kernel).blocks
    if any(block.period != 1 for block in blocks):
        raise ValueError("`kernel` has a period already. Give each part its own `every`, and `compose` them.")
    return Kernel(tuple(replace(block, period=period) for block in blocks))
