"""Saving a run as it goes, and taking it up again."""

import errno
import os
import time
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jgibbs._core.kernel import State
from jgibbs._core.model import Model
from jgibbs._problems import warn
from jgibbs._version import __version__
from jgibbs._workflow import folder as files
from jgibbs._workflow.chains import Chains, Step
from jgibbs._workflow.memory import require_disk
from jgibbs._workflow.results import Description
from jgibbs._workflow.settings import Round
from jgibbs._workflow.stores import Store, Sums

_SECONDS_BETWEEN_SAVES = 0.5
_MOST_TIME_ON_STATES = 0.03  # of the run: large states are saved less often
_PROBED_CHAINS = 4


@contextmanager
def locked(checkpoint: Any) -> Iterator[Path]:
    """This process's folder. The system drops the lock when the process dies."""
    from filelock import FileLock, Timeout

    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"`checkpoint` must be the path of a folder; got {checkpoint!r:.80}.")
    top = Path(checkpoint).expanduser().absolute()
    if top.exists() and not top.is_dir():
        raise NotADirectoryError(f"`checkpoint` must be a folder, and {top} is a file.")
    is_shared, names = jax.process_count() > 1, {path.name for path in top.glob("*")}
    if files.MANIFEST in names if is_shared else "process-0" in names:
        raise ValueError(f"The checkpoint in {top} was made by another number of processes. Launch as many as then.")
    ours = ("process-", "run.lock", files.FIXED, files.MANIFEST, ".")
    if files.MANIFEST not in names and not all(name.startswith(ours) for name in names):
        raise ValueError(f"`checkpoint` must be a new or empty folder, or a checkpoint; {top} holds other files.")
    folder = top / f"process-{jax.process_index()}" if is_shared else top
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / "run.lock").acquire(blocking=False)
    except Timeout:
        raise BlockingIOError(
            f"Another run is writing to {top}. Wait for it, or choose another `checkpoint`."
        ) from None
    with lock:
        yield folder


