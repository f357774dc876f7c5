"""Which variables a kernel updates, with their shapes and supports, found by tracing and not by running."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.bookkeeping import SWEEP, TUNING
from jgibbs._core.kernel import Block, Kernel, State
from jgibbs._core.work import longest_scan, work_of
from jgibbs.dist._random import Shape, as_key
from jgibbs.dist._support import SupportLike, as_support


class Variable(NamedTuple):
    name: str
    shape: Shape
    dtype: np.dtype
    support: SupportLike | None = None  # None: not known

    @property
    def is_continuous(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.floating) and self.support != "discrete"

    @property
    def is_private(self) -> bool:
        return self.name.startswith("_")


def variables_of(values: Mapping[str, Any]) -> tuple[Variable, ...]:
    return tuple(Variable(name, jnp.shape(value), jnp.asarray(value).dtype) for name, value in values.items())


def shapes_of(variables: Iterable[Variable]) -> State:
    return {v.name: jax.ShapeDtypeStruct(v.shape, v.dtype) for v in variables}


@contextmanager
def explain_missing(reader: str, state: State, remedy: str) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        known = [name for name in state if not name.startswith("_")]
        raise ValueError(
            f"{reader} looked up {error}, which is not there. If it is data, add it to `data`. If it is a "
            f"variable, {remedy}; the state has {known} at that point."
        ) from error


class Traced(NamedTuple):
    written: tuple[Variable, ...]  # in order
    work: float  # for one chain
    longest_scan: int


def trace_sweep(kernel: Kernel, state: State, data: Any) -> Traced:
    """A sweep from `state`, which may hold just shapes."""
    written: dict[str, Variable] = {}
    clock, work, longest = {SWEEP: np.zeros((), int), TUNING: np.zeros((), bool)}, 0.0, 0

    def apply(block: Block, key: Array, state: State, clock: State, data: Any) -> State:
        state = state | clock
        with explain_missing(f"The block {block.label}", state, "give it in `init` or update it earlier"):
            changes, supports = block.update(key, block.visible(state), data), block.supports(state, data)
        for variable in variables_of(changes):
            name = variable.name
            if name in state and jnp.shape(state[name]) != variable.shape:
                raise ValueError(
                    f"The block {block.label} turns `{name}` from shape {jnp.shape(state[name])} into "
                    f"{variable.shape}. Give its starting value the shape that the block returns."
                )
            support = supports.get(name) or written.get(name, variable).support
            written[name] = variable._replace(support=support and as_support(support))
        return {name: jnp.asarray(value) for name, value in changes.items()}

    for block in kernel.blocks:
        with jax.default_matmul_precision("highest"):  # as in a run, which can then reuse the traces
            jaxpr, changes = jax.make_jaxpr(partial(apply, block), return_shape=True)(as_key(0), state, clock, data)
        share = block.usual_lag / (1 if callable(block.period) else block.period)
        work += share * work_of(jaxpr, 1 + len(state), block.usual_passes)
        state, longest = state | changes, max(longest, longest_scan(jaxpr))
    return Traced(tuple(written.values()), work, longest)
