"""Judging the cases of a batch, and gathering them into one result."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from jgibbs._core.bookkeeping import LOG_DENSITY
from jgibbs._core.kernel import State
from jgibbs._workflow.convergence import complaints
from jgibbs._workflow.results import Description, as_arviz, table_group
from jgibbs._workflow.settings import Settings
from jgibbs.diagnostics._draws import in_parallel
from jgibbs.diagnostics._summary import batch_columns, join_columns
from jgibbs.diagnostics._verdict import Batch, Verdict, batches_of
from jgibbs.starts._survey import Survey


class Collector:
    """Cases are known by their position among all `labels`. This process has those in `own`."""

    def __init__(self, labels: list[Any], own: range, settings: Settings, chains: int) -> None:
        is_plain = all(type(label) is type(labels[0]) and np.isscalar(label) for label in labels)
        self._labels = np.array(labels if is_plain else [str(label) for label in labels])
        self._own, self._settings, self._chains = own, settings, chains
        self._problems: dict[int, list[str]] = defaultdict(list)
        self._failed: set[int] = set()
        self._unconverged: set[int] = set()
        self._common: Description | None = None
        self._coords: dict[int, State] = {}
        self._draws: State = {}
        self._rows: list[dict[str, Any]] = []

    def remark(self, index: int, *doubts: str) -> None:
        self._problems[index] += doubts

    def remark_on_starts(self, index: int, found: Survey) -> None:
        """For a case that starts from pilot chains. A slab may hold it more than once."""
        doubts = found.doubts(self._chains)
        if (said := f"Started from pilot chains, because {found.findings()}.") not in self._problems[index]:
            self.remark(index, said, *doubts)
        if doubts:
            self._unconverged.add(index)

    def fail(self, index: int, problem: str) -> None:
        self._failed.add(index)
        self.remark(index, problem)

    def failures(self) -> list[str]:
        return [f"{self._labels[i]}: {' '.join(self._problems[i])}" for i in sorted(self._failed | self._unconverged)]

    def expect(self, description: Description) -> None:
        self._common = self._common or description
        if description.shapes != self._common.shapes and not self._settings.summary_only:
            raise ValueError(
                f"The cases' variables differ in shape, {self._common.shapes} against {description.shapes}, so their "
                f"draws make no one array. Use `keep` to leave those out, or `summary_only=True`."
            )

    def add(self, descriptions: dict[int, Description], draws: State) -> None:
        """`draws` have the axes (chain, draw, case, scalar), and may have further cases at the end."""
        good = [position for position, index in enumerate(descriptions) if index not in self._failed]
        if not good:
            return
        indices, first = np.array(list(descriptions))[good], next(iter(descriptions.values()))
        labels = [descriptions[index].labels() for index in indices]
        verdicts: dict[str, list[Verdict]] = {}
        for name, scale in first.scales.items():
            x = draws[name][:, :, good]
            flat_labels = [label for own in labels for label in own[name]]
            parts = list(
                batches_of(
                    name,
                    flat_labels,
                    x.reshape(*x.shape[:2], -1),
                    scale,
                    name in first.states,
                    any(name in own.undefined for own in descriptions.values()),
                )
            )
            judged = in_parallel(self._judge, parts)
            verdicts[name] = [verdict for own, _ in judged for verdict in own]
            if self._settings.summary_only and name != LOG_DENSITY:
                self._rows.append({**join_columns([row for _, row in judged]), "case": indices.repeat(x.shape[-1])})
            elif not self._settings.summary_only:
                self._room(name, x)[:, :, indices - self._own.start] = x
        for position, (index, own) in enumerate(zip(indices, labels, strict=True)):
            self._coords[index] = descriptions[index].coords
            mine = {name: verdicts[name][position * len(own[name]) : (position + 1) * len(own[name])] for name in own}
            if problem := complaints(mine, own):
                self._unconverged.add(index)
                self.remark(index, f"Not converged: {problem}.")

    def _judge(self, batch: Batch) -> tuple[list[Verdict], Any]:
        batch = batch.gathered()
        verdicts = batch.judge(self._settings.max_rhat, None)
        wanted = self._settings.summary_only and batch.name != LOG_DENSITY
        return verdicts, batch_columns(batch, verdicts, None) if wanted else None

    def _room(self, name: str, like: np.ndarray) -> np.ndarray:
        """Floats, so that NaN can mark a failure."""
        if name not in self._draws:
            shape = (*like.shape[:2], len(self._own), like.shape[-1])
            self._draws[name] = np.full(shape, np.nan, self._settings.precision)
        return self._draws[name]

    def result(self) -> Any:
        import xarray as xr

        if not (self._common and self._coords):
            raise FloatingPointError(f"Every case failed. The first is {self.failures()[0]}")
        cases, (series,) = self._labels[self._own.start : self._own.stop], self._settings.rounds()
        converged = [index not in self._failed and index not in self._unconverged for index in self._own]
        problems = [" ".join(self._problems[index]) for index in self._own]
        verdicts = xr.Dataset({"converged": ("case", converged), "problem": ("case", problems)}, {"case": cases})
        groups = self._summary_group() if self._settings.summary_only else self._draw_groups(self._common, cases)
        attrs = self._common.attrs | series.attrs | {"cases": len(self._labels), "converged": int(all(converged))}
        return as_arviz(groups | {"verdicts": verdicts}, attrs)

    def _summary_group(self) -> dict[str, Any]:
        rows = join_columns(self._rows).sort_values("case", kind="stable")
        return {"summary": table_group(rows.assign(case=self._labels[rows["case"]]))}

    def _draw_groups(self, common: Description, cases: np.ndarray) -> dict[str, Any]:
        """A dimension whose labels differ between cases is numbered, and `<dimension>_label` has each case's."""
        found = [self._coords.get(index, common.coords) for index in self._own]
        differing = {dim for dim, x in common.coords.items() if not all(np.array_equal(x, own[dim]) for own in found)}
        coords = {dim: labels for dim, labels in common.coords.items() if dim not in differing} | {"case": cases}
        groups = replace(common, coords=coords).draw_groups(self._draws, ("chain", "draw", "case"))
        for dim in differing & set(groups["posterior"].dims):
            groups["posterior"].coords[f"{dim}_label"] = ("case", dim), np.array([own[dim] for own in found])
        return groups