class Checkpoint:
    """`run` holds the settings that must be the same to resume. Files are written on a thread of their own."""

    def __init__(self, folder: Path, run: dict[str, Any], model: Model, init: State) -> None:
        self.folder = folder
        self._inputs = {
            "data": {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(model.data))},
            "observed": dict(model.observed),
            "coords": dict(model.coords),
            "init": init,
        }
        self.resumes = (folder / files.MANIFEST).exists()
        self._manifest: dict[str, Any] = {
            "jgibbs_checkpoint_version": files.CHECKPOINT_VERSION,
            "run": run,
            "sweeps": 0,
            "state": None,
        }
        if self.resumes:
            self._manifest, self._fixed = files.read_manifest(folder), files.read_arrays(folder / files.FIXED)
            self._require_same(run)

    def _refuse(self, difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self.folder} is of another run, and has been left as it is: {difference}. Repeat the "
            f"call that made it, or give `checkpoint` a new folder."
        )

    def _require_same(self, run: dict[str, Any]) -> None:
        for name, value in run.items():
            if (saved := self._manifest["run"].get(name)) != value:
                raise self._refuse(f"its `{name}` is {saved!r:.200}, not {value!r:.200}")
        for group, arrays in self._inputs.items():
            # Statistics of the same data may be rounded differently on another machine.
            if not _agree(self._fixed.get(group, {}), arrays, 1e-10 * (group == "data")):
                raise self._refuse({"init": "its `init` differs"}.get(group, "its data or priors differ"))

    @property
    def round_number(self) -> int:
        return self._manifest["round_number"] if self.resumes else 0

    def beginning(self) -> tuple[State, Description]:
        return self._fixed["starts"], files.read_description(self._manifest, self._fixed)

    def attach(
        self, running: Chains, store: Store, starts: State, description: Description, rounds: list[Round]
    ) -> None:
        """Bring chains that are at their starts, and their store, to where the folder is."""
        self._running, self._store, self._rounds = running, store, rounds
        probe = {name: x[..., :_PROBED_CHAINS] for name, x in (running.first_draw | running.first_state).items()}
        if self.resumes:
            self._restore(probe, description)
            return
        fields, arrays = files.split_description(description)
        self._manifest |= {
            "description": fields,
            "dtypes": {name: x.dtype.name for name, x in running.first_draw.items()},
            "own_chains": [running.first_chain, running.first_chain + running.count],
            "round_number": 0,
            "round": rounds[0],
        }
        with self._explaining_errors():
            files.write_arrays(self.folder / files.FIXED, arrays | self._inputs | {"starts": starts, "probe": probe})
            files.write_manifest(self.folder, self._manifest)

    def _restore(self, probe: State, description: Description) -> None:
        # The first sweep shows what the data cannot: a change to the model's code, or to a prior written in it.
        if description.attrs["inference_library_version"] != __version__:
            warn("The checkpoint is from another release, so the further draws may differ from an unbroken run's.")
        elif not _agree(self._fixed["probe"], probe, 1e-7 if self._manifest["run"]["precision"] == "float64" else 1e-3):
            raise self._refuse("its first sweep gave other values, so the model's code or priors differ")
        saved_round, is_summed = Round(*self._manifest["round"]), isinstance(self._store, Sums)
        this = self._rounds[self.round_number] if self.round_number < len(self._rounds) else None
        if not this or (this.origin, this.thin) != saved_round[:2] or (is_summed and this != saved_round):
            raise self._refuse("its rounds were laid out for another `max_sweeps`")
        if not is_summed and (cut := files.whole_draws(self.folder, self._manifest)[1]):
            raise files.Damaged(cut, "is cut off")
        if self._manifest["state"]:
            saved = files.read_arrays(self.folder / self._manifest["state"])
            self._running.restore(self._manifest["sweeps"], saved["state"])
            if isinstance(self._store, Sums):
                self._store.begin(Round(*self._manifest["round"]))
                for number, array in enumerate(self._store.arrays()):
                    array[...] = saved["sums"][str(number)]

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = "Free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "Mend that"
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint in {self.folder}: {error.strerror or error}. It is intact up to sweep "
                f"{self._manifest['sweeps']}. {remedy}, and the same call resumes from there.",
            ) from error

    def record(self, number: int, steps: Iterator[Step]) -> Generator[Step, None, None]:
        """Store the steps of this round. However it ends, the last one that was stored is saved."""
        this = self._rounds[number]
        if not isinstance(self._store, Sums):
            size = sum(x.itemsize * len(x) for x in self._running.first_draw.values()) * self._running.count
            require_disk(self.folder, size * (this.stop - this.drawn_by(self._running.sweeps)))
        self._unsaved: Step | None = None
        self._due, pending = time.monotonic() + _SECONDS_BETWEEN_SAVES, Future[None]()
        pending.set_result(None)
        with ThreadPoolExecutor(1) as writer:
            try:
                for step in steps:
                    pending.result()
                    pending = writer.submit(self._add, number, step)
                    yield step
                pending.result()
            except KeyboardInterrupt as interrupt:
                interrupt.add_note(f"What was drawn is in {self.folder}. The same call resumes it.")
                raise
            finally:
                writer.submit(self._save, number).result()

    def _add(self, number: int, step: Step) -> None:
        with self._explaining_errors():
            self._store.add(step)
        self._unsaved = step._replace(draws={})
        if time.monotonic() >= self._due:
            self._save(number)

    def _save(self, number: int) -> None:
        """The manifest comes last: until it is replaced, the folder is as the last save left it."""
        if not (step := self._unsaved):
            return
        this, name = self._rounds[number], f"state-{step.sweeps}.npz"
        current = list(self.folder.glob(f"draws-{this.origin}-*.bin"))
        with self._explaining_errors():
            for path in current:
                files.sync(path)
            began = time.monotonic()
            groups = {"state": {variable: self._running.state(variable, step) for variable in step.tiles[0]}}
            if isinstance(self._store, Sums):
                groups["sums"] = {str(i): array for i, array in enumerate(self._store.arrays())}
            files.write_arrays(self.folder / name, groups)
            manifest = self._manifest | {"sweeps": step.sweeps, "state": name, "round_number": number, "round": this}
            files.write_manifest(self.folder, manifest)
        self._manifest, self._unsaved = manifest, None
        self._due = time.monotonic() + max(_SECONDS_BETWEEN_SAVES, (time.monotonic() - began) / _MOST_TIME_ON_STATES)
        for path in {*self.folder.glob("state-*"), *self.folder.glob("draws-*.bin")} - {*current, self.folder / name}:
            path.unlink()


def _agree(saved: State, given: State, tolerance: float) -> bool:
    def same(old: np.ndarray, new: np.ndarray) -> bool:
        if old.shape != new.shape or not old.dtype.kind == new.dtype.kind == "f":
            return np.array_equal(old, new)
        size = np.max(abs(old), initial=0, where=np.isfinite(old))
        return np.allclose(new, old, tolerance, tolerance * 1e-3 * size, equal_nan=True)

    return saved.keys() == given.keys() and all(same(saved[name], files.plain(x)) for name, x in given.items())
