"""Kernels, `kernel(key, state, data) -> state`, and their composition."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jgibbs._core.bookkeeping import SWEEP, variables_in
from jgibbs._problems import whole_number
from jgibbs.dist import Distribution, split
from jgibbs.dist._random import KeyLike
from jgibbs.dist._support import SupportLike

State: TypeAlias = dict[str, Any]
KernelLike: TypeAlias = Callable[[Array, State, Any], Mapping[str, Any]]
Conditional: TypeAlias = Callable[[State, Any], Distribution]
LogDensity: TypeAlias = Callable[[State, Any], Any]


@dataclass(frozen=True)
class Block:
    """One step of a sweep. Blocks compare by value, so an equal sweep reuses a compiled program."""

    kind: ClassVar[str]  # the public function that makes it
    is_constrained: ClassVar[bool] = False
    draws_states: ClassVar[bool] = False  # whether its variables are hidden states, of which there may be many
    usual_passes: ClassVar[int] = 2  # through a loop of no fixed length, to reckon what a sweep costs
    usual_lag: ClassVar[int] = 1  # sweeps for an effective draw, likewise

    _: KW_ONLY
    integrates_out: tuple[str, ...] = ()  # variables whose values are stale here, until a later block draws them
    redraws: bool = False  # whether an earlier block has integrated out this one's variable
    is_extra: bool = False  # whether it only helps mixing, and its variables have another update
    period: int | Callable[[Any], Any] = 1  # in sweeps
    tags: tuple[str, ...] = ()  # they keep apart the tuning of two updates of one variable
    note: str = field(default="", compare=False)  # it is only printed

    @property
    def names(self) -> tuple[str, ...]:
        """The variables that the block is for, if it can tell."""
        return ()

    @property
    def label(self) -> str:
        """As errors and saved results name the block."""
        return f"{self.kind}({', '.join(self.names)})"

    @property
    def method(self) -> str:
        """In words, for the printed plan."""
        return self.kind

    @property
    def period_in_words(self) -> str:
        if callable(self.period):
            return "in some sweeps"
        return "" if self.period == 1 else f"every {self.period} sweeps"

    @property
    def inner(self) -> tuple["Block", ...]:
        """The blocks that it runs as part of itself."""
        return ()

    def parted(self, names: set[str]) -> tuple["Block", ...]:
        """Blocks that could take its place, with these variables apart from the others, if it can be cut so."""
        return (self,)

    def conditional_of(self, name: str) -> Conditional | None:
        """A distribution for each of the variable's elements, with any constraints applied, if the block has one."""
        return None

    def prepare(self, data: Any) -> State:
        """Entries to add to the data, which are worked out from them once."""
        return {}

    def visible(self, state: State) -> State:
        """What `update` is given."""
        return variables_in(state)

    def update(self, key: Array, state: State, data: Any) -> Mapping[str, Any]:
        """The entries of the state that change."""
        raise NotImplementedError

    def telling(self, changes: State) -> list[Array]:
        """Values of which one is invalid if any of the changes is."""
        return list(changes.values())

    def update_if_due(self, key: Array, state: State, data: Any) -> Mapping[str, Any]:
        state = self.visible(state)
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

    def all_blocks(self) -> list[Block]:
        """With those that others run as part of themselves."""
        return [found for block in self.blocks for found in (block, *Kernel(block.inner).all_blocks())]

    @property
    def drawn_forward(self) -> frozenset[str]:
        """Variables that inform no others. Most blocks have them integrated out, and do not say so."""
        return frozenset(name for block in self.blocks if block.kind == "forward" for name in block.names)

    def prepared(self, data: Any) -> Any:
        for block in self.all_blocks():
            if entries := block.prepare(data):
                data = data | entries
        return data

    def arrange(self, state: State, data: Any) -> State:
        for block in self.blocks:
            state = {**state, **block.arrange(state, data)}
        return state

    def __repr__(self) -> str:
        labels = [f"{block.label} {block.period_in_words}".rstrip() for block in self.blocks]
        return f"Kernel({', '.join(labels)})"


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
class RememberingBlock(VariableBlock):
    """A block with a memory of its own, such as a step size, which lasts from sweep to sweep.

    The memory is a named tuple of arrays. A field is None before its first sweep, and for good if it is not needed.
    """

    @property
    def memory_keys(self) -> Any:
        """That named tuple, holding the key under which each field is kept."""
        raise NotImplementedError

    def move(self, key: Array, state: State, data: Any, memory: Any) -> tuple[State, Any]:
        """The variables that change, and the new memory."""
        raise NotImplementedError

    def visible(self, state: State) -> State:
        return variables_in(state) | {name: state[name] for name in self.memory_keys if name in state}

    def update(self, key: Array, state: State, data: Any) -> State:
        names = self.memory_keys
        changes, memory = self.move(key, variables_in(state), data, names._make(map(state.get, names)))
        return changes | {name: value for name, value in zip(names, memory, strict=True) if value is not None}


@dataclass(frozen=True)
class FunctionBlock(Block):
    function: KernelLike
    kind = "function"

    @property
    def label(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    @property
    def method(self) -> str:
        return f"the function `{self.label}`"

    def visible(self, state: State) -> State:
        """It may call a kernel that keeps its tuning there."""
        return state

    def update(self, key: Array, state: State, data: Any) -> State:
        result = self.function(key, dict(state), data)
        if not isinstance(result, Mapping):
            raise TypeError(
                f"The kernel `{self.label}` must return a dict: the state, or the entries that it changed. "
                f"It returned {type(result).__name__}."
            )
        return {name: value for name, value in result.items() if value is not state.get(name)}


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
