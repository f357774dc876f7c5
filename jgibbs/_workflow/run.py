"""One run, from its starts to its verdict."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jgibbs._core.bookkeeping import Entry
from jgibbs._core.kernel import State
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan
from jgibbs._problems import warn
from jgibbs._workflow import divergences, effort, faults, hosts, initial, states, stopping
from jgibbs._workflow.chains import Chains, Step, initial_states
from jgibbs._workflow.convergence import Judgement, complaints
from jgibbs._workflow.memory import bytes_per_draw
from jgibbs._workflow.precision import warn_if_too_coarse
from jgibbs._workflow.replacing import of_all, replace_stranded
from jgibbs._workflow.results import Description, import_for_results
from jgibbs._workflow.settings import SMALL_MODEL, Settings
from jgibbs._workflow.storage.checkpoint import Checkpoint
from jgibbs._workflow.storage.lock import locked
from jgibbs._workflow.storage.stores import InFiles, InMemory, Store, Sums
from jgibbs.dist._random import fold, split
from jgibbs.starts._scouts import Sweeps
from jgibbs.starts._search import Starts
from jgibbs.starts._tuning import tuned_from


@dataclass
class Run:
    """Use it inside `jax.enable_x64(True)`."""

    key: Array
    model: Model
    plan: Plan
    settings: Settings
    keep: tuple[str, ...]
    chains: int  # over all processes
    superchains: int | None
    given: Starts | None
    bar: Any

    def __post_init__(self) -> None:
        self._own = hosts.own_share("chains", self.chains)
        kept = [self.plan.variables[name] for name in self.keep]
        self._bytes_per_draw = bytes_per_draw(kept, self.chains, self.settings.precision)
        is_small = self.plan.size <= SMALL_MODEL and not self.plan.has_gradient
        are_short = effort.are_short(self.chains, self.superchains)
        self._rounds = self.settings.rounds(self._bytes_per_draw, is_small, are_short)
        self._checkpoint: Checkpoint | None = None
        self._scarcest: tuple[float, str, int] | None = None

    def result(self, folder: Any) -> Any:
        with ExitStack() as stack:
            with hosts.together():
                if folder is not None:
                    self._open(stack.enter_context(locked(folder)))
                starts = self._start()
            self._replace_stranded()
            with hosts.together():
                self._prepare_store(starts)
            return self._report(*self._draw_until_judged())

    def _draw_until_judged(self) -> tuple[int, Judgement, bool]:
        """The last round's number, its judgement, and whether the run had stalled."""
        # A process that saved later than the others tells them which rounds have failed, and by how much.
        resumed = hosts.gather(np.array([self._checkpoint.round_number if self._checkpoint else 0])).max()
        distances, saved = np.full(len(self._rounds), np.nan), self._checkpoint.distances if self._checkpoint else {}
        distances[list(saved)] = list(saved.values())
        distances = np.fmax.reduce(hosts.gather(distances), 0)
        for number in range(resumed, len(self._rounds)):
            with hosts.together():
                self._draw(number, distances[:number])
            self.bar.set_description("Judging convergence")
            judgement = Judgement(self._store, self.chains, self.settings.max_rhat, self.superchains, self._description)
            distances[number] = judgement.distance
            sweeps, is_last = self._rounds[number].last_sweep, number == len(self._rounds) - 1
            may_settle = not is_last and stopping.tails_may_settle(judgement.heavy_tailed, number + 1, self.settings)
            if judgement.passed and not may_settle:
                self._scarcest = judgement.scarcest(self.settings.ess)
                if not self._scarcest:
                    break
            if not is_last and stopping.has_stalled(distances[: number + 1], sweeps, self.settings):
                return number, judgement, True
        return number, judgement, False

    def _open(self, folder: Path) -> None:
        self._checkpoint = saved = Checkpoint(folder, self._identity(), self.model, self.plan, self.given)
        if saved.is_inherited:
            self.plan = saved.plan
            self._rounds = self.settings.rounds_from(saved.round_number, saved.saved_round, self._bytes_per_draw)

    def _identity(self) -> dict[str, Any]:
        """What must be the same to resume. `draws` may change, unless running sums depend on it."""
        settings = self.settings
        return {
            "key": np.asarray(jax.random.key_data(self.key)).tolist(),
            "model": self.model.name,
            "draws": settings.draws if settings.summary_only or not settings.draws else "a given number",
            **{name: getattr(settings, name) for name in ("warmup", "thin", "precision", "summary_only")},
            "chains": self.chains,
            "superchains": self.superchains and int(self.superchains),
            "keep": list(self.keep),
            "processes": jax.process_count(),
        }

    def _beginning(self, key: Array, sweeps: Sweeps) -> tuple[State, State, Description]:
        """This process's starts, and what the pilot has learnt."""
        if self._checkpoint and self._checkpoint.resumes:
            starts, learnt, description = self._checkpoint.beginning(key)
            return starts, learnt or tuned_from(key, self.model, sweeps, starts).shared, description
        found = initial.complete(key, self.model, self.plan, self.given, self.superchains or self.chains, sweeps)
        starts = {name: x[np.asarray(self._own) * len(x) // self.chains] for name, x in found.values.items()}
        description = Description.of(self.model, self.plan, self.keep, self.key, found)
        attrs = self.settings.attrs(self.chains) | ({"superchains": int(self.superchains)} if self.superchains else {})
        return starts, found._learnt, replace(description, attrs=description.attrs | attrs)

    def _start(self) -> State:
        settings, (start_key, run_key) = self.settings, split(self.key)
        blank = initial_states(self.plan, {}, self._own)
        self.bar.set_description("Compiling")
        running = Chains(run_key, self.plan, self.model.data, blank, self.keep, settings.warmup, settings.precision)
        with ThreadPoolExecutor(1) as background:
            compiling = background.submit(running.compile)

            def pilot(*arguments: Any) -> State:
                if not compiling.done():  # there is nothing else to do
                    import_for_results()
                    self.model._prepare_to_verify()
                compiling.result()
                self.bar.set_description("Running pilot chains")
                return running.pilot(*arguments)

            starts, self._learnt, self._description = self._beginning(start_key, pilot)
            compiling.result()
        running.teach(self._learnt)
        running.start(blank | starts)
        swept = running.after_first_sweep()
        self.model._verify(swept)
        for doubt in self.model._doubts(swept):
            warn(doubt)
        self._running = running
        self.bar.set_description(f"Warming up {self.chains} chains")
        return starts

    def _replace_stranded(self) -> None:
        """The user's own starts are left alone, and so are chains that all processes are about to restore."""
        is_restored = bool(self._checkpoint and self._checkpoint.restores_chains)
        if self.given or hosts.gather(np.array([is_restored])).all():
            return
        done = replace_stranded(fold(self.key, 2), self.model, self._running, self.settings.warmup, self.chains)
        attrs = self._description.attrs
        if done and done not in attrs["starts"]:
            self._description = replace(self._description, attrs=attrs | {"starts": f"{attrs['starts']}; {done}"})

    def _prepare_store(self, starts: State) -> None:
        settings, saved, running, scales = self.settings, self._checkpoint, self._running, self._description.scales
        if settings.summary_only:
            self._store: Store = Sums(running, scales, self.chains)
        else:
            self._store = InFiles(running, scales, saved.folder) if saved else InMemory(running, scales, self._rounds)
        if saved:
            saved.attach(running, self._store, starts, self._learnt, self._description, self._rounds)

    def _draw(self, number: int, distances: np.ndarray) -> None:
        self.bar.set_description(f"Sampling {self.chains} chains")
        self.bar.total = self._rounds[number].last_sweep
        self._store.begin(self._rounds[number])
        if number and states.averaged_in(self.plan) and self._running.sweeps == self._rounds[number - 1].last_sweep:
            self._running.restore(self._running.sweeps, states.afresh(self._running.states()))
        steps: Any = self._steps(number)
        with closing(self._checkpoint.record(number, steps, distances) if self._checkpoint else steps) as stored:
            for step in stored:
                if not self._checkpoint:
                    self._store.add(step)

    def _steps(self, number: int) -> Iterator[Step]:
        for step in self._running.run(self._rounds[number], self._store.room_for):
            if fault := faults.describe_first(self.plan, self._running.state(faults.FAULT), self._own.start):
                raise FloatingPointError(fault)
            yield step
            self.bar.update(step.sweeps - self.bar.n)

    def _report(self, number: int, judgement: Judgement, is_stalled: bool) -> Any:
        settings, final, description = self.settings, self._rounds[number], self._description
        self.bar.close()
        if not judgement.passed:
            symptom = judgement.symptom(description.labels(), {v.name for v in self.plan.state})
            failed = complaints(judgement.verdicts, description.labels())
            warn(stopping.failure(failed, symptom, final.last_sweep, is_stalled, settings))
        elif judgement.heavy_tailed:
            warn(stopping.heavy_tails(judgement.heavy_tailed, description.labels()))
        if judgement.passed and self._scarcest:
            size, name, position = self._scarcest
            warn(stopping.too_few(size, description.labels()[name][position], final.last_sweep, settings))
        if judgement.passed and self.given and self.given.method == initial.BY_THE_USER and self.plan.log_density:
            ends = {v.name: self._of_all(v.name) for v in self.plan.start}
            initial.warn_of_missed_modes(fold(self.key, 2), self.model, self._running.pilot, ends)
        self._warn_of_rounding()
        is_partial = settings.summary_only or jax.process_count() > 1
        table = judgement.table(description.labels()) if is_partial else None
        draws: State = {} if settings.summary_only else {name: self._store.draws(name) for name in description.shapes}
        attrs = final.attrs | {"max_rhat": settings.max_rhat, "converged": int(judgement.passed)}  # NetCDF has no bool
        averages = {name: states.estimates(name, self._of_all) for name in states.averaged_in(self.plan)}
        return description.to_arviz(draws, self._own, table, attrs | self._divergences(), averages)

    def _of_all(self, name: str) -> np.ndarray:
        return of_all(self._running.state(name), self.chains)

    def _divergences(self) -> dict[str, int]:
        """The attribute that counts them, if the sweep can have any. It warns if they are common."""
        counts = {name: self._of_all(name) for name in divergences.counters_in(self.plan.variables)}
        for doubt in divergences.doubts(counts, self._running.sweeps - self.settings.warmup):
            warn(doubt)
        return {"divergences": int(sum(x.sum() for x in counts.values()))} if counts else {}

    def _warn_of_rounding(self) -> None:
        running = self._running
        for counter in self.plan.state:
            if (name := Entry.AT_BOUND.subject_of(counter.name)) and running.state(
                counter.name
            ).mean() > 1e-4 * running.sweeps:
                warn(
                    f"`{name}` has mass closer to a bound than floats can resolve, which its "
                    f"sampler misses. Use a prior with less mass there, or sample its log or log odds instead."
                )
        if self.settings.precision == "float32":
            warn_if_too_coarse(
                self.plan, self.model.data, {v.name: running.state(v.name)[:64] for v in self.plan.state}
            )
