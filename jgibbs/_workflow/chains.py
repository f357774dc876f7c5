"""Many chains in motion: tiles of chains on threads and devices, and the host loop over chunks of sweeps."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from copy import copy
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jgibbs._cache.programs import program_for
from jgibbs._core.batching import LANES, largest_tile, power_of_two_below, tiles
from jgibbs._core.bookkeeping import LOG_DENSITY, NUMBER
from jgibbs._core.by_value import Fixed
from jgibbs._core.compiler_options import cpu_options
from jgibbs._core.kernel import State
from jgibbs._core.layout import Variable
from jgibbs._core.plan import Plan
from jgibbs._workflow import faults
from jgibbs._workflow.chunk import NUMBERS_IN_CHUNK, by_chain, chunk_for, sharded_chunk
from jgibbs._workflow.precision import narrowed
from jgibbs._workflow.settings import Round
from jgibbs.diagnostics._draws import cores
from jgibbs.starts._scouts import SNAPSHOTS
from jgibbs.starts._tuning import nothing_learnt

_MOST_DRAWS_IN_CHUNK = 100
_MOST_SWEEPS_IN_CHUNK = 200  # so that progress shows, and Ctrl-C is heard
_NARROWEST_WORTHWHILE, _WIDE = 32, 128
_RECORDS = 3  # their place among a chunk's arguments


class Step(NamedTuple):
    """The outcome of a chunk. Nothing changes it afterwards, so another thread may save it."""

    sweeps: int
    tiles: Sequence[State]
    first_draw: int
    draws: State  # with the axes (draw, scalar, chain)


def with_log_density(plan: Plan, kept: list[Variable]) -> list[Variable]:
    """All that a run records."""
    return kept + [Variable(LOG_DENSITY, (), np.dtype(float))] * bool(plan.log_density)


def devices() -> list[Any]:
    """All of this process's, unless the user has set a default."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def tile_width(plan: Plan, count: int, platform: str, device_count: int) -> int:
    """The chains on one device in one call. On a CPU there is a tile for each core, unless they would be too narrow."""
    share, most = math.ceil(count / device_count), largest_tile(plan, platform)
    tile_count = math.ceil(share / most)
    if platform == "cpu":
        busy_cores = min(cores() // device_count, share // min(most, _NARROWEST_WORTHWHILE))
        tile_count = max(tile_count, busy_cores, 2 if device_count == 1 else 1)
    width = math.ceil(share / tile_count)
    return math.ceil(width / LANES) * LANES if width > LANES else width


def initial_states(plan: Plan, starts: State, numbers: Any) -> State:
    """A variable with no start holds zeros until its block first draws it."""
    count = len(numbers)
    zeros = {v.name: np.broadcast_to(np.zeros((), v.dtype), (count, *v.shape)) for v in plan.state}
    return zeros | starts | faults.none_yet(count) | {NUMBER: np.asarray(numbers)}


class Chains:
    """The current state of this process's chains. `states` give their number and form, and `start` their values."""

    sweeps: int
    _tiles: list[State]

    def __init__(
        self,
        key: Array,
        plan: Plan,
        data: Any,
        states: State,
        keep: tuple[str, ...],
        warmup: int,
        precision: str = "float64",
    ) -> None:
        self.count, self.first_chain = len(states[NUMBER]), int(states[NUMBER][0])
        self._plan, self._warmup, self._is_wide = plan, warmup, precision == "float64"
        self._mesh = mesh = Mesh(np.array(devices()), ("chain",))
        self._width = mesh.size * tile_width(plan, self.count, mesh.devices[0].platform, mesh.size)
        is_cpu = mesh.devices[0].platform == "cpu"
        self._cores = max(cores() // mesh.size, 1) if is_cpu else 1
        # A wide tile's chunk is soon done, so a second thread has the next ready while the first copies draws.
        self._threads = self._cores * (2 if is_cpu and self._width >= _WIDE else 1)
        with jax.enable_x64(self._is_wide):
            shared = key, data if self._is_wide else narrowed(data)
            self._key, self._data = jax.device_put(shared, self._sharding(PartitionSpec()))
            variables = with_log_density(plan, [plan.variables[name] for name in keep])
            self._recorded = {v.name: (math.prod(v.shape), jax.dtypes.canonicalize_dtype(v.dtype)) for v in variables}
        scalars = sum(size for size, _ in self._recorded.values())
        self._chunk_draws = min(power_of_two_below(NUMBERS_IN_CHUNK / self.count / scalars), _MOST_DRAWS_IN_CHUNK)
        self._spare_records: SimpleQueue[State] = SimpleQueue()
        # In a batch, each chain has its own case's in its state.
        self.teach({name: x for name, x in nothing_learnt(plan).items() if name not in states})
        self.restore(0, {name: x[:1] for name, x in states.items()})
        self._program = self._lowered()

    def teach(self, learnt: State) -> None:
        """Give all chains what the pilot has learnt."""
        with jax.enable_x64(self._is_wide):
            self._learnt = jax.device_put(
                learnt if self._is_wide else narrowed(learnt), self._sharding(PartitionSpec())
            )

    def _lowered(self) -> Callable[..., Any]:
        """The part of compiling that is done in Python, which no other thread could share."""
        mesh, platform = self._mesh, self._mesh.devices[0].platform
        chunk, fills_cores = chunk_for(self._plan, platform), self.count > self._width * (self._cores - 1)
        options = cpu_options(self._plan, fills_cores) if platform == "cpu" else {}
        with jax.enable_x64(self._is_wide):
            arguments = self._arguments(np.zeros(self._chunk_draws, int), 0)
            # It writes over the records that it is given. For a small model, fresh memory would cost as much as sweeps.
            sharded = Fixed(sharded_chunk, mesh, chunk) if mesh.size > 1 else chunk
            self._spare_records.put(arguments[_RECORDS])
            return program_for(sharded, arguments, _RECORDS, options)

    def compile(self) -> None:
        """By a chunk of no sweeps. Another thread may do this while the starts are found."""
        self._advance(np.zeros(self._chunk_draws, int), {}, 0)

    def start(self, states: State) -> None:
        """It also tries one sweep of the first chains, which shows what makes the draws."""
        self.restore(0, states)
        found = {name: x[..., : self._width] for name, x in self.empty_draws(1).items()}
        after = self._advance((np.arange(self._chunk_draws) == 0).astype(int), found, 0)
        self.first_state = {name: np.asarray(x)[..., : self.count] for name, x in after.items()}
        self.first_draw = {name: x[0] for name, x in found.items()}

    def after_first_sweep(self) -> State:
        """Of the first chains, which are on the first axis."""
        return {name: np.moveaxis(x, -1, 0) for name, x in self.first_state.items()}

    def pilot(self, key: Array, starts: State, names: Sequence[str], first: int, gap: int) -> State:
        """The `Sweeps` of a pilot run, by the same compiled program. These chains stay where they are."""
        count, stops = len(next(iter(starts.values()))), first + gap * np.arange(1, SNAPSHOTS + 1)
        scouts = copy(self)
        scouts.count, scouts._warmup = count, int(stops[-1])
        scouts._key = jax.device_put(key, self._sharding(PartitionSpec()))
        if taught := {name: starts[name][0] for name in self._learnt if name in starts}:
            scouts.teach(taught)
        starts = {name: x for name, x in starts.items() if name not in taught}
        scouts.restore(0, initial_states(self._plan, starts, starts.get(NUMBER, range(count))))
        return scouts.snapshots(names, stops)

    def snapshots(self, names: Sequence[str], stops: Sequence[int] | np.ndarray) -> State:
        """Run on, and keep no draws. These variables after so many sweeps have the axes (chain, stop, ...)."""
        gaps, schedule = np.diff(stops, prepend=self.sweeps), np.zeros(self._chunk_draws, int)
        has_density = LOG_DENSITY in self._recorded and self._is_wide and gaps.all()
        names = [name for name in names if name != LOG_DENSITY or has_density]
        with ThreadPoolExecutor(min(self._threads, len(self._tiles))) as pool:
            # One call does for all the stops, if the variables are among those that a chunk records.
            if set(names) <= set(self._recorded) and len(gaps) <= len(schedule) and gaps.all():
                schedule[: len(gaps)] = gaps
                rows = {name: x for name, x in self.empty_draws(len(gaps)).items() if name in names}
                self._step(pool, schedule, rows)
                shapes = {v.name: v.shape for v in with_log_density(self._plan, list(self._plan.variables.values()))}
                return {
                    name: rows[name].transpose(2, 0, 1).reshape(self.count, len(gaps), *shapes[name]) for name in names
                }
            ends, taken = zip(*pool.map(partial(self._through, names, gaps), range(len(self._tiles))), strict=True)
        self._tiles, self.sweeps = list(ends), int(stops[-1])
        joined = {name: np.concatenate([own[name] for own in taken], -1)[..., : self.count] for name in names}
        return {name: np.ascontiguousarray(np.moveaxis(x, -1, 0)) for name, x in joined.items()}

    def _through(self, names: Sequence[str], gaps: np.ndarray, tile: int) -> tuple[State, State]:
        """One tile's last states, and its snapshots with the axes (stop, ..., chain). It waits for no other tile."""
        alone, taken = copy(self), {name: list[Any]() for name in names}
        alone._tiles = [self._tiles[tile]]
        for gap in gaps:
            heights = {LOG_DENSITY: np.empty((1, 1, self._width))} if LOG_DENSITY in names else {}
            alone._tiles[0] = alone._advance(np.append(gap, np.zeros(self._chunk_draws - 1, int)), heights, 0)
            alone.sweeps += int(gap)
            for name, own in taken.items():
                own.append(heights[name].ravel() if name in heights else alone._tiles[0][name])
        # They are read only now, so that XLA runs one call while Python makes the next.
        return alone._tiles[0], {name: np.stack(list(map(np.asarray, own))) for name, own in taken.items()}

    def states(self) -> State:
        return {name: self.state(name) for name in self._tiles[0]}

    def _sharding(self, spec: PartitionSpec) -> Any:
        return NamedSharding(self._mesh, spec) if self._mesh.size > 1 else self._mesh.devices[0]

    def restore(self, sweeps: int, states: State) -> None:
        """`states` have the chains on their first axis."""
        cut = tiles(states if self._is_wide else narrowed(states), self._width)
        cut = [{name: np.moveaxis(x, 0, -1) for name, x in tile.items()} for tile in cut]
        places = {name: self._sharding(by_chain(x.ndim)) for name, x in states.items()}
        with jax.enable_x64(self._is_wide):
            self.sweeps, self._tiles = sweeps, jax.device_put(cut, [places] * len(cut))

    def _records(self) -> State:
        with suppress(Empty):
            return self._spare_records.get_nowait()
        blank = {
            name: np.zeros((self._chunk_draws, size, self._width), dtype)
            for name, (size, dtype) in self._recorded.items()
        }
        return jax.device_put(blank, self._sharding(by_chain(3)), may_alias=False)

    def _arguments(self, schedule: np.ndarray, tile: int) -> tuple[Any, ...]:
        position = {
            "schedule": schedule,
            "first_sweep": self.sweeps,
            "tune_until": self._warmup,
            "learnt": self._learnt,
        }
        return self._key, self._tiles[tile], self._data, self._records(), position

    def _advance(self, schedule: np.ndarray, draws: State, tile: int) -> State:
        """The tile's next states. Its part of `draws` is filled in."""
        with jax.enable_x64(self._is_wide):  # JAX's settings are local to each thread
            states, records = self._program(*self._arguments(schedule, tile))
        for name, x in draws.items():
            room = x[..., tile * self._width : (tile + 1) * self._width]
            room[...] = np.asarray(records[name])[: len(room), :, : room.shape[-1]]
        self._spare_records.put(records)
        return states

    def state(self, name: str, of: Step | None = None) -> np.ndarray:
        """With the chains on the first axis."""
        joined = np.concatenate([tile[name] for tile in (of.tiles if of else self._tiles)], -1)
        return np.moveaxis(joined[..., : self.count], -1, 0)

    def empty_draws(self, count: int, empty: Callable[..., np.ndarray] = np.empty) -> State:
        return {name: empty((count, size, self.count), dtype) for name, (size, dtype) in self._recorded.items()}

    def run(self, until: Round, room_for: Callable[[range], State] | None = None) -> Iterator[Step]:
        """`room_for(draws)` gives the arrays in which to put those draws."""
        with ThreadPoolExecutor(min(self._threads, len(self._tiles))) as pool:
            while self.sweeps < until.last_sweep:
                schedule, numbers = _next_chunk(until, self.sweeps, self._chunk_draws)
                draws = room_for(numbers) if room_for else self.empty_draws(len(numbers))
                self._step(pool, schedule, draws)
                yield Step(self.sweeps, self._tiles, numbers.start, draws)

    def _step(self, pool: ThreadPoolExecutor, schedule: np.ndarray, draws: State) -> None:
        self._tiles = list(pool.map(partial(self._advance, schedule, draws), range(len(self._tiles))))
        self.sweeps += int(schedule.sum())


def _next_chunk(until: Round, sweeps: int, length: int) -> tuple[np.ndarray, range]:
    """The sweeps before each of a chunk's `length` records, and which draws those records are."""
    schedule, done = np.zeros(length, int), until.drawn_by(sweeps)
    waiting = until.origin + (done + 1) * until.thin - sweeps
    if waiting > _MOST_SWEEPS_IN_CHUNK + 1:
        schedule[0] = _MOST_SWEEPS_IN_CHUNK
        return schedule, range(done, done)
    count = min(length, until.stop - done, max(_MOST_SWEEPS_IN_CHUNK // until.thin, 1))
    schedule[:count], schedule[0] = until.thin, waiting
    return schedule, range(done, done + count)
