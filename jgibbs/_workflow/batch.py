"""One model fitted to many data sets or priors, whose chains run side by side."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jgibbs._cache.folder import cached_compiling
from jgibbs._core.batching import own_data
from jgibbs._core.bookkeeping import NUMBER
from jgibbs._core.kernel import State
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan, plan_of
from jgibbs._core.run import select
from jgibbs._problems import SamplingWarning, warn, whole_number
from jgibbs._workflow import divergences, faults, hosts, memory
from jgibbs._workflow.batch_results import Collector
from jgibbs._workflow.chains import Chains, initial_states
from jgibbs._workflow.precision import require_float32
from jgibbs._workflow.progress import progress_bar
from jgibbs._workflow.results import Description, check_names
from jgibbs._workflow.settings import Round, Settings
from jgibbs._workflow.storage.stores import InMemory, slices
from jgibbs.dist._random import KeyLike, as_key, fold, split
from jgibbs.starts._blind import is_blind, widened
from jgibbs.starts._far_out import sent_far
from jgibbs.starts._pilot import survey
from jgibbs.starts._scouts import SNAPSHOTS, can_scout, near_count, scout_count
from jgibbs.starts._search import Starts
from jgibbs.starts._space import Space
from jgibbs.starts._survey import Survey
from jgibbs.starts._tuning import Tuned, nothing_learnt, tune

_SLAB_BYTES = 2**28  # cases run a slab at a time
_MOST_CHAINS_IN_SLAB = 2**16
_MOST_PROGRAMS = 20
_MOST_SCOUTS = 32  # for each case


def sample_batch(
    key: KeyLike,
    build: Callable[[Any], Model],
    cases: Iterable[Any] | Mapping[Any, Any],
    *,
    chains: int = 8,
    draws: int = 500,
    warmup: int | None = None,
    thin: int = 1,
    keep: str | Sequence[str] | None = None,
    max_rhat: float = 1.05,
    summary_only: bool = False,
    precision: str = "float64",
    progress: bool | None = None,
) -> Any:
    """Sample the model `build(case)` for each of many cases, such as data sets or priors.

    Cases whose data have the same shapes share one compiled program. Each starts from points dispersed by its own
    model's `init`, unless pilot chains show that those would miss a mode. One that cannot be built, meets NaN or does
    not converge is flagged, and spoils no other.
    Under `jax.distributed`, each process takes and returns its own share of the cases.

    Args:
        key: An int or a JAX key.
        build: A function from one case to a `Model`.
        cases: A list or array of them, or a dict whose keys label them.
        chains: For each case.
        draws: For each chain.
        warmup: As in `sample`.
        thin: As in `sample`.
        keep: As in `sample`.
        max_rhat: As in `sample`.
        summary_only: Keep only the table that `jgibbs.summary` returns. The variables may then differ in shape.
        precision: As in `sample`.
        progress: As in `sample`.

    Returns:
        As `sample`, with the dimension `case` after `chain` and `draw`. The group `verdicts` has `converged` and
        `problem`, in words, for each case. A case that failed has NaN for its draws.
    """
    if not callable(build):
        raise TypeError(f"`build` must be a function from one case to a Model; got {build!r:.80}.")
    if isinstance(cases, str) or not isinstance(cases, Iterable) or hasattr(cases, "columns"):
        raise TypeError(f"`cases` must be a list, an array or a dict; got {type(cases).__name__}.")
    labelled = list(cases.items() if isinstance(cases, Mapping) else enumerate(cases))
    own, chains = hosts.own_share("cases", len(labelled)), whole_number("chains", chains, 1)
    settings = Settings.checked(whole_number("draws", draws, 1), warmup, thin, max_rhat, 1, precision, summary_only)
    collector = Collector([label for label, _ in labelled], own, settings, chains)

    with jax.enable_x64(True), cached_compiling(), progress_bar(progress, len(own), "Building models", " cases") as bar:
        batch, groups = _Batch(as_key(key), settings, chains, collector), _build_all(build, labelled, own, collector)
        kept = {plan: select(keep, list(plan.variables)) for plan, _ in groups}
        for plan, models in groups if keep is None else ():
            kept[plan] = tuple(next(iter(models.values()))._usual_variables(kept[plan]))
        for plan, models in groups:
            batch.check(plan, kept[plan], next(iter(models.values())), len(own))
        bar.set_description("Sampling")
        for plan, models in groups:
            for done in batch.run(plan, kept[plan], models):
                bar.update(done)
    if failed := collector.failures():
        warn(
            f"{len(failed)} of {len(own)} cases failed or did not converge; the result's group `verdicts` says why. "
            f"The first is {failed[0]}"
        )
    return collector.result()


def _build_all(
    build: Any, labelled: list[Any], own: range, collector: Collector
) -> list[tuple[Plan, dict[int, Model]]]:
    """The models by their cases' positions, in groups that can share a program."""
    groups: dict[Any, dict[int, Model]] = {}
    for index in own:
        try:
            with warnings.catch_warnings(record=True) as doubts:
                warnings.simplefilter("always", SamplingWarning)
                model = build(labelled[index][1])
            plan, (leaves, tree) = plan_of(model), jax.tree.flatten(model.data)
            groups.setdefault((plan, tree, *((x.shape, x.dtype) for x in leaves)), {})[index] = model
            collector.remark(index, *(str(doubt.message) for doubt in doubts if doubt.category is SamplingWarning))
        except Exception as error:  # `build` is the user's, and may fail in any way
            collector.fail(index, f"{type(error).__name__}: {error}")
            if index == own[-1] and not groups:
                error.add_note("`build` must return a Model, and gave none for any case. This is the last one's error.")
                raise
    if len(groups) > _MOST_PROGRAMS:
        warn(
            f"The cases need {len(groups)} compiled programs, at some seconds each. Give their data the same shapes, "
            f"and define the model's functions once, outside `build`."
        )
    return [(kind[0], models) for kind, models in groups.items()]


