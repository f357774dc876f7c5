"""Where draws go: into memory, into files, or into running sums. Arrays have the axes (draw, scalar, chain)."""

import math
import mmap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jgibbs._core.kernel import State
from jgibbs._workflow.chains import Chains, Step
from jgibbs._workflow.settings import Round
from jgibbs.diagnostics._draws import cores, in_parallel
from jgibbs.diagnostics._tally import Tally
from jgibbs.diagnostics._verdict import thinned

_NUMBERS_IN_BLOCK = 2**18  # about a core's cache; smaller blocks wait on Python
_SAMPLE_SIZE = 2**17  # draws of each scalar that a summary keeps for its quantiles
_SAMPLE_NUMBERS = 2**24


class Store:
    """It holds one series of draws. `scales` names each variable's monitoring scale."""

    def __init__(self, running: Chains, scales: Mapping[str, str | None]) -> None:
        self._running, self._scales = running, scales
        self._round = Round(-1, 1, 0, 0)

    def begin(self, new: Round) -> None:
        self._round = new

    def room_for(self, draws: range) -> State:
        return self._running.empty_draws(len(draws))

    def add(self, step: Step) -> None:
        """Take in the draws that `room_for` made room for."""

    def series(self, name: str) -> np.ndarray:
        raise NotImplementedError

    def draws(self, name: str) -> np.ndarray:
        return self.series(name)[self._round.first : self._round.stop]

    def thinned(self, name: str, scalar: int) -> np.ndarray:
        return np.array(thinned(self.draws(name)[:, scalar]))

    def _empty_tallies(self) -> dict[str, Tally]:
        draws, shapes = self._round.stop - self._round.first, self._running.first_draw
        return {name: Tally.empty(draws, self._scales[name], len(x), self._running.count) for name, x in shapes.items()}

    def tallies(self) -> dict[str, Tally]:
        tallies, chains = self._empty_tallies(), self._running.count

        def add_part(name: str, part: range, scalars: slice) -> None:
            length = max(_NUMBERS_IN_BLOCK // (chains * (scalars.stop - scalars.start)), 4)
            for first in part[::length]:
                tallies[name].add(first, self.draws(name)[first : min(first + length, part.stop), scalars], scalars)

        work = [
            (name, part, scalars)
            for name, tally in tallies.items()
            for scalars in slices(tally.sums.shape[-2], _NUMBERS_IN_BLOCK // (16 * chains))
            for part in tally.parts
        ]
        in_parallel(lambda arguments: add_part(*arguments), work)
        return tallies


def slices(count: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _in_small_pages(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """NumPy asks for huge pages, which a virtual machine can take four times as long to give."""
    count = math.prod(shape)
    memory = mmap.mmap(-1, max(count * dtype.itemsize, 1), access=mmap.ACCESS_COPY)
    return np.frombuffer(memory, dtype, count).reshape(shape)


class InMemory(Store):
    """A series gets room for its longest round at once. Pages that are never written cost nothing."""

    def __init__(self, running: Chains, scales: Mapping[str, str | None], rounds: Sequence[Round]) -> None:
        super().__init__(running, scales)
        self._rounds = rounds

    def begin(self, new: Round) -> None:
        if new.origin != self._round.origin:
            longest = max(other.stop for other in self._rounds if other.origin == new.origin)
            self._arrays = self._running.empty_draws(longest, _in_small_pages)
        self._round = new

    def room_for(self, draws: range) -> State:
        return {name: x[draws.start : draws.stop] for name, x in self._arrays.items()}

    def series(self, name: str) -> np.ndarray:
        return self._arrays[name]


def draws_file(folder: Path, origin: int, index: int) -> Path:
    """Variables go by number, because their names may be no names for files."""
    return folder / f"draws-{origin}-{index}.bin"


def mapped(path: Path, dtype: Any, shape: tuple[int, int, int]) -> np.ndarray:
    """Pages are read when they are touched, and let go with the array."""
    return (
        np.memmap(path, np.dtype(dtype).newbyteorder("<"), "r", shape=shape) if all(shape) else np.empty(shape, dtype)
    )


class InFiles(Store):
    def __init__(self, running: Chains, scales: Mapping[str, str | None], folder: Path) -> None:
        super().__init__(running, scales)
        self._folder = folder

    def _path(self, name: str) -> Path:
        return draws_file(self._folder, self._round.origin, list(self._scales).index(name))

    def add(self, step: Step) -> None:
        for name, x in step.draws.items():
            self._path(name).touch()
            with self._path(name).open("r+b") as file:
                # This overwrites whatever a killed run wrote after its last save.
                file.seek(step.first_draw * x.itemsize * math.prod(x.shape[1:]))
                file.write(x.astype(x.dtype.newbyteorder("<"), copy=False).data)

    def series(self, name: str) -> np.ndarray:
        first = self._running.first_draw[name]
        return mapped(self._path(name), first.dtype, (self._round.stop, len(first), self._running.count))


def sample_length(draws: int, chains: int, scalars: int) -> int:
    return min(max(min(_SAMPLE_SIZE, _SAMPLE_NUMBERS // scalars) // chains, 4), draws)


class Sums(Store):
    """Each chain's moments, and a few evenly spaced draws. `chains` counts those of all processes."""

    def __init__(self, running: Chains, scales: Mapping[str, str | None], chains: int) -> None:
        super().__init__(running, scales)
        self._chains = chains

    def begin(self, new: Round) -> None:
        if new != self._round:
            self._round, draws = new, new.stop - new.first
            length = sample_length(draws, self._chains, sum(map(len, self._running.first_draw.values())))
            self._sampled = new.first + (np.arange(length) + 1) * draws // length - 1
            self._tallies = self._empty_tallies()
            self._sample = {name: np.zeros_like(x) for name, x in self._running.empty_draws(length).items()}

    def add(self, step: Step) -> None:
        def add_scalars(name: str, scalars: slice) -> None:
            self._tallies[name].add(step.first_draw - self._round.first, step.draws[name][:, scalars], scalars)

        work = [(name, part) for name, x in step.draws.items() for part in slices(x.shape[1], x.shape[1] // cores())]
        in_parallel(lambda arguments: add_scalars(*arguments), work)
        for name, x in step.draws.items():
            rows = self._sampled - step.first_draw
            present = (rows >= 0) & (rows < len(x))
            self._sample[name][present] = x[rows[present]]

    def draws(self, name: str) -> np.ndarray:
        return self._sample[name]

    def tallies(self) -> dict[str, Tally]:
        return self._tallies

    def arrays(self) -> list[np.ndarray]:
        """All that it holds, to be saved or overwritten."""
        tallies = [self._tallies[name] for name in self._scales]
        return [*(t.sums for t in tallies), *(t.fractional for t in tallies), *map(self._sample.get, self._scales)]  # type: ignore[list-item]
