"""What a Hamiltonian block learns from a window of pilot chains' sweeps. It is all NumPy."""

import math

import jax
import numpy as np

from jgibbs._core.bookkeeping import variables_in
from jgibbs._core.kernel import State
from jgibbs._kernels.hamiltonian.block import HamiltonianBlock
from jgibbs._kernels.hamiltonian.metric import Metric, estimated, main_axes
from jgibbs._kernels.hamiltonian.tuning import FIRST_STEP, Learnt, Memory

_MOST_STEPS = 200
_MOST_LEADING = 32
_MOST_ROWS, _ROWS_FOR_CHARTS = 1024, 8
_PATH_IN_SDS = 2.0  # the longest. The average is near a quarter of a normal's period, which gives independent draws
_LEAST_CAUTION, _MOST_CAUTION, _LARGE_ERROR = 0.05, 0.4, 6.0
_LIKE_THE_USUAL = 0.15  # in log step
_STEADY = np.log(1.5)  # a change in a scale, a step or a path


class Learner:
    """For one block and one posterior. `guides` marks the chains that are trusted to find where that lies."""

    def __init__(self, block: HamiltonianBlock, learnt: Learnt, guides: np.ndarray, generator: np.random.Generator):
        self.block, self.learnt, self.guides, self._generator = block, learnt, guides, generator
        self.is_settled = False
        self._is_charted = not any(lesson.size for lesson in learnt.lessons)
        self._earlier = np.zeros((2, 0, len(learnt.metric.scale)))  # points and gradients

    def entries(self) -> State:
        return dict(zip(jax.tree.leaves(self.block.learnt_keys), jax.tree.leaves(self.learnt), strict=True))

    def learn(self, window: State, data: object) -> State:
        """From arrays with the axes (chain, sweep, ...). It returns the changes to the chains' own memory."""
        keys, was_ready = self.block.memory_keys, bool(self.learnt.is_ready)
        seen = Memory._make(np.asarray(window[key], float) for key in keys)
        bulk, has_arrived = _bulk(seen, self.guides)
        rows = _deviations(seen, bulk)
        if not rows.size:
            return {}
        rows = np.concatenate([rows, self._earlier], 1)[:, :_MOST_ROWS] if has_arrived else rows
        self._earlier = rows[:, : rows.shape[1] * has_arrived]
        sizes = [math.prod(chart.free_shape(window[chart.name].shape[2:])) for chart in self.block.charts]
        self._learn_pace(seen, bulk & (seen.is_alone[:, -1] == 0) & was_ready, rows, has_arrived, sizes)
        if not self._is_charted:
            self._learn_charts(window, bulk, data, sizes)
            self._is_charted, self.is_settled = has_arrived and was_ready, False
        return {keys.is_alone: ~bulk, keys.log_step: np.where(bulk, 0, seen.log_step[:, -1])}

    def _learn_pace(
        self, seen: Memory, following: np.ndarray, rows: np.ndarray, has_arrived: bool, sizes: list[int]
    ) -> None:
        before = self.learnt
        metric, standard_points = estimated(rows[0], rows[1], before.metric, _leading(sizes))
        change = np.quantile(abs(np.log(metric.scale / before.metric.scale)), 0.9)
        is_steady = bool(has_arrived and following.any() and change < _STEADY)
        step = _usual_step(seen, following, before.step) if following.any() else FIRST_STEP
        caution = _caution(seen, following, np.log(step / before.step)) if is_steady else _LEAST_CAUTION
        if not is_steady:  # the step that a poorer metric needed is no guide
            step = max(step, FIRST_STEP * len(metric.scale) ** -0.25)
        path = _PATH_IN_SDS * max(_largest_sd(standard_points), 1)
        most_steps = min(max(round(path / step), 2), _MOST_STEPS, (4 if is_steady else 2) * int(before.most_steps))
        self.learnt = Learnt(
            np.array(True), np.array(step), np.array(most_steps), np.array(caution), metric, before.lessons
        )
        is_in_step = max(abs(np.log(step / before.step)), np.log(most_steps / (before.most_steps + 1))) < _STEADY
        self.is_settled = is_steady and bool(is_in_step)

    def _learn_charts(self, window: State, bulk: np.ndarray, data: object, sizes: list[int]) -> None:
        """A chart that learns makes its coordinates standard by itself, and what was known of the old ones is void."""
        chains, sweeps = np.resize(np.flatnonzero(bulk), _ROWS_FOR_CHARTS), -1 - np.arange(_ROWS_FOR_CHARTS)
        states, by_name = {name: x[chains, sweeps] for name, x in variables_in(window).items()}, dict[str, np.ndarray]()
        for chart in reversed(self.block.charts):
            by_name[chart.name] = chart.learn(states, data, by_name, self._generator)
        lessons = tuple(by_name[name] for name in self.block.names)
        is_new = np.repeat([lesson.size > 0 for lesson in lessons], sizes)
        metric = Metric.unit(len(is_new))._replace(scale=np.where(is_new, 1, self.learnt.metric.scale))
        self.learnt, self._earlier = self.learnt._replace(metric=metric, lessons=lessons), self._earlier[:, :0]


