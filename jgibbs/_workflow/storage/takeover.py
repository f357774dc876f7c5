"""Today's state from another release's, and the evidence that both are of one posterior."""

import math
import re
from difflib import SequenceMatcher
from functools import partial
from itertools import islice, product
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jgibbs import starts
from jgibbs._core.batching import map_tiles, tile_size
from jgibbs._core.bookkeeping import LOG_DENSITY, Entry, is_reserved
from jgibbs._core.kernel import State
from jgibbs._core.layout import shapes_of, variables_of
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan, plan_of
from jgibbs._core.reads import reads
from jgibbs._workflow import faults
from jgibbs._workflow.chains import Chains, initial_states
from jgibbs._workflow.settings import Round
from jgibbs._workflow.storage import folder as files
from jgibbs._workflow.storage.inherited import AnotherRun
from jgibbs.dist._random import fold

_FEWEST_POINTS, _MOST_POINTS = 4, 256  # at which the densities are compared
_MOST_RENAMINGS = 256
_SCRATCH = re.compile("_.* ")  # how 0.1.0 named values that lasted only within a sweep, which no density reads
_SWEEPS_TO_TUNE, _SWEEPS_TO_FORGET = 100, 500
_TOLERANCES = {"float64": (1e-5, 1e-8), "float32": (2e-2, 1e-4)}  # of a log density: absolute, relative


