"""Turning `sample`'s `init` argument into one start for each chain."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jgibbs import starts
from jgibbs._core.kernel import Kernel, State
from jgibbs._core.layout import Variable
from jgibbs._core.model import Model, as_arrays
from jgibbs._core.plan import Plan
from jgibbs._problems import warn
from jgibbs.dist._base import is_positive_definite
from jgibbs.starts._blind import is_blind
from jgibbs.starts._draw import choose
from jgibbs.starts._pilot import explore
from jgibbs.starts._scouts import Sweeps
from jgibbs.starts._search import Starts
from jgibbs.starts._space import BlindInit
from jgibbs.starts._tuning import tuned_from

BY_THE_USER = "given by the user"  # as the checkpoints of every release have it
_NOTABLE_SHARE = 1e-3


def as_given(init: Any, plan: Plan) -> Starts | None:
    """The user's starts, checked. A value may serve all chains, or have a first axis of chains."""
    if init is None:
        return None
    if not isinstance(init, Starts | Mapping):
        raise TypeError(
            f"`init` must be a dict of starting values, or a result of jgibbs.starts.draw or "
            f"jgibbs.starts.dispersed; got {init!r:.80}."
        )
    given = init if isinstance(init, Starts) else Starts(dict(init), BY_THE_USER)
    if plan.forward and (unused := set(given.values) & set(plan.forward.names)):
        rest = {name: value for name, value in given.values.items() if name not in unused}
        return as_given(replace(given, values=rest), plan) if rest else None
    variables, needed = {v.name: v for v in plan.state}, [v.name for v in plan.start]
    # Which of a derived model's sites need a start is the planner's choice, which the user cannot know.
    if isinstance(plan.init, BlindInit) and given.values and set(given.values) <= set(variables) - set(needed):
        return None
    if set(given.values) - set(variables) or not set(given.values) & set(needed):
        raise ValueError(f"`init` names {list(given.values)}, but this model's chains start from {needed}.")
    values = as_arrays("init", given.values)
    return replace(given, values={name: _checked(variables[name], value) for name, value in values.items()})


def chains_given(given: Starts | None, plan: Plan) -> int | None:
    values = given.values if given else {}
    counts = {name: len(x) for name, x in values.items() if x.ndim > len(plan.variables[name].shape)}
    if len(set(counts.values())) > 1:
        raise ValueError(f"The arrays in `init` disagree on the number of chains: {counts}.")
    return next(iter(counts.values()), None)


def complete(key: Array, model: Model, plan: Plan, given: Starts | None, count: int, sweeps: Sweeps) -> Starts:
    """`count` starts. Variables that the user left out are dispersed."""
    if given is None:
        return choose(key, model, count, sweeps, is_in_haste=True)
    values = {name: np.broadcast_to(x, (count, *plan.variables[name].shape)) for name, x in given.values.items()}
    if any(v.name not in values for v in plan.start):
        rest = (
            choose(key, model, count, sweeps, is_in_haste=True)
            if is_blind(model)
            else starts.dispersed(key, model, count)
        )
        values = rest.values | values
    if any(block.is_constrained for block in plan.kernel.blocks):
        arranged = jax.device_get(_arrange(plan.kernel, values, model.data))
        if broken := [name for name in given.values if not np.array_equal(arranged[name], values[name])]:
            raise ValueError(
                f"`init[{broken[0]!r}]` must obey the model's order and bounds. The sweep is {plan.kernel}."
            )
        values = arranged
    return replace(given, values=values, _learnt=tuned_from(key, model, sweeps, values).shared)


def warn_of_missed_modes(key: Array, model: Model, sweeps: Sweeps, ends: State) -> None:
    """For chains that have converged from the user's own starts, and ended at these states."""
    found = explore(key, model, sweeps, near=ends)
    if found.missed_share > _NOTABLE_SHARE:
        warn(
            f"The chains from `init` have missed a mode, which pilot chains found and which has about "
            f"{found.missed_share:.1%} of the mass. Do not rely on these draws. Leave out `init`."
        )


@partial(jax.jit, static_argnums=0)
def _arrange(kernel: Kernel, states: State, data: Any) -> State:
    return jax.vmap(kernel.arrange, (0, None))(states, data)


def _checked(variable: Variable, value: np.ndarray) -> np.ndarray:
    subject, support = f"`init[{variable.name!r}]`", variable.support
    if variable.shape not in (value.shape, value.shape[1:]) or not value.size:
        raise ValueError(
            f"{subject} has shape {value.shape}. Give it the variable's shape, {variable.shape}, or that with "
            f"a first axis of chains."
        )
    inside = np.isfinite(value).all()
    if isinstance(support, tuple):
        inside &= ((support[0] < value) & (value < support[1])).all()
    elif support == "simplex":
        inside &= (value > 0).all() and np.allclose(value.sum(-1), 1)
    elif support == "positive_definite":
        inside &= is_positive_definite(value)
    elif support == "correlation_factor":
        inside &= np.allclose(np.sum(np.tril(value) ** 2, -1), 1) and not np.triu(value, 1).any()
        inside &= (np.diagonal(value, 0, -2, -1) > 0).all()
    elif not variable.is_continuous:
        inside &= (value == np.round(value)).all()
    if not inside:
        raise ValueError(f"{subject} must be finite and strictly inside its support, {support or 'real'}.")
    return value.astype(variable.dtype)
