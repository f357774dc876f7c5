"""The pilot run: where a model's chains settle, and which of those regions have any mass.

A short run shows whether all scouts settle together, as they mostly do. If several regions may matter, they share out
the scouts for a longer run, and are weighed again.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._core.model import Model
from jgibbs.dist._random import fold, split
from jgibbs.starts._blind import is_blind
from jgibbs.starts._far_out import sent_far
from jgibbs.starts._hybrids import hybrids
from jgibbs.starts._regions import SLIGHT_SHARE, Region, regions_of, shares, that_matter, without_tails
from jgibbs.starts._scouts import Sweeps, Tracks, can_scout, near_count, scout_count, wanted_of, weighing_space
from jgibbs.starts._space import Space, host_generator
from jgibbs.starts._survey import Survey
from jgibbs.starts._tuning import tune

# The sweeps before the first snapshot, and between snapshots.
_SHORT_RUN, _SETTLING_RUN, _LONG_RUN, _PATIENT_RUN = (32, 2), (100, 2), (64, 8), (400, 4)
_TUNED_RUN = (0, 2)  # for scouts that have come from tuning a gradient kernel
_NUDGED_SNAPSHOTS = 4


def explore(key: Array, model: Model, sweeps: Sweeps, near: State | None = None) -> Survey:
    """The near scouts start from dispersed points, or from an even choice of the states in `near`."""
    if not can_scout(model):
        return Survey.empty()
    space, (scatter_key, far_key, survey_key) = Space(model), split(key, 3)
    count = scout_count(space.plan)
    points, states, impossible = space.try_scatter(scatter_key, np.arange(count), {})
    if len(impossible) == count and not near and is_blind(model):
        space.refuse(states, impossible)
    scouts = sent_far(far_key, model, space, points, states, own={}, cases=1)
    if near:
        for name, x in scouts.items():
            x[: near_count(count)] = near[name][np.arange(near_count(count)) * len(near[name]) // near_count(count)]
    tuned = tune(fold(key, 3), model, sweeps, scouts, near_count(count), {})
    surveyed = partial(survey, survey_key, model, tuned.applied_to(sweeps), tuned.scouts, {})
    (found,) = surveyed(first_run=_TUNED_RUN if tuned.learnt else _SHORT_RUN)
    if found.finders == 1:  # most of the others may only have been slow
        (found,) = surveyed(first_run=_PATIENT_RUN)
    return replace(found, learnt=tuned.shared)


def survey(
    key: Array,
    model: Model,
    sweeps: Sweeps,
    scouts: State,
    own: State,
    cases: int = 1,
    first_run: tuple[int, int] = _SHORT_RUN,
) -> list[Survey]:
    """One for each case, whose scouts are consecutive rows. `own` has the rows' data, where those differ."""
    space, count = weighing_space(model), len(next(iter(scouts.values()))) // cases
    names = tuple(dict.fromkeys([*scouts, *wanted_of(space)]))
    seed = int(host_generator(key, purpose=4).integers(2**63))
    every = [_Case(space, {name: x[case * count] for name, x in own.items()}, count, seed) for case in range(cases)]

    def follow(number: int, chosen: Any, starts: State, schedule: tuple[int, int]) -> list[Tracks]:
        rows = np.arange(cases * count).reshape(cases, count)[chosen].ravel()
        theirs = {name: x[rows] for name, x in own.items()}
        tracks = Tracks.through(sweeps(fold(key, number), starts | theirs, names, *schedule), space, theirs)
        return [tracks.some(slice(first, first + count)) for first in range(0, len(rows), count)]

    def joined(ends: list[State]) -> State:
        return {name: np.concatenate([end[name] for end in ends]) for name in scouts}

    with np.errstate(all="ignore"):
        for case, tracks in zip(every, follow(0, slice(None), scouts, first_run), strict=True):
            case.look_first(tracks)
        # From a blind guess, scouts that are still apart have most likely not arrived yet.
        if restless := [index for index, case in enumerate(every) if is_blind(model) and not case.is_settled]:
            ends = [every[index].last_states() for index in restless]
            for index, tracks in zip(restless, follow(2, restless, joined(ends), _SETTLING_RUN), strict=True):
                every[index].look_first(tracks)
        if doubtful := [index for index, case in enumerate(every) if case.is_in_doubt]:
            ends = [every[index].further_starts() for index in doubtful]
            for index, tracks in zip(doubtful, follow(1, doubtful, joined(ends), _LONG_RUN), strict=True):
                every[index].look_again(tracks)
    return [case.result() for case in every]