@dataclass
class _Batch:
    key: Array
    settings: Settings
    chains: int
    collector: Collector

    def describe(self, plan: Plan, keep: tuple[str, ...], model: Model) -> Description:
        found = Description.of(model, plan, keep, self.key, Starts({}, "dispersed points"))
        return replace(found, attrs=found.attrs | self.settings.attrs(self.chains))

    def check(self, plan: Plan, keep: tuple[str, ...], model: Model, cases: int) -> None:
        check_names(model, plan, keep, reserved=["case"])
        self.collector.expect(self.describe(plan, keep, model))
        if self.settings.precision == "float32":
            require_float32(plan, model.data)
        kept = memory.bytes_of((plan.variables[name] for name in keep), self.settings.precision) + 8
        size = kept * self.chains * (self.settings.draws or 0) * (1 if self.settings.summary_only else cases)
        if size > memory.available():
            raise MemoryError(
                f"The draws need {memory.in_words(size)}, and this process may use "
                f"{memory.in_words(memory.available())}. Use `summary_only=True`, `keep`, or fewer `draws`."
            )

    def run(self, plan: Plan, keep: tuple[str, ...], models: dict[int, Model]) -> Iterator[int]:
        """It yields the number of cases in each slab that it finishes."""
        indices, first = np.array(list(models)), next(iter(models.values()))
        own = own_data([(model.data, None if plan.init else model.init) for model in models.values()])
        (series,), space = self.settings.rounds(), Space(first)
        per_chain = (
            series.stop * (memory.bytes_of(map(plan.variables.__getitem__, keep), "float64") + 8) + 64 * plan.size
        )
        per_case = self.chains * per_chain + _MOST_SCOUTS * SNAPSHOTS * 16 * plan.size
        per_case += 4 * (self.chains + _MOST_SCOUTS) * sum(x.nbytes for x in nothing_learnt(plan).values())
        most = max(min(_SLAB_BYTES // per_case, _MOST_CHAINS_IN_SLAB // self.chains), 1)
        size = math.ceil(len(indices) / math.ceil(len(indices) / most))
        for slab in slices(len(indices), size):
            # The last slab is filled up with its last case, so that it needs no program of its own.
            rows = np.minimum(np.arange(slab.start, slab.start + size), len(indices) - 1).repeat(self.chains)
            numbers = indices[rows] * self.chains + np.arange(len(rows)) % self.chains
            theirs = {name: x[rows] for name, x in own.items()}
            draws, problems, ends = self._run_slab(space, first, keep, series, numbers, theirs)
            for place, (index, problem) in enumerate(zip(indices[slab], problems, strict=False)):
                if problem:
                    self.collector.fail(index, problem)
                chains = slice(place * self.chains, (place + 1) * self.chains)
                own_ends = {name: x[chains] for name, x in ends.items()}
                self.collector.remark(index, *models[index]._doubts(own_ends))
                self.collector.remark(index, *divergences.doubts(own_ends, series.last_sweep - self.settings.warmup))
            self.collector.add({index: self.describe(plan, keep, models[index]) for index in indices[slab]}, draws)
            yield slab.stop - slab.start

    def _pilot(
        self, space: Space, model: Model, running: Chains, numbers: np.ndarray, own: State
    ) -> tuple[list[Survey], Tuned]:
        scatter_key, far_key, survey_key = split(fold(self.key, 2), 3)
        cases, count = numbers[:: self.chains] // self.chains, min(scout_count(space.plan), _MOST_SCOUTS)
        own = {name: x[:: self.chains].repeat(count, 0) for name, x in own.items()}
        numbers = (cases[:, None] * count + np.arange(count)).ravel()
        points, states, _ = space.try_scatter(scatter_key, numbers, own)
        if can_scout(model):
            states = sent_far(far_key, model, space, points, states, own, len(cases))
        own |= {NUMBER: numbers}
        tuned = tune(fold(self.key, 3), model, running.pilot, states, near_count(count), own, len(cases))
        if not can_scout(model):
            return [], tuned
        return survey(survey_key, model, tuned.applied_to(running.pilot), tuned.scouts, own, len(cases)), tuned

    def _move_starts(
        self, key: Array, model: Model, surveys: list[Survey], starts: State, numbers: np.ndarray, own: State
    ) -> None:
        """To the pilot chains, in place, for the cases whose dispersed points would not serve."""
        rows_of, to_widen = np.arange(len(numbers)).reshape(-1, self.chains), []
        for case, found in enumerate(surveys):
            if not found.is_plain:
                self.collector.remark_on_starts(numbers[rows_of[case, 0]] // self.chains, found)
            if not found.is_plain or (found.regions and is_blind(model)):
                moved = found.starts(key, self.chains)
                for name, x in starts.items():
                    x[rows_of[case]] = moved[name]
                to_widen += [case] * (is_blind(model) and len(found.regions) == 1)
        if to_widen:
            rows = rows_of[to_widen].ravel()
            chosen, theirs = ({name: x[rows] for name, x in arrays.items()} for arrays in (starts, own))
            for name, x in widened(model, [surveys[case] for case in to_widen], chosen, theirs).items():
                starts[name][rows] = x

    def _run_slab(
        self, space: Space, model: Model, keep: tuple[str, ...], series: Round, numbers: np.ndarray, own: State
    ) -> tuple[State, list[str], State]:
        """Draws with the axes (chain, draw, case, scalar), what went wrong with each case, and the last states."""
        plan, settings, (start_key, run_key) = space.plan, self.settings, split(self.key)
        _, starts, unstarted = space.try_scatter(start_key, numbers, own)
        states = initial_states(plan, starts | own, numbers)
        states |= {name: np.broadcast_to(x, (len(numbers), *x.shape)) for name, x in nothing_learnt(plan).items()}
        running = Chains(run_key, plan, model.data, states, keep, settings.warmup, settings.precision)
        if can_scout(model) or plan.has_gradient:
            surveys, tuned = self._pilot(space, model, running, numbers, own)
            states |= tuned.rows_for(np.arange(len(numbers)) // self.chains)
            self._move_starts(start_key, model, surveys, starts, numbers, own)
        running.start(states)
        model._verify(running.after_first_sweep())
        store = InMemory(running, {}, [series])
        store.begin(series)
        for step in running.run(series, store.room_for):
            store.add(step)
        codes = running.state(faults.FAULT).reshape(-1, self.chains)
        problems = [faults.describe_first(plan, own_codes) for own_codes in codes]
        for case in unstarted // self.chains:
            problems[case] = "`init` gives no start at which the log density is finite. Check the data for NaN."
        arrays = {name: store.draws(name) for name in running.first_draw}
        draws = {n: x.reshape(*x.shape[:2], *codes.shape).transpose(3, 0, 2, 1) for n, x in arrays.items()}
        return draws, problems, {v.name: running.state(v.name) for v in plan.state}
