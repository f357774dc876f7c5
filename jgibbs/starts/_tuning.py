"""Tuning the gradient kernels on pilot chains, whose number is fixed. All other chains get the result as data."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jgibbs._core.batching import with_own_data
from jgibbs._core.bookkeeping import NUMBER
from jgibbs._core.kernel import State
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan, plan_of
from jgibbs._kernels.hamiltonian.block import HamiltonianBlock
from jgibbs._kernels.hamiltonian.learning import Learner
from jgibbs.dist._random import fold
from jgibbs.starts._scouts import Sweeps, scout_count
from jgibbs.starts._space import host_generator

_AFRESH = 99  # a child of the starts' key that nothing else uses
_MOST_NUMBERS, _FEWEST = 2**22, 4  # in one snapshot of all pilot chains; and of those chains
_SWEEPS_ALONE = 16  # before the first window
_MOST_WINDOWS, _WINDOWS_BEFORE_LONGER = 14, 7


def _learners(plan: Plan, guides: np.ndarray, generator: Any) -> list[Learner]:
    shapes = {variable.name: variable.shape for variable in plan.state}
    blocks = dict.fromkeys(block for block in plan.kernel.all_blocks() if isinstance(block, HamiltonianBlock))
    return [Learner(block, block.nothing_learnt(shapes), guides, generator) for block in blocks]


def nothing_learnt(plan: Plan) -> State:
    return {name: x for learner in _learners(plan, np.zeros(0), None) for name, x in learner.entries().items()}


@dataclass(frozen=True)
class Tuned:
    learnt: State  # each entry has a first axis of cases
    scouts: State  # where they have got to, with their own tuning
    numbers: np.ndarray  # of each case's first scout

    def rows_for(self, cases: np.ndarray) -> State:
        if len(self.numbers) == 1:
            return {name: np.broadcast_to(x, (len(cases), *x.shape[1:])) for name, x in self.learnt.items()}
        return {name: x[cases] for name, x in self.learnt.items()}

    def applied_to(self, sweeps: Sweeps) -> Sweeps:
        def tuned_sweeps(key: Array, starts: State, *rest: Any) -> State:
            numbers: np.ndarray = starts.get(NUMBER, np.zeros(len(next(iter(starts.values())))))
            return sweeps(key, starts | self.rows_for(np.searchsorted(self.numbers, numbers, "right") - 1), *rest)

        return tuned_sweeps if self.learnt else sweeps

    @property
    def shared(self) -> State:
        """Of the only case."""
        return {name: x[0] for name, x in self.learnt.items()}


def tune(key: Array, model: Model, sweeps: Sweeps, scouts: State, guides: int, own: State, cases: int = 1) -> Tuned:
    """Each case's scouts are consecutive rows, and the first `guides` of them are to be trusted to find the posterior.

    `own` has the rows' data, where those differ.
    """
    plan, count = plan_of(model), len(next(iter(scouts.values()))) // cases
    numbers = own[NUMBER][::count] if NUMBER in own else np.zeros(1, int)
    if not plan.has_gradient:
        return Tuned({}, scouts, numbers)
    learners = [_learners(plan, np.arange(count) < guides, host_generator(key, purpose=6)) for _ in range(cases)]
    names, rows_of = [variable.name for variable in plan.state], np.arange(cases * count).reshape(cases, count)
    ends = {v.name: np.zeros((cases * count, *v.shape), v.dtype) for v in plan.state} | jax.tree.map(np.array, scouts)

    def so_far() -> Tuned:
        entries = [{name: x for learner in its for name, x in learner.entries().items()} for its in learners]
        return Tuned({name: np.stack([found[name] for found in entries]) for name in entries[0]}, ends, numbers)

    for number in range(_MOST_WINDOWS):
        if not (waiting := [case for case in range(cases) if not all(x.is_settled for x in learners[case])]):
            break
        rows, first = rows_of[waiting].ravel(), _SWEEPS_ALONE * (number == 0)
        starts = {name: x[rows] for name, x in (ends | own).items()}
        seen = so_far().applied_to(sweeps)(
            fold(key, number), starts, names, first, 1 + number // _WINDOWS_BEFORE_LONGER
        )
        for place, case in enumerate(waiting):
            window = {name: x[place * count : (place + 1) * count] for name, x in seen.items()}
            data = with_own_data(model.data, {name: x[case * count] for name, x in own.items()})
            changes = {name: x[:, -1] for name, x in window.items()}
            with np.errstate(all="ignore"):
                for learner in learners[case]:
                    changes |= learner.learn(window, data)
            for name, x in changes.items():
                ends[name][rows_of[case]] = x
    for learner in learners[0]:
        del ends[learner.block.memory_keys.point], ends[learner.block.memory_keys.gradient]  # they only take up room
    return so_far()


def tuned_from(key: Array, model: Model, sweeps: Sweeps, starts: State) -> Tuned:
    """By pilot chains from an even choice of these starts."""
    plan = plan_of(model)
    count = min(scout_count(plan), max(_MOST_NUMBERS // plan.size, _FEWEST))
    scouts = {name: x[np.arange(count) * len(x) // count] for name, x in starts.items()}
    return tune(fold(key, _AFRESH), model, sweeps, scouts, count, {})
