"""What a Hamiltonian block learns from a window of pilot chains' sweeps. It is all NumPy."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jgibbs._core.bookkeeping import is_bookkeeping
from jgibbs._core.kernel import State
from jgibbs._kernels.hamiltonian.block import FIRST_STEP, LEAST_CAUTION, HamiltonianBlock, Learnt, Memory
from jgibbs._kernels.hamiltonian.metric import estimated, main_axes

_MOST_STEPS = 200
_MOST_ROWS, _ROWS_FOR_CHARTS = 1024, 8
_PATH_IN_SDS = 2.0  # the longest. The average, a quarter of a normal's period, gives independent draws
_LARGE_ERROR, _MOST_CAUTION = 6.0, 0.4
_STEADY = np.log(1.5)  # a change in a scale, a step or a path


@dataclass
class Learner:
    """For one block and one posterior. `guides` marks the chains that lead the way to where the posterior is."""

    block: HamiltonianBlock
    learnt: Learnt
    guides: np.ndarray
    generator: np.random.Generator
    is_settled: bool = False
    _is_charted: bool = False
    _earlier: list[np.ndarray] = field(default_factory=list)

    def entries(self) -> State:
        return dict(zip(jax.tree.leaves(self.block.learnt_keys), jax.tree.leaves(self.learnt), strict=True))

    def learn(self, window: State, data: Any) -> State:
        """From arrays with the axes (chain, sweep, ...). It returns the changes to the chains' own memory."""
        keys = self.block.memory_keys
        seen = Memory._make(np.asarray(window[key], float) for key in keys)
        bulk, has_arrived = self._bulk(seen)
        if not bulk.any():
            return {}
        was_ready, before = bool(self.learnt.is_ready), self.learnt
        following = bulk & (seen.is_alone[:, -1] == 0) & was_ready
        step = _usual_step(seen, following, before.step) if following.any() else FIRST_STEP
        points, gradients = _deviations(seen, bulk)
        if has_arrived and self._earlier and len(points) < _MOST_ROWS:
            old_points, old_gradients = self._earlier
            points, gradients = (np.vstack(x)[:_MOST_ROWS] for x in ((points, old_points), (gradients, old_gradients)))
        if not len(points):
            return {}
        self._earlier = [points, gradients] * has_arrived
        metric, standard = estimated(points, gradients, before.metric)
        # The step of a poorer metric would be needlessly short.
        change = abs(np.log(metric.scale / before.metric.scale))
        is_steady = has_arrived and was_ready and np.quantile(change, 0.9) < _STEADY
        step = step if is_steady else max(step, FIRST_STEP * len(metric.scale) ** -0.25)
        path = _PATH_IN_SDS * max(_largest_sd(standard), 1)
        most_steps = min(max(round(path / step), 2), _MOST_STEPS, (4 if is_steady else 2) * int(before.most_steps))
        caution = _caution(seen.error[following]) if is_steady and following.any() else LEAST_CAUTION
        self.learnt = Learnt(np.array(True), np.array(step), np.array(most_steps), np.array(caution), metric, before.lessons)
        is_in_step = max(abs(np.log(step / before.step)), np.log(most_steps / (before.most_steps + 1))) < _STEADY
        self.is_settled = is_steady and is_in_step and self._is_charted
        if not self._is_charted:
            self._learn_charts(window, bulk, data, has_arrived)
        return {keys.is_alone: ~bulk, keys.log_step: np.where(bulk, 0, seen.log_step[:, -1])}

    def _bulk(self, seen: Memory) -> tuple[np.ndarray, bool]:
        """The chains at about the guides' height; and whether those have stopped rising."""
        half = seen.height.shape[1] // 2
        early, late = seen.height[:, :half].mean(1), seen.height[:, half:].mean(1)
        is_sound = np.isfinite(early + late) & np.isfinite(seen.point).all((1, 2))
        if not (guides := self.guides & is_sound).any():
            return guides, False
        # Among normal draws, the log density has a variance of half the dimension.
        sd = np.sqrt(seen.point.shape[-1] / 2)
        middle, top = np.quantile(late[guides], [0.5, 0.75], method="higher")
        is_level = abs(late - early) < 5 + 4 * sd
        is_near = (late > top - 5 - 4 * sd) & (late < top + 5 + 4 * sd)
        bulk = is_sound & ((is_near & is_level) | (guides & (late >= middle)))
        return bulk, bool(np.median((late - early)[bulk]) < 1 + sd / 2 and is_level[bulk].all())

    def _learn_charts(self, window: State, bulk: np.ndarray, data: Any, has_arrived: bool) -> None:
        """A chart that learns makes its coordinates standard by itself, and what was known of the old ones is void."""
        rows = np.resize(np.flatnonzero(bulk), _ROWS_FOR_CHARTS)
        sweeps = -1 - np.arange(_ROWS_FOR_CHARTS) % 4
        states = {name: x[rows, sweeps] for name, x in window.items() if not is_bookkeeping(name)}
        by_name: State = {}
        for chart in reversed(self.block.charts):
            by_name[chart.name] = chart.learn(states, data, by_name, self.generator)
        lessons = tuple(by_name[name] for name in self.block.names)
        self._is_charted = not any(lesson.size for lesson in lessons) or (has_arrived and self._is_relearnt)
        self._is_relearnt = True
        if not any(lesson.size for lesson in lessons):
            return
        sizes = [math.prod(chart.free_shape(states[chart.name].shape[1:])) for chart in self.block.charts]
        is_new = np.repeat([lesson.size > 0 for lesson in lessons], sizes)
        metric = self.learnt.metric.unit(len(is_new))._replace(scale=np.where(is_new, 1, self.learnt.metric.scale))
        self.learnt, self._earlier = self.learnt._replace(metric=metric, lessons=lessons), []

    _is_relearnt = False


