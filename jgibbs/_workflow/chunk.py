"""The function that is compiled: a chunk of sweeps of one tile of chains, with their records."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jgibbs._core.barriers import without_barriers
from jgibbs._core.bookkeeping import LOG_DENSITY, NUMBER, variables_in
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import State
from jgibbs._core.plan import Plan
from jgibbs._core.run import advance
from jgibbs._workflow import faults

NUMBERS_IN_CHUNK = 2**23  # that are recorded, over all chains


def run_chunk(plan: Plan, key: Array, states: State, data: Any, records: State, position: State) -> Any:
    def record(key: Array, state: State, data: Any) -> State:
        values = state | plan.quantities(key, variables_in(state), data)
        values |= {LOG_DENSITY: plan.log_density(variables_in(state), data)} if plan.log_density else {}
        return {name: jnp.ravel(jnp.asarray(values[name])) for name in records}

    kernel, draws = faults.watched(plan.kernel), jnp.count_nonzero(position["schedule"])
    position = position | {"draws": draws, "chain_numbers": states[NUMBER]}
    # Left to itself, a recent NVIDIA GPU multiplies float32 matrices with 10 bits, and a TPU with 7.
    with jax.default_matmul_precision("highest"):
        return advance(key, kernel, record, states, data, records, **position)


def chunk_for(plan: Plan, platform: str) -> Fixed:
    chunk = Fixed(run_chunk, plan)
    return chunk if platform == "cpu" else Fixed(without_barriers, chunk)


def by_chain(ndim: int) -> PartitionSpec:
    return PartitionSpec(*[None] * (ndim - 1), "chain")


def sharded_chunk(mesh: Mesh, chunk: Any, key: Array, states: State, data: Any, records: State, position: State) -> Any:
    """Each device runs its own chains, and waits for no other's rejection loops."""
    everywhere, split, drawn = PartitionSpec(), {name: by_chain(x.ndim) for name, x in states.items()}, by_chain(3)
    specs: Any = {"in_specs": (everywhere, split, everywhere, drawn, everywhere), "out_specs": (split, drawn)}
    return jax.shard_map(chunk, mesh=mesh, check_vma=False, **specs)(key, states, data, records, position)
