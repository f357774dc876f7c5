"""Holding each conditional against the joint density.

When one variable alone changes, its conditional's log density must change by as much as the joint's.
"""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import starts
from jgibbs._cache.folder import cached_compiling
from jgibbs._core.kernel import Block, Conditional, State, VariableBlock
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan, plan_of
from jgibbs._core.reads import reads
from jgibbs._kernels.gibbs import GibbsBlock
from jgibbs.dist._random import KeyLike, as_key, fold, split

if TYPE_CHECKING:
    import pandas as pd

_STATES = 32


@dataclass(frozen=True)
class _Comparison:
    """The block's conditional is the joint density, times those of `restored`, over those of `removed`."""

    block: VariableBlock
    restored: tuple[VariableBlock, ...]  # variables that it reads, but the joint has integrated out
    removed: tuple[VariableBlock, ...]  # variables that it has integrated out, and the next blocks redraw
    hidden: frozenset[str]  # variables that are drawn forward, if it reads none: the joint can do without them


@dataclass(frozen=True)
class _StatedBlock(GibbsBlock):
    """One of `Model.conditionals`. They hold for each element given the others, so one element moves."""

    @property
    def label(self) -> str:
        return f"conditionals[{self.name!r}]"

    def update(self, key: Array, state: State, data: Any) -> State:
        drawn, old = super().update(key, state, data)[self.name], state[self.name]
        if self.distribution(state, data)._event_ndim:
            return {self.name: drawn}
        chosen = jnp.arange(old.size).reshape(old.shape) == jax.random.randint(key, (), 0, old.size)
        return {self.name: jnp.where(chosen, drawn, old)}


def check(key: KeyLike, model: Model) -> "pd.DataFrame":
    """Hold each of the model's conditionals against its `log_density`, at a few dozen states.

    This is algebra and not statistics, so it is quick and finds even slight errors. It allows for a conditional with
    variables integrated out if the next blocks redraw them, and for a `log_density` with latent variables integrated
    out. It cannot see inside a plain function, or that bounds are too tight: for those, use `jgibbs.calibration`.

    Returns:
        A table with each block's `verdict`, and the largest `gap` found between the two changes in log density.

    Raises:
        ValueError: If any conditional disagrees. The message names it.
    """
    import pandas as pd

    with jax.enable_x64(True), cached_compiling():
        key, plan = as_key(key), plan_of(model)
        if plan.log_density is None:
            raise ValueError("`model` has no `log_density` to hold its conditionals against. Give one to jgibbs.Model.")
        blocks, comparisons = _comparisons(plan, model.conditionals, model.data)
        start_key, run_key = split(key)
        given = starts.dispersed(start_key, model, _STATES).values
        states = {v.name: np.zeros((_STATES, *v.shape), v.dtype) for v in plan.state} | given
        checked = tuple(c for c in comparisons if isinstance(c, _Comparison))
        gaps, excesses = np.asarray(_measure(plan, checked, run_key, states, model.data)).reshape(2, _STATES, -1)

    table = pd.DataFrame({"verdict": [c if isinstance(c, str) else "agrees" for c in comparisons], "gap": np.nan})
    # NaN after a wrong block has wrecked a state says nothing of the others, unless there is nothing else.
    wrong: Any = (excesses > 0).any(0) if (excesses > 0).any() else np.isnan(excesses).any(0)
    failed = {c.block for c, is_wrong in zip(checked, wrong, strict=True) if is_wrong}
    for comparison, gap in zip(checked, np.fmax.reduce(gaps, 0), strict=True):
        row = comparisons.index(comparison)
        table.loc[row, "gap"] = gap
        if comparison.block in failed:
            table.loc[row, "verdict"] = (
                "not checked: it rests on a wrong one" if failed & set(comparison.removed) else "DISAGREES"
            )
    table.index = pd.Index([block.label for block in blocks])
    if failed:
        culprits = [c for c in checked if c.block in failed and not failed & set(c.removed)]
        named = "; ".join(" or ".join(block.label for block in (c.block, *c.restored)) for c in culprits)
        raise ValueError(
            f"The model's `log_density` disagrees with {named}. One of the two is wrong, or gives NaN. Look for a "
            f"variance in place of an sd, a rate in place of a scale, a lost half, or elements that are not "
            f"independent.\n{table}"
        )
    if not checked:
        raise ValueError(f"`model` has no conditional that can be checked; try jgibbs.calibration.\n{table}")
    return table