class Takeover:
    """It raises `AnotherRun` if the posterior is seen to differ. Arrays have the chains on their first axis.

    `offset` brings today's log density to the stored one's level. It is None if the two cannot be compared.
    """

    def __init__(self, folder: Path, manifest: dict[str, Any], fixed: dict[str, Any], model: Model, plan: Plan) -> None:
        self._manifest, self._model, self._plan = manifest, model, plan
        self._state = files.read_arrays(folder / manifest["state"])["state"] if manifest["state"] else fixed["starts"]
        self._stored = files.last_draws(folder, manifest) | self._state
        self._points, self._new_names = self._points_with_density(fixed["probe"]), dict[str, str]()
        self.offset: float | None = None
        self._require_same_sizes()
        if plan.forward and not self._state.keys().isdisjoint(plan.forward.names):
            # The stored density counts variables that are now drawn forward. It can be compared, but not continued.
            Takeover(folder, manifest, fixed, model, plan_of(model, whole_sweep=True))
            return
        if plan.log_density and LOG_DENSITY in self._points:
            self._compare_densities()
        if self.offset is None:
            self._compare_data(fixed.get("data", {}))

    def _points_with_density(self, probe: State) -> State:
        """The last states, if their log density was stored, or else those after the first sweep."""
        first = {name: np.moveaxis(x, -1, 0) for name, x in probe.items()}
        if LOG_DENSITY in first:
            first[LOG_DENSITY] = first[LOG_DENSITY] + self._manifest.get("lp_offset", 0.0)
        if LOG_DENSITY not in self._stored:
            return first
        last = {name: x[:_MOST_POINTS] for name, x in self._stored.items()}
        if len(last[LOG_DENSITY]) >= _FEWEST_POINTS:
            return last
        return {name: np.concatenate([x, first[name].reshape(x.shape)]) for name, x in last.items()}

    def _require_same_sizes(self) -> None:
        for name, shape in self._manifest["description"]["shapes"].items():
            if name in self._plan.variables and math.prod(today := self._plan.variables[name].shape) != math.prod(
                shape
            ):
                raise AnotherRun(f"its `{name}` has shape {tuple(shape)}, not {today}")

    def _fits(self, name: str, values: np.ndarray) -> bool:
        variable = self._plan.variables[name]
        is_of_kind = variable.dtype.kind == "f" or np.array_equal(values, np.round(values))
        return values[0].size == math.prod(variable.shape) and is_of_kind

    def _recognised(self, stored: State, new_names: dict[str, str]) -> State:
        """The variables of today's state that are among the stored ones."""
        stored = stored | {new: stored[old] for old, new in new_names.items() if old in stored}
        return {
            v.name: stored[v.name].reshape(len(stored[v.name]), *v.shape).astype(v.dtype)
            for v in self._plan.state
            if v.name in stored and self._fits(v.name, stored[v.name])
        }

    def _read_by(self, function: Any) -> set[str]:
        return reads(function, self._plan.state, self._model.data) if function else set()

    def _evaluate(self, function: Any, new_names: dict[str, str]) -> Any:
        blank = initial_states(
            self._plan, self._recognised(self._points, new_names), range(len(self._points[LOG_DENSITY]))
        )
        rows = {v.name: blank[v.name] for v in self._plan.state}
        return map_tiles(partial(_at_each, function, self._model.data), rows, tile_size(self._plan, 64))

    def _compare_densities(self) -> None:
        found = self._recognised(self._points, {})
        missing = sorted(self._read_by(self._plan.log_density) - set(found))
        spare = [name for name in self._points if name not in found and not is_reserved(name)]
        renamings = self._renamings(spare, missing)
        for new_names in renamings:
            self.offset = self._constant_gap(self._evaluate(self._plan.log_density, new_names))
            if self.offset is not None:
                self._new_names = new_names
                return
        # Only a density of other latent variables, or on another scale, may differ by more than a constant.
        gone = {name for name in spare if name in self._state and not _SCRATCH.match(name)}
        gone -= {v.name for v in self._plan.derived}
        changed = {*missing, *gone}
        is_renamed = any(gone <= set(new_names) and self._explains_draws(new_names) for new_names in renamings)
        if not changed or is_renamed or not all(map(self._is_the_samplers, changed)):
            raise AnotherRun("its data or priors differ, for the model gives its draws another log density")

    def _renamings(self, spare: list[str], missing: list[str]) -> list[dict[str, str]]:
        """Ways to find each missing variable under an old name, the most alike first."""
        choices = []
        for new in missing:
            likeness = {old: SequenceMatcher(None, old, new).ratio() for old in spare}
            fitting = [old for old in spare if self._fits(new, self._points[old])]
            choices.append(sorted(fitting, key=likeness.__getitem__, reverse=True))
        tried = islice(product(*choices), _MOST_RENAMINGS)
        return [dict(zip(olds, missing, strict=True)) for olds in tried if len(set(olds)) == len(olds)]

    def _is_the_samplers(self, name: str) -> bool:
        """A private variable, imputed data, or one that has only moved between the state and the derived ones."""
        is_imputed = any(name.startswith(f"{observed}_") for observed in self._model.observed)
        has_moved = name in self._plan.variables and (name in self._points or f"_{name}" in self._points)
        return name.startswith("_") or is_imputed or has_moved

    def _constant_gap(self, today: np.ndarray) -> float | None:
        stored = self._points[LOG_DENSITY].ravel().astype(float)
        stored, today = stored[np.isfinite(stored)], today[np.isfinite(stored)]
        if not len(stored) or not np.isfinite(today).all():
            return None
        absolute, relative = _TOLERANCES[self._manifest["run"]["precision"]]
        size = np.maximum(abs(stored), abs(today))
        gap = (stored - today)[size.argmin()]
        return float(gap) if np.all(abs(stored - today - gap) <= absolute + relative * size) else None

    def _explains_draws(self, new_names: dict[str, str]) -> bool:
        """Whether the variables, so renamed, give the derived quantities that were stored."""
        if self._plan.forward or not new_names or not set(new_names.values()) <= self._read_by(self._plan.derive):
            return False
        derived = self._evaluate(self._plan.derive, new_names)
        stored = {name: self._points[name].ravel() for name in derived if name in self._points}
        return len(stored) == len(derived) and files.agree(stored, {n: x.ravel() for n, x in derived.items()}, 1e-4)

    def _compare_data(self, stored: State) -> None:
        """With no density to go by. Data that are laid out as they were still mean the same."""
        leaves, tree = jax.tree.flatten(self._model.data)
        given = {str(i): leaf for i, leaf in enumerate(leaves)}
        if density := self._plan.log_density:
            if {name: x.shape for name, x in stored.items()} != {name: np.shape(x) for name, x in given.items()}:
                return

            def of_data(own: State, state: State) -> Any:
                return density(state, jax.tree.unflatten(tree, [own[name] for name in sorted(own, key=int)]))

            used = reads(of_data, variables_of(given), shapes_of(self._plan.state))
            stored, given = ({name: arrays[name] for name in used} for arrays in (stored, given))
        if not files.agree(stored, given, 1e-10):
            raise AnotherRun("its data or priors differ")

    def starts(self, key: Array) -> State:
        """Tuning and scratch values are left behind, since even one of the same name may mean something else."""
        needed = {v.name for v in self._plan.start}
        meaningful = needed | self._read_by(self._plan.log_density)
        found = self._recognised(self._stored, self._new_names)
        found = {name: x for name, x in found.items() if name in meaningful or not name.startswith("_")}
        self._is_whole = needed <= set(found)
        if self._is_whole:
            return found
        # Stored values beside fresh ones might be impossible together.
        first, stop = self._manifest["own_chains"]
        return starts.draw(fold(key, first), self._model, stop - first).values

    def settled(self, running: Chains, begun: State) -> State:
        """The states after a further warm-up, which draws what was not stored, and has noise of its own."""
        run, series = self._manifest["run"], Round(*self._manifest["round"])
        sweeps = max(run["warmup"], _SWEEPS_TO_TUNE)
        if not self._is_whole:
            sweeps = max(sweeps, _SWEEPS_TO_FORGET, series.origin + series.first * series.thin)
        own = np.arange(*self._manifest["own_chains"])
        running.restore(
            0, initial_states(self._plan, begun, own + run["chains"] * (1 + self._manifest.get("takeovers", 0)))
        )
        for _ in running.run(Round(sweeps - 1, 1, 0, 1)):
            if fault := faults.describe_first(self._plan, running.state(faults.FAULT), running.first_chain):
                raise FloatingPointError(fault)
        found = {v.name: running.state(v.name) for v in self._plan.state if not Entry.AT_BOUND.subject_of(v.name)}
        counts = {name: x for name, x in self._recognised(self._state, {}).items() if Entry.AT_BOUND.subject_of(name)}
        return initial_states(self._plan, found | counts, own)

    def ended(self) -> list[str]:
        """The stored variables whose series today's model cannot continue."""
        names = self._manifest["description"]["shapes"]
        return [n for n in names if (self.offset is None if n == LOG_DENSITY else n not in self._plan.variables)]


@partial(jax.jit, static_argnums=0)
def _at_each(function: Any, data: Any, states: State) -> Any:
    return jax.vmap(function, (0, None))(states, data)