def _deviations(seen: Memory, bulk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each chain's own mean, so that chains in different modes do no harm. No wild chain outweighs the rest."""
    chosen = np.flatnonzero(bulk)[: _MOST_ROWS // seen.point.shape[1]]
    points, gradients = (x[chosen] - x[chosen].mean(1, keepdims=True) for x in (seen.point, seen.gradient))
    sizes = np.sum(np.sqrt(np.mean(points**2, 1) * np.mean(gradients**2, 1)), 1)
    if not (has_moved := np.isfinite(sizes) & (np.ptp(seen.point[chosen], axis=1) > 0).any(1) & (sizes > 0)).any():
        return np.zeros((2, 0, points.shape[-1]))  # type: ignore[return-value]
    weights = np.sqrt(np.minimum(4 * np.median(sizes[has_moved]) / sizes[has_moved], 1))[:, None, None]
    return np.concatenate(weights * points[has_moved]), np.concatenate(weights * gradients[has_moved])


def _usual_step(seen: Memory, following: np.ndarray, shared: float) -> float:
    """On the short side, since chains that need short steps are in necks that all must pass."""
    log_factors = seen.log_step[following, seen.log_step.shape[1] // 2 :].mean(1)
    return float(shared * np.exp(np.quantile(log_factors, 0.3)))


def _caution(errors: np.ndarray) -> float:
    """On a normal posterior, a step that is mostly accepted never has a large error."""
    return min(LEAST_CAUTION + 12 * float(np.mean(errors > _LARGE_ERROR)), _MOST_CAUTION)


def _largest_sd(rows: np.ndarray) -> float:
    """Of any coordinate, or along an axis that is found in half the rows and measured in the others."""
    first, second = np.array_split(rows, 2)
    along_axis = np.mean((second @ main_axes(first, 1)[0]) ** 2)
    return float(np.sqrt(max(along_axis, np.mean(rows**2, 0).max())))