def _leading(sizes: list[int]) -> np.ndarray:
    """The coordinates of the smallest variables, such as coefficients."""
    own_size = np.repeat(sizes, sizes)
    return np.flatnonzero(np.isin(own_size, [size for size in sizes if np.sum(own_size <= size) <= _MOST_LEADING]))


def _bulk(seen: Memory, guides: np.ndarray) -> tuple[np.ndarray, bool]:
    """The chains at about the guides' height; and whether those have stopped rising."""
    half = seen.height.shape[1] // 2
    early, late = seen.height[:, :half].mean(1), seen.height[:, half:].mean(1)
    is_sound = np.isfinite(early + late) & np.isfinite(seen.point).all((1, 2))
    if not (guides := guides & is_sound).any():
        return guides, False
    # Among normal draws, the log density has a variance of half the dimension.
    sd = np.sqrt(seen.point.shape[-1] / 2)
    middle, top = np.quantile(late[guides], [0.5, 0.75], method="higher")
    is_level, is_near = abs(late - early) < 5 + 4 * sd, abs(late - top) < 5 + 4 * sd
    bulk = is_sound & ((is_near & is_level) | (guides & (late >= middle)))
    return bulk, bool(np.median((late - early)[bulk]) < 1 + sd / 2 and is_level[bulk].all())


def _deviations(seen: Memory, bulk: np.ndarray) -> np.ndarray:
    """Of points and of gradients, from each chain's own mean, so that chains in different modes do no harm."""
    chosen = np.flatnonzero(bulk & (np.ptp(seen.point, axis=1) > 0).any(1))[: _MOST_ROWS // seen.point.shape[1]]
    both = np.stack([seen.point[chosen], seen.gradient[chosen]])
    both -= both.mean(2, keepdims=True)
    sizes = np.sqrt(np.mean(both**2, 2)).prod(0).sum(1)
    both, sizes = both[:, (sizes > 0) & (sizes < np.inf)], sizes[(sizes > 0) & (sizes < np.inf)]
    if len(sizes):  # no wild chain outweighs the rest
        both *= np.sqrt(np.minimum(4 * np.median(sizes) / sizes, 1))[:, None, None]
    return both.reshape(2, -1, both.shape[-1])


def _usual_step(seen: Memory, following: np.ndarray, shared: float) -> float:
    """On the short side, since chains that need short steps are in necks that all must pass."""
    log_factors = seen.log_step[following, seen.log_step.shape[1] // 2 :].mean(1)
    return float(shared * np.exp(np.quantile(log_factors, 0.3)))


def _caution(seen: Memory, following: np.ndarray, log_factor: float) -> float:
    """On a normal posterior a step of the usual length never has a large error, though a longer one may."""
    errors = seen.error[following, 1:][seen.log_step[following, :-1] < log_factor + _LIKE_THE_USUAL]
    return min(_LEAST_CAUTION + 12 * np.sum(errors > _LARGE_ERROR) / (len(errors) + 1), _MOST_CAUTION)


def _largest_sd(rows: np.ndarray) -> float:
    """Of any coordinate, or along an axis that is found in half the rows and measured in the others."""
    first, second = np.array_split(rows, 2)
    along_axis = np.mean((second @ main_axes(first, 1)[0]) ** 2)
    return float(np.sqrt(max(along_axis, np.mean(rows**2, 0).max())))
