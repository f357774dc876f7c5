"""Starts for the scouts that are to find the prior's side.

A prior that conflicts with the data makes a mode in which some variance is large enough to span the gap. Under a huge
variance the data say nothing, so a scout that starts there falls to the prior's side, wherever that is. Nothing tells
a variance from a precision, or a location from a log variance, so every way is tried.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from jgibbs._core.kernel import FunctionBlock, State
from jgibbs._core.layout import Variable, shapes_of
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan
from jgibbs.dist._random import as_key
from jgibbs.starts._scouts import near_count, outline
from jgibbs.starts._space import BlindInit, Space, host_generator

_NEAREST, _FURTHEST = 3.0, 1e12  # how far out they start, in units of the spread of `init`


def sent_far(
    key: Array, model: Model, space: Space, points: np.ndarray, states: State, own: State, cases: int
) -> State:
    """The scouts' starts, from dispersed points and their states. Each case's are consecutive rows."""
    if not _is_safe_anywhere(space.plan, *outline(model)):
        return states
    count = len(points) // cases
    with np.errstate(all="ignore"):
        moved = _moved_out(key, space, points.reshape(cases, count, -1)).reshape(points.shape)
    discrete = {v.name: states[v.name] for v in space.plan.start if not v.is_continuous}
    scouts = space.evaluate(moved, discrete | own)[0]
    if isinstance(model.init, BlindInit):
        place = np.arange(len(points)) % count - near_count(count)
        # An exact draw of a location falls to the data from anywhere, but a gradient may not lead there.
        sides = [(model.init.prior_side, [2]), (model.init.data_side, [0, 4])]
        for side, turns in sides[: 1 + space.plan.has_gradient]:
            rows = np.flatnonzero((place >= 0) & np.isin(place % 5, turns))
            theirs = {name: x[rows] for name, x in own.items() if space.plan.has_gradient}
            for name, x in (
                Space(replace(model, data=side(model.data))).try_scatter(key, place[rows], theirs)[1].items()
            ):
                scouts[name][rows] = x
    return scouts


def _moved_out(key: Array, space: Space, points: np.ndarray) -> np.ndarray:
    """The far scouts take turns: all variables grow; all shrink; each goes its own way; each element does."""
    generator, near = host_generator(key, purpose=2), near_count(points.shape[1])
    count = points.shape[1] - near
    log_reach, turn = np.linspace(np.log(_FURTHEST), np.log(_NEAREST), count)[:, None], np.arange(count)[:, None]
    spread, moved = points.std(1, keepdims=True), points.copy()
    for variable, columns in space.columns().items():
        size = columns.stop - columns.start
        as_one, by_element = (generator.integers(-1, 2, (count, width)) for width in (1, size))
        step = np.choose(turn % 4, [1, -1, as_one, by_element]) * log_reach
        if variable.support in (None, (-np.inf, np.inf)):
            unit = np.where(spread[..., columns] > 0, spread[..., columns], 1)
            as_location = (step != 0) * np.exp(log_reach) * generator.standard_normal((count, size)) * unit
            step = np.where(turn % 8 < 4, as_location, step)
        elif variable.support == "positive_definite":
            step = step * _is_log_sd(variable)
        elif isinstance(variable.support, tuple) and np.isinf(variable.support).any():
            step = 2 * step
        moved[:, near:, columns] += step
    return moved


def _is_log_sd(variable: Variable) -> np.ndarray:
    rows, columns = np.tril_indices(variable.shape[-1])
    return np.tile(rows == columns, int(np.prod(variable.shape[:-2])))


@lru_cache(maxsize=128)
def _is_safe_anywhere(plan: Plan, tree: Any, shapes: Any) -> bool:
    """A loop or a callback in a kernel of the user's own might never return from an absurd state."""
    for block in plan.kernel.all_blocks():
        if isinstance(block, FunctionBlock) and not getattr(block.function, "__module__", "").startswith("jgibbs."):
            text = str(jax.make_jaxpr(block.update)(as_key(0), shapes_of(plan.state), jax.tree.unflatten(tree, shapes)))
            if "while[" in text or "callback[" in text:
                return False
    return True