def _own_term(block: VariableBlock, state: State, data: Any) -> Array:
    return block.log_conditional(state, data, state)


def _comparisons(plan: Plan, stated: Any, data: Any) -> tuple[list[Any], list[_Comparison | str]]:
    """For each block, how to check it or why it cannot be."""
    variables, sweep = plan.variables.values(), plan.kernel.blocks
    extra: dict[str, Conditional] = {name: f for name, f in stated.items() if name in {v.name for v in plan.state}}
    blocks = [*sweep, *(_StatedBlock(name, conditional) for name, conditional in extra.items())]
    joint: Any = plan.log_density
    forward = plan.kernel.drawn_forward.union(plan.forward.names if plan.forward else ())
    joint_reads = reads(joint, variables, data)
    given = {
        b: reads(partial(_own_term, b), variables, data) - set(b.names) for b in blocks if isinstance(b, VariableBlock)
    }
    exact = {block.name: block for block in sweep if type(block) is GibbsBlock and given[block] <= joint_reads}

    def comparison(index: int, block: Any) -> _Comparison | str:
        if block not in given:
            return "not checked: a plain function"
        if block.name not in joint_reads:
            return "not checked alone: `log_density` leaves it out"
        if hidden := sorted(given[block] - joint_reads - set(exact)):
            return f"not checked: it reads {hidden}, which `log_density` leaves out"
        removed, seen = [], given[block] | set(block.names)
        for later in sweep[index + 1 :]:
            if _share_a_collapse(block, later):
                continue
            if not isinstance(later, VariableBlock) or not (type(later) is GibbsBlock or later.redraws):
                break
            if not seen.isdisjoint(later.names) or not given[later] | set(later.names) <= joint_reads:
                break
            if later.period not in (1, block.period):
                break
            removed.append(later)
            seen = seen | given[later] | set(later.names)
        restored = tuple(exact[name] for name in sorted(given[block] - joint_reads))
        return _Comparison(block, restored, tuple(removed), forward if forward.isdisjoint(seen) else frozenset())

    comparisons = [comparison(index, block) for index, block in enumerate(blocks)]
    # A block that appears twice is checked in its first place.
    return blocks, [
        c if blocks.index(b) == i else "a repeat" for i, (b, c) in enumerate(zip(blocks, comparisons, strict=True))
    ]


def _share_a_collapse(block: Block, later: Block) -> bool:
    """Whether a later block leaves out all that this one does, and so stands between it and their redraw."""
    is_redraw = not set(later.names).isdisjoint(block.integrates_out)
    return bool(block.integrates_out) and not is_redraw and set(block.integrates_out) <= set(later.integrates_out)


@partial(jax.jit, static_argnums=(0, 1))
def _measure(plan: Plan, comparisons: tuple[_Comparison, ...], key: Array, states: State, data: Any) -> Any:
    """For each state and comparison: the gap, and by how much it exceeds rounding."""

    joint: Any = plan.log_density

    def target(comparison: _Comparison, state: State) -> Array:
        state = {name: x for name, x in state.items() if name not in comparison.hidden}
        restored = sum(_own_term(block, state, data) for block in comparison.restored)
        return joint(dict(state), data) + restored - sum(_own_term(block, state, data) for block in comparison.removed)

    def measure(index: Array, state: State) -> tuple[Array, Array]:
        state_key, gaps, excesses = fold(key, index), [jnp.zeros(0)], [jnp.zeros(0)]
        swept = plan.kernel(state_key, state, data)
        state = {name: jnp.asarray(swept[name], old.dtype) for name, old in state.items()}
        state |= plan.quantities(fold(state_key, 999), state, data)
        for number, comparison in enumerate(comparisons):
            block = comparison.block
            changes = block.update(fold(state_key, 1000 + number), state, data)
            moved = state | {name: changes[name] for name in block.names}
            claimed = [block.log_conditional(state, data, s) for s in (state, moved)]
            actual = [target(comparison, s) for s in (state, moved)]
            change = actual[1] - actual[0]
            gap = abs(claimed[1] - claimed[0] - change)
            rounding = 1e-6 * (1 + abs(claimed[1] - claimed[0])) + 1e-11 * abs(actual[0])
            gaps.append(gap[None])
            excesses.append((gap - rounding)[None])
        return jnp.concatenate(gaps), jnp.concatenate(excesses)

    return jax.vmap(measure)(jnp.arange(_STATES), states)