@dataclass
class _Case:
    """One posterior's survey, as it goes on."""

    space: Space
    own: State
    count: int  # of scouts; any further tracks are hybrids
    seed: int

    def _own_rows(self, count: int) -> State:
        return {name: np.broadcast_to(x, (count, *np.shape(x))) for name, x in self.own.items()}

    def _evaluate(self, points: np.ndarray, labels: np.ndarray) -> tuple[State, np.ndarray]:
        """`labels` has a row for each point, or one for all, with the discrete variables side by side."""
        rest, labels = self._own_rows(len(points)), np.broadcast_to(labels, (len(points), labels.shape[-1]))
        for variable in (v for v in self.space.plan.start if not v.is_continuous):
            own, labels = np.split(labels, [math.prod(variable.shape)], 1)
            rest[variable.name] = own.reshape(len(points), *variable.shape).astype(variable.dtype)
        return self.space.evaluate(points, rest)

    def _log_density(self, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
        states, heights = self._evaluate(points, labels)
        if not any(block.is_constrained for block in self.space.plan.kernel.blocks):
            return heights
        # A point that had to be put in order was not possible.
        return np.where(np.isclose(self.space.locate(states), points, 1e-9, 1e-9).all(1), heights, -np.inf)

    def _tracks_through(self, states: State) -> Tracks:
        return Tracks.through(states, self.space, self._own_rows(len(next(iter(states.values())))))

    def _regions(self, tracks: Tracks) -> list[Region]:
        regions = regions_of(tracks, tracks.is_readable)
        return regions_of(tracks, tracks.is_readable & self._is_resolved(tracks)) if len(regions) > 1 else regions

    def _is_resolved(self, tracks: Tracks) -> np.ndarray:
        """Whether rounding leaves the density alone.

        Effects that round to their mean make a false spike, and so does a beta whose huge shapes cancel in its density.
        """
        generator, last = np.random.default_rng(self.seed), tracks.some((slice(None), slice(-_NUDGED_SNAPSHOTS, None)))

        def nudged(x: np.ndarray) -> np.ndarray:
            return x + np.spacing(x) * generator.integers(-2, 3, x.shape) if x.dtype.kind == "f" else x

        # A value that is huge has coarser steps as a log, and one that is near 1 as itself.
        by_state = self._tracks_through({name: nudged(x) for name, x in last.states.items()}).heights
        points, labels = (x.reshape(last.heights.size, x.shape[-1]) for x in (last.points, last.labels))
        by_point = self._evaluate(nudged(points), labels)[1].reshape(last.heights.shape)
        changes = np.maximum(abs(by_state - last.heights), abs(by_point - last.heights))
        return (np.maximum(changes, abs(np.spacing(last.heights))) < 1).all(1)

    def _hybrids(self, best: Region, regions: list[Region]) -> Tracks | None:
        """All but their continuous variables are the best region's."""
        labels = best.tracks.labels[0, -1]
        if not (made_up := hybrids(best, regions, self.space, lambda points: self._log_density(points, labels))):
            return None
        states = best.tracks.some([0] * len(made_up)).states
        for name, x in self._evaluate(np.concatenate(made_up), labels)[0].items():
            states[name] = x.reshape(states[name].shape).astype(states[name].dtype)
        return self._tracks_through(states)

    def look_first(self, tracks: Tracks) -> None:
        regions = self._regions(tracks)
        kept = that_matter(regions, self._log_density, self.seed)
        if len(regions) > 1 and kept and (more := self._hybrids(kept[0], regions)):
            tracks = tracks.followed_by(more)
            kept = that_matter(self._regions(tracks), self._log_density, self.seed)
        self._all = regions
        self._tracks, self._first, self._last, self._parents = tracks, kept, kept, np.arange(len(tracks.heights))

    @property
    def is_settled(self) -> bool:
        """Whether only one region matters, and each near scout is there; or many scouts are, and those are at rest."""
        if len(self._first) != 1 or not self._first[0].is_settled:
            return False
        found_it = self._first[0].scouts
        at_rest = [found_it, *(x.scouts for x in self._all if x.is_settled and len(found_it) >= near_count(self.count))]
        return bool(np.isin(np.arange(near_count(self.count)), np.concatenate(at_rest)).all())

    def last_states(self) -> State:
        return self._tracks.some((slice(self.count), -1)).states

    @property
    def is_in_doubt(self) -> bool:
        return len(self._first) > 1 or any(region.scouts.min() >= self.count for region in self._first)

    def further_starts(self) -> State:
        """Where the scouts go on from. The regions get equal numbers."""
        turns = (divmod(row, len(self._first)) for row in range(self.count))
        self._chosen = np.array([np.take(self._first[i].scouts, turn, mode="wrap") for turn, i in turns])
        return self._tracks.some((self._chosen, -1)).states

    def look_again(self, tracks: Tracks) -> None:
        if kept := that_matter(self._regions(tracks), self._log_density, self.seed):
            self._last, self._parents = without_tails(kept), self._chosen
            # Slight regions got as many scouts as any. If all have merged, theirs may still be creeping in.
            weighty = [region.scouts for region in self._first[: int(sum(shares(self._first) > SLIGHT_SHARE))]]
            are_from_weighty = np.isin(self._chosen, np.concatenate(weighty))
            if len(self._last) == 1 and len(scouts := [x for x in self._last[0].scouts if are_from_weighty[x]]):
                self._last = [replace(self._last[0], tracks=tracks.some(scouts))]

    def result(self) -> Survey:
        """A scout leads wherever any from its first region has led."""
        reached = np.zeros((len(self._tracks.heights), len(self._last)), bool)
        for column, region in enumerate(self._last):
            is_parent = np.zeros(len(reached), bool)
            is_parent[self._parents[region.scouts]] = True
            for origin in self._first:
                reached[origin.scouts, column] = is_parent[origin.scouts].any()
        reached = reached[: self.count]
        placed = np.concatenate([np.zeros(0, int), *(region.scouts for region in self._all)])
        is_placed, is_lost = np.isin(np.arange(self.count), placed), self._tracks.is_lost[: self.count]
        # Where floats run out, as for a weight that rounds to 0, the scouts that can be read are no fair sample.
        if np.mean((is_placed | is_lost)[: near_count(self.count)]) < 0.5:
            return Survey.empty()
        return Survey(self._last, reached, is_lost, is_placed & ~reached.any(1), frozen_labels=self._frozen_labels())

    def _frozen_labels(self) -> int:
        labels = self._tracks.labels
        is_frozen = (labels == labels[:, :1]).all((1, 2)) & self._tracks.is_readable
        if labels.shape[2] < 2 or not self._first or not is_frozen[self._first[0].scouts].all():
            return 0
        return len(np.unique(labels[is_frozen, 0], axis=0))
