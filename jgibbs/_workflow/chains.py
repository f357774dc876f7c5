"""Many chains in motion: tiles of chains, chunks of sweeps, and the host loop over both."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.batching import power_of_two_below, tile_size, tiles
from jgibbs._core.kernel import State
from jgibbs._core.plan import Plan
from jgibbs._core.run import advance
from jgibbs._workflow import faults
from jgibbs.diagnostics._draws import cores

LOG_DENSITY = "_log_density"

_MOST_DRAWS_IN_CHUNK = 50
_NUMBERS_IN_CHUNK = 2**21
_MOST_SWEEPS_IN_CHUNK = 200  # so that progress shows, and Ctrl-C is heard


@partial(jax.jit, static_argnums=(0, 1))
def _chunk(plan: Plan, keep: tuple[str, ...], key: Array, states: State, data: Any, position: State) -> Any:
    def record(state: State, data: Any) -> State:
        values = {**state, **(plan.derive(dict(state), data) if plan.derive else {})}
        kept = {name: jnp.asarray(values[name]) for name in keep}
        return kept | ({LOG_DENSITY: jnp.asarray(plan.log_density(state, data), float)} if plan.log_density else {})

    return advance(key, faults.watched(plan.kernel), record, states, data, **position)


class Chains:
    """The current state of every chain. Use it inside `jax.enable_x64(True)`."""

    def __init__(self, key: Array, plan: Plan, data: Any, starts: State, keep: tuple[str, ...], warmup: int) -> None:
        self.count = len(next(iter(starts.values())))
        self.sweeps = 0
        self._key, self._plan, self._keep, self._warmup = key, plan, keep, warmup
        self._data = jax.device_put(data)
        self._device = jax.default_device.value
        self._tile = self._choose_tile()
        # A variable with no start is drawn before it is read, so its zeros are never used.
        states = {v.name: np.zeros((self.count, *v.shape), v.dtype) for v in plan.state} | starts
        self._states = tiles(states | faults.none_yet(self.count), self._tile)
        self._chunk_draws = min(power_of_two_below(_NUMBERS_IN_CHUNK / (self._tile * plan.size)), _MOST_DRAWS_IN_CHUNK)
        # An empty chunk compiles the program once, before the threads would each do so.
        self._empty = self._call(0, np.zeros(self._chunk_draws, int))[1]

    def _choose_tile(self) -> int:
        if jax.default_backend() != "cpu":
            return self.count
        # Tiles do not depend on the number of cores, so neither does any rounding in the draws.
        return math.ceil(self.count / max(math.ceil(self.count / tile_size(self._plan)), 2))

    def _call(self, tile: int, schedule: np.ndarray) -> tuple[State, State]:
        position = {
            "schedule": schedule,
            "first_chain": tile * self._tile,
            "first_sweep": self.sweeps,
            "tune_until": self._warmup,
        }
        # JAX's settings are local to each thread.
        with jax.enable_x64(True), jax.default_device(self._device):
            return _chunk(self._plan, self._keep, self._key, self._states[tile], self._data, position)

    @property
    def bytes_per_draw(self) -> int:
        return self.count * sum(math.prod(x.shape[2:]) * x.dtype.itemsize for x in self._empty.values())

    def state(self, name: str) -> np.ndarray:
        return np.concatenate([tile[name] for tile in self._states])[: self.count]

    def draw(self, draws: int, thin: int, on_progress: Callable[[int], object], discard: int = 0) -> State:
        """Run `discard` sweeps, then record `draws` times, every `thin` sweeps."""
        records = {name: np.empty((self.count, draws, *x.shape[2:]), x.dtype) for name, x in self._empty.items()}

        def advance_tile(schedule: np.ndarray, columns: range, tile: int) -> None:
            self._states[tile], chunk = self._call(tile, schedule)
            first = tile * self._tile
            rows = min(self._tile, self.count - first)
            for name, values in chunk.items():
                block = np.asarray(values)[:rows, : len(columns)]
                records[name][first : first + rows, columns.start : columns.stop] = block

        with ThreadPoolExecutor(min(cores(), len(self._states))) as pool:
            for schedule, columns in _schedules(discard, draws, thin, self._chunk_draws):
                list(pool.map(partial(advance_tile, schedule, columns), range(len(self._states))))
                self.sweeps += int(schedule.sum())
                faults.raise_first(self._plan.kernel, self.state(faults.FAULT))
                on_progress(int(schedule.sum()))
        return records


def _schedules(discard: int, draws: int, thin: int, length: int) -> Iterator[tuple[np.ndarray, range]]:
    """For each chunk, the sweeps before each of its `length` records, and which draws those records are."""
    done, waiting = 0, discard + thin
    while done < draws:
        schedule = np.zeros(length, int)
        if waiting > _MOST_SWEEPS_IN_CHUNK + 1:
            schedule[0], count = _MOST_SWEEPS_IN_CHUNK, 0
            waiting -= _MOST_SWEEPS_IN_CHUNK
        else:
            count = min(length, draws - done, max(_MOST_SWEEPS_IN_CHUNK // thin, 1))
            schedule[:count], schedule[0], waiting = thin, waiting, thin
        yield schedule, range(done, done + count)
        done += count
