"""Saving a run as it goes, and taking it up again."""

import errno
import time
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jgibbs._core.bookkeeping import LOG_DENSITY
from jgibbs._core.kernel import State
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan
from jgibbs._problems import warn
from jgibbs._version import __version__
from jgibbs._workflow.chains import Chains, Step
from jgibbs._workflow.memory import require_disk
from jgibbs._workflow.results import Description
from jgibbs._workflow.settings import Round
from jgibbs._workflow.storage import folder as files
from jgibbs._workflow.storage.inherited import AnotherRun, Inherited, require_same_init, require_same_observations
from jgibbs._workflow.storage.lock import own_folder
from jgibbs._workflow.storage.stores import Store, Sums
from jgibbs._workflow.storage.takeover import Takeover
from jgibbs.starts._search import Starts

_SECONDS_BETWEEN_SAVES = 0.5
_MOST_TIME_ON_STATES = 0.03  # of the run: large states are saved less often
_PROBED_CHAINS = 4


def inherited_from(checkpoint: Any) -> Inherited | None:
    """None, unless another release began the run in this folder."""
    if checkpoint is None:
        return None
    # A fault is reported later, when the folder is locked and all processes can hear of it.
    with suppress(OSError, ValueError):
        manifest = files.read_manifest(own_folder(checkpoint))
        return Inherited(manifest) if _is_inherited(manifest) else None
    return None


def _release(manifest: dict[str, Any]) -> str:
    """The one that saved last."""
    return manifest.get("release") or manifest["description"]["attrs"]["inference_library_version"]


def _is_inherited(manifest: dict[str, Any]) -> bool:
    return "takeovers" in manifest or _release(manifest) != __version__


