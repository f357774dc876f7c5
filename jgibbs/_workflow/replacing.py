"""Replacing, early in the warm-up, the few chains whose bad start the pilot could not foresee."""

import numpy as np
from jax import Array

from jgibbs._core.bookkeeping import NUMBER
from jgibbs._core.kernel import State
from jgibbs._core.model import Model
from jgibbs._core.plan import plan_of
from jgibbs._workflow import faults, hosts
from jgibbs._workflow.chains import Chains
from jgibbs.starts._pilot import survey
from jgibbs.starts._scouts import Tracks, can_scout, near_count, scout_count, wanted_of, weighing_space
from jgibbs.starts._space import host_generator

_LATEST = 100  # sweeps
_OUTLYING, _LEAST_GAP = 6 * 1.4826, 8.0  # in log density: in median deviations, and outright


def replace_stranded(key: Array, model: Model, running: Chains, warmup: int, chains: int) -> str:
    """Run up to half the warm-up, and copy other chains over those that met NaN or are where the mass is negligible.

    It says what was done, if anything. Every process calls it at the same point; `chains` counts those of all.
    """
    last = min(warmup // 2, _LATEST)
    if last < 4:
        return ""
    with hosts.together():
        heights = _heights(model, running, [3 * last // 4, last])
    heights, is_lost = hosts.join(heights.T, chains).T, faults.affected(hosts.join(running.state(faults.FAULT), chains))
    # If most have failed, the fault is the model's, and will be reported.
    if 2 * is_lost.sum() > chains:
        return ""
    is_suspect = _is_outlying(heights) & ~is_lost
    if not (is_lost.any() or is_suspect.any()):
        return ""

    states = {name: of_all(x, chains) for name, x in running.states().items() if name != NUMBER}
    with hosts.together():
        is_stranded = _is_stranded(key, model, running, states, is_suspect, ~is_suspect & ~is_lost)
    is_bad = is_lost | is_stranded
    if is_bad.all() or not is_bad.any():
        return ""
    sources = np.where(is_bad, host_generator(key, purpose=5).choice(np.flatnonzero(~is_bad), chains), range(chains))
    numbers = running.state(NUMBER)
    running.restore(last, {name: x[sources[numbers]] for name, x in states.items()} | {NUMBER: numbers})
    return (
        f"after {last} sweeps of warm-up, copies of other chains replaced {is_stranded.sum()} that stayed where the "
        f"mass is negligible and {is_lost.sum()} that met NaN"
    )


def of_all(x: np.ndarray, chains: int) -> np.ndarray:
    return np.moveaxis(hosts.join(np.moveaxis(x, 0, -1), chains), -1, 0)


def _heights(model: Model, running: Chains, stops: list[int]) -> np.ndarray:
    if not can_scout(model):
        running.snapshots([], stops)
        return np.zeros((running.count, len(stops)))
    space = weighing_space(model)
    return Tracks.through(running.snapshots(wanted_of(space), stops), space, {}).heights


def _is_outlying(heights: np.ndarray) -> np.ndarray:
    """At every stop, since a heavy tail takes a chain as far for a moment."""
    if not len(finite := heights[np.isfinite(heights)]):
        return np.zeros(len(heights), bool)
    centre = np.median(finite)
    return (abs(heights - centre) > max(_OUTLYING * np.median(abs(finite - centre)), _LEAST_GAP)).all(1)


def _is_stranded(
    key: Array, model: Model, running: Chains, states: State, is_suspect: np.ndarray, is_usual: np.ndarray
) -> np.ndarray:
    """A low density is no low mass, so the suspects go on as scouts beside some usual chains, and are weighed."""
    plan, suspects = plan_of(model), np.flatnonzero(is_suspect)
    count, is_stranded = scout_count(plan), np.zeros(len(is_suspect), bool)
    room = count - near_count(count)
    for first in range(0, len(suspects) if is_usual.any() else 0, room):
        tried = suspects[first : first + room]
        rows = np.append(tried, np.resize(np.flatnonzero(is_usual), count - len(tried)))
        (found,) = survey(key, model, running.pilot, {v.name: states[v.name][rows] for v in plan.start}, {})
        if not found.regions:
            continue
        is_stranded[tried] = (found.stranded | found.lost)[: len(tried)]
        is_stranded |= is_usual & found.stranded[len(tried) :].all()
    return is_stranded
