"""The pure core: `lax.scan` over sweeps and `vmap` over chains."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._core.batching import with_own_data
from jgibbs._core.bookkeeping import SWEEP, TUNING
from jgibbs._core.kernel import Kernel, KernelLike, State, compose
from jgibbs._core.lanes.mapping import over_last_axis
from jgibbs._core.layout import trace_sweep
from jgibbs._core.model import as_arrays
from jgibbs._problems import whole_number
from jgibbs.dist._random import KeyLike, as_key, fold


def advance(
    key: Array,
    kernel: Kernel,
    record: Callable[[Array, State, Any], State],
    states: State,
    data: Any,
    records: State,
    *,
    draws: Any,
    schedule: Any,
    chain_numbers: Array,
    first_sweep: Any,
    tune_until: Any,
    learnt: State | None = None,
) -> tuple[State, State]:
    """Run `schedule[i]` sweeps, then record in row i of `records`, for i below `draws`. Chains are on the last axis.

    The schedule is data, so that one compiled program serves warm-up, any thinning and any run length. The outer loop
    is a `lax.scan` unless `draws` is data too. `record(key, state, data)` gets the key of one more block of the sweep.
    """
    chain_keys = jax.vmap(fold, (None, 0))(key, chain_numbers)

    def sweep_chain(own: Any, shared: Any) -> State:
        (key, state), (index, tuning, learnt, data) = own, shared
        new = kernel(fold(key, index), {**state, **learnt, SWEEP: index, TUNING: tuning}, with_own_data(data, state))
        return {name: jnp.asarray(new[name], old.dtype) for name, old in state.items()}

    def record_chain(own: Any, shared: Any) -> State:
        (key, state), (index, data) = own, shared
        return record(fold(fold(key, index), len(kernel.blocks)), state, with_own_data(data, state))

    def sweep(index: Array, states: State) -> State:
        return over_last_axis(sweep_chain, (chain_keys, states), (index, index < tune_until, learnt or {}, data))

    def draw(row: Array, carry: tuple[Array, State, State]) -> tuple[Array, State, State]:
        index, states, records = carry
        end = index + jnp.asarray(schedule, int)[row]
        states = lax.fori_loop(index, end, sweep, states)
        # Fused into the stacking, the records would be computed without vector instructions.
        new = lax.optimization_barrier(over_last_axis(record_chain, (chain_keys, states), (end - 1, data)))
        return (
            end,
            states,
            {
                name: lax.dynamic_update_index_in_dim(x, new[name].astype(x.dtype), row, 0)
                for name, x in records.items()
            },
        )

    return lax.fori_loop(0, draws, draw, (jnp.asarray(first_sweep, int), states, records))[1:]


def select(keep: str | Sequence[str] | None, available: Sequence[str]) -> tuple[str, ...]:
    """The names to record: those in `keep`, or all that do not start with an underscore."""
    public = [name for name in available if not name.startswith("_")]
    if keep is None:
        return tuple(public)
    names = (keep,) if isinstance(keep, str) else tuple(dict.fromkeys(keep))
    if not names or any(name not in available for name in names):
        raise ValueError(f"`keep` must name one or more of {public}; got {keep!r}.")
    return names


def run(
    key: KeyLike,
    kernel: KernelLike,
    states: Mapping[str, Any],
    data: Any = None,
    *,
    draws: int,
    warmup: int = 0,
    thin: int = 1,
    keep: str | Sequence[str] | None = None,
    first_chain: Any = 0,
    first_sweep: Any = 0,
) -> tuple[State, State]:
    """Run chains from `states`, as a pure function that works under `jit` and `vmap`.

    It uses the precision that JAX is set to: call it inside `with jax.enable_x64(True)` for float64.

    Args:
        key: An int or a JAX key.
        kernel: A function `(key, state, data) -> state`.
        states: The starting values, with chains along the first axis. A variable that the kernel draws
            before reading it may be left out.
        data: Any pytree, passed to the kernel.
        draws: How many draws to return from each chain.
        warmup: Sweeps to run and discard first. Kernels tune themselves during these only.
        thin: Sweeps per draw.
        keep: The variables to return; by default, all whose names do not start with an underscore.
        first_chain: The index of the first chain.
        first_sweep: The index of the first sweep. Noise depends on the key and these two indices alone,
            so a run can be cut into pieces along either.

    Returns:
        The final states, and the draws, with the axes (chain, draw, ...).
    """
    schedule = np.full(whole_number("draws", draws, 1), whole_number("thin", thin, 1))
    schedule[0] += whole_number("warmup", warmup, 0)
    states = as_arrays("states", dict(states))
    shapes = {name: jnp.shape(value) for name, value in states.items()}
    if len({shape[:1] for shape in shapes.values()}) != 1 or () in shapes.values():
        raise ValueError(f"Every array in `states` must have the chains along its first axis; got {shapes}.")
    keep = keep if keep is None or isinstance(keep, str) else tuple(keep)
    numbers = first_chain + np.arange(next(iter(shapes.values()))[0])
    position = {"chain_numbers": numbers, "first_sweep": first_sweep, "tune_until": first_sweep + warmup}
    kernel = compose(kernel)
    return run_schedule(as_key(key), kernel, keep, states, kernel.prepared(as_arrays("data", data)), schedule, position)


@partial(jax.jit, static_argnums=(1, 2))
def run_schedule(
    key: Array, kernel: Kernel, keep: Any, states: State, data: Any, schedule: Array, position: State
) -> tuple[State, State]:
    chains = len(next(iter(states.values())))
    for variable in trace_sweep(kernel, {name: value[0] for name, value in states.items()}, data).written:
        value = jnp.asarray(states.get(variable.name, 0), variable.dtype)
        states[variable.name] = jnp.broadcast_to(value, (chains, *variable.shape))
    names = select(keep, list(states))

    def record(key: Array, state: State, data: Any) -> State:
        return {name: state[name] for name in names}

    states = {name: jnp.moveaxis(x, 0, -1) for name, x in states.items()}
    records = {name: jnp.zeros((len(schedule), *states[name].shape), states[name].dtype) for name in names}
    results = advance(key, kernel, record, states, data, records, draws=len(schedule), schedule=schedule, **position)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)