class Checkpoint:
    """`run` holds the settings that must be the same to resume. Files are written on a thread of their own.

    Run the chains by its `plan`, which has no log density if the stored series of that cannot be continued.
    """

    def __init__(self, folder: Path, run: dict[str, Any], model: Model, plan: Plan, init: Starts | None) -> None:
        self.folder, self.plan = folder, plan
        self._inputs = {
            "data": {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(model.data))},
            "observed": dict(model.observed),
            "coords": dict(model.coords),
            "init": init.values if init else {},
        }
        self.resumes = (folder / files.MANIFEST).exists()
        self._manifest: dict[str, Any] = {
            "jgibbs_checkpoint_version": files.CHECKPOINT_VERSION,
            "run": run,
            "sweeps": 0,
            "state": None,
        }
        self._takeover: Takeover | None = None
        self._news: dict[str, Any] = {}  # for the manifest, from the next save on
        self._new_fixed: dict[str, Any] = {}
        if self.resumes:
            self._manifest = files.read_manifest(folder)
            try:
                self._open(run, model, init)
            except AnotherRun as difference:
                raise self._refuse(str(difference)) from None

    def _refuse(self, difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self.folder} is of another run, and has been left as it is: {difference}. Repeat the "
            f"call that made it, or give `checkpoint` a new folder."
        )

    def _open(self, run: dict[str, Any], model: Model, init: Starts | None) -> None:
        manifest, original = self._manifest, files.read_arrays(self.folder / files.FIXED)
        self._description = files.read_description(manifest, original)
        self._fixed = files.read_arrays(self.folder / manifest["fixed"]) if "fixed" in manifest else original
        expected = manifest["run"]
        if self.is_inherited:
            expected = expected | {"keep": Inherited(manifest).keep(None, self.plan)}
        for name, value in run.items():
            if (saved := expected.get(name)) != value:
                raise AnotherRun(f"its `{name}` is {saved!r:.200}, not {value!r:.200}")
        if not manifest["run"]["summary_only"] and (cut := files.whole_draws(self.folder, manifest)[1]):
            raise files.Damaged(cut, "is cut off")
        if _release(manifest) == __version__:
            for group, arrays in self._inputs.items():
                # Statistics of the same data may be rounded differently on another machine.
                if not files.agree(self._fixed.get(group, {}), arrays, 1e-10 * (group == "data")):
                    raise AnotherRun({"init": "its `init` differs"}.get(group, "its data or priors differ"))
        else:
            require_same_init(self._fixed.get("init", {}), self._description, init)
            require_same_observations(self._description, model)
            self._take_over(model)
        if self.is_inherited and LOG_DENSITY not in self._live_shapes():
            self.plan = replace(self.plan, log_density=None)

    def _take_over(self, model: Model) -> None:
        manifest, number = self._manifest, self._manifest.get("takeovers", 0) + 1
        self._takeover = takeover = Takeover(self.folder, manifest, self._fixed, model, self.plan)
        self._news = {
            "jgibbs_checkpoint_version": files.CHECKPOINT_VERSION,
            "release": __version__,
            "takeovers": number,
            "fixed": f"fixed-{number}.npz",
            "lp_offset": takeover.offset or 0.0,
            "ended": dict.fromkeys(takeover.ended(), manifest["sweeps"]) | manifest.get("ended", {}),
        }

    def _live_shapes(self) -> dict[str, tuple[int, ...]]:
        ended = (self._manifest | self._news).get("ended", {})
        return {name: shape for name, shape in self._description.shapes.items() if name not in ended}

    @property
    def is_inherited(self) -> bool:
        """Whether another release began the run."""
        return self.resumes and _is_inherited(self._manifest)

    @property
    def round_number(self) -> int:
        return self._manifest["round_number"] if self.resumes else 0

    @property
    def restores_chains(self) -> bool:
        return self.is_inherited or bool(self._manifest["state"])

    @property
    def distances(self) -> dict[int, float]:
        """How far from passing the earlier rounds were, as far as that was saved."""
        return {int(number): distance for number, distance in self._manifest.get("distances", {}).items()}

    @property
    def saved_round(self) -> Round:
        return Round(*self._manifest["round"])

    def beginning(self, key: Array) -> tuple[State, State, Description]:
        """The starts, and what the pilot had learnt, unless that was in another release."""
        shapes, scales = self._live_shapes(), self._description.scales
        # Files of draws are numbered by their places among the scales.
        scales = {name: scales[name] for name in shapes} if self._manifest["run"]["summary_only"] else scales
        starts = self._takeover.starts(key) if self._takeover else self._fixed["starts"]
        learnt = {} if self._takeover else self._fixed.get("learnt", {})
        return starts, learnt, replace(self._description, shapes=shapes, scales=scales)

    def attach(
        self, running: Chains, store: Store, starts: State, learnt: State, description: Description, rounds: list[Round]
    ) -> None:
        """Bring chains that are at their starts, and their store, to where the folder is."""
        self._running, self._store, self._rounds = running, store, rounds
        probe = {name: x[..., :_PROBED_CHAINS] for name, x in (running.first_draw | running.first_state).items()}
        begun = {"starts": starts, "learnt": learnt, "probe": probe}
        if self.resumes:
            self._restore(begun)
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
            files.write_arrays(self.folder / files.FIXED, arrays | self._inputs | begun)
            files.write_manifest(self.folder, self._manifest)

    def _restore(self, begun: dict[str, State]) -> None:
        manifest, running, is_summed = self._manifest, self._running, isinstance(self._store, Sums)
        # The first sweep shows what the data cannot: a change to the model's code, or to a prior written in it.
        tolerance = 1e-7 if manifest["run"]["precision"] == "float64" else 1e-3
        if not self._takeover and not files.agree(self._fixed["probe"], begun["probe"], tolerance):
            raise self._refuse("its first sweep gave other values, so the model's code or priors differ")
        this = self._rounds[self.round_number] if self.round_number < len(self._rounds) else None
        if not this or (this.origin, this.thin) != self.saved_round[:2] or (is_summed and this != self.saved_round):
            raise self._refuse("its rounds were laid out for another `max_sweeps`")
        # The store reads its files in these types, which another release may have chosen.
        running.first_draw = {name: x.astype(manifest["dtypes"][name]) for name, x in running.first_draw.items()}
        saved = files.read_arrays(self.folder / manifest["state"]) if manifest["state"] else {}
        if "sums" in saved:
            self._restore_sums(saved["sums"])
        if self._takeover:
            self._warn_of_takeover()
            running.restore(manifest["sweeps"], self._takeover.settled(running, begun["starts"]))
            self._new_fixed = self._inputs | begun
        elif saved:
            running.restore(manifest["sweeps"], saved["state"])

    def _restore_sums(self, saved: State) -> None:
        """They come in sets, each with an array for each variable."""
        store = cast(Sums, self._store)
        store.begin(self.saved_round)
        names = [name for name in self._description.shapes if name not in self._manifest.get("ended", {})]
        live = self._live_shapes()
        arrays = [saved[str(i)] for i in range(len(saved)) if names[i % len(names)] in live]
        if [x.shape for x in arrays] != [x.shape for x in store.arrays()]:
            raise self._refuse(f"its running sums can be continued only by jgibbs {_release(self._manifest)}")
        for room, array in zip(store.arrays(), arrays, strict=True):
            room[...] = array

    def _warn_of_takeover(self) -> None:
        message = (
            f"The checkpoint is from another release, {_release(self._manifest)}. Its draws are kept, and after a "
            f"further warm-up the chains go on, with draws that differ from an unbroken run's."
        )
        if self.plan.log_density is None:
            message += " No log density shows whether the priors are still the same, so make sure of that."
        if ended := ["lp" if name == LOG_DENSITY else name for name in self._news["ended"]]:
            message += f" The model no longer gives {ended} as it did: jgibbs.load_checkpoint has their draws so far."
        warn(message)

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = "Free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "Mend that"
            if isinstance(error, PermissionError):
                remedy = "Check the folder's permissions, or close the program that has one of its files open"
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint in {self.folder}: {error.strerror or error}. It is intact up to sweep "
                f"{self._manifest['sweeps']}. {remedy}, and the same call resumes from there.",
            ) from error

    def record(self, number: int, steps: Iterator[Step], distances: np.ndarray) -> Generator[Step, None, None]:
        """Store the steps of this round. However it ends, the last one that was stored is saved."""
        this = self._rounds[number]
        self._news["distances"] = {str(i): float(x) for i, x in enumerate(distances) if np.isfinite(x)}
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
        draws = {name: x.astype(self._manifest["dtypes"][name], copy=False) for name, x in step.draws.items()}
        if offset := (self._manifest | self._news).get("lp_offset"):
            draws[LOG_DENSITY] = draws[LOG_DENSITY] + offset
        with self._explaining_errors():
            self._store.add(step._replace(draws=draws))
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
            if self._new_fixed:
                files.write_arrays(self.folder / self._news["fixed"], self._new_fixed)
            manifest = self._manifest | self._news
            manifest |= {"sweeps": step.sweeps, "state": name, "round_number": number, "round": this}
            files.write_manifest(self.folder, manifest)
        self._manifest, self._unsaved, self._new_fixed = manifest, None, {}
        self._due = time.monotonic() + max(_SECONDS_BETWEEN_SAVES, (time.monotonic() - began) / _MOST_TIME_ON_STATES)
        for path in {*self.folder.glob("state-*"), *self.folder.glob("draws-*.bin")} - {*current, self.folder / name}:
            with suppress(PermissionError):  # on Windows, while a result maps it; a later save tries again
                path.unlink()
