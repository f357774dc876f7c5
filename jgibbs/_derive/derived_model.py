"""A derived `Model`, which holds its conditionals against the joint density in NumPy when a run begins."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.host.calling import on_host, trace_for_host
from jgibbs._core.kernel import Block, Kernel, State, VariableBlock
from jgibbs._core.model import Model
from jgibbs._derive.families import Gamma, InverseGamma
from jgibbs._derive.possible import impossible_observation
from jgibbs._derive.program import Program
from jgibbs._derive.rewrites.missing import with_gaps_masked
from jgibbs._derive.updates.tools.blocks import PartBlock, Summing
from jgibbs._derive.updates.tools.integrating import largest_resolved, sizes_that_cancel
from jgibbs._kernels.gibbs import GibbsBlock

_STATES = 4
_MARGIN = 4  # chains that are within this factor of where the digits run out would go beyond


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DerivedModel(Model):
    """It checks the sweep as it was derived, whatever the user has since replaced."""

    _program: Program
    _whole: Program  # as the front end gave it, with its data
    _sweep: Kernel
    _data: Any
    _spare: tuple[GibbsBlock, ...]  # exact draws that a joint step has made needless
    _states: tuple[str, ...]  # labels, counts and chains, and what is computed from those
    _log_odds: dict[str, str]  # the sites that are sampled as those, and their names then
    _verified: list[bool] = field(default_factory=list, init=False)

    _keeps_traces = False  # a front end may have traced code that is not ours

    def _verify(self, states: State) -> None:
        blocks, points = _worth_checking(self._sweep.blocks), self._points(states)
        if self._verified or not (blocks and points):
            return
        gaps = [x[: len(points)] for x in on_host(*self._at_rows(Fixed(_gaps_in_turn, self._program, blocks), points))]
        # A fault shows at half the states or more, and a passing loss of digits at few.
        for block, excesses in zip(blocks, gaps, strict=True):
            compared, failed = np.sum(np.isfinite(excesses)), np.sum(np.greater(excesses, 0))
            if failed and 2 * failed >= compared:
                raise ValueError(
                    f"The update that was derived for {list(block.names)} disagrees with the joint density, so its "
                    f"draws would be wrong. If covariates lie far from 0 or are nearly collinear, rounding is the "
                    f"cause: centre and scale them. Otherwise, please report the program as a bug in jgibbs."
                )
        self._verified.append(True)

    def _prepare_to_verify(self) -> None:
        if not self._verified and (blocks := _worth_checking(self._sweep.blocks)):
            trace_for_host(*self._at_rows(Fixed(_gaps_in_turn, self._program, blocks), []))
        if self._integrated_out:
            trace_for_host(*self._at_rows(Fixed(_sizes_in_turn, self._program, self._integrated_out), []))

    def _at_rows(self, function: Any, points: list[State]) -> tuple[Any, ...]:
        """The function and its arguments, which have the same shapes however many points there are."""
        padded = points + [self._data["example"]] * (_STATES + 1 - len(points))
        rows = {name: np.stack([point[name] for point in padded]) for name in padded[0]}
        return function, rows, self._data

    def _hidden_states(self) -> tuple[str, ...]:
        return self._states

    def _as_sampled(self, values: State) -> State:
        found = dict(values)
        for name in set(values) & set(self._log_odds):
            chance = np.asarray(found.pop(name), float)
            if not np.all((chance > 0) & (chance < 1)):
                raise ValueError(f"`init[{name!r}]` must be strictly between 0 and 1.")
            found[self._log_odds[name]] = np.log(chance) - np.log1p(-chance)
        return found

    def _why_no_start(self) -> str:
        return impossible_observation(with_gaps_masked(self._whole))

    def _doubts(self, states: State) -> list[str]:
        return self._swamping_priors(states) + self._lost_digits(states)

    def _lost_digits(self, states: State) -> list[str]:
        if not (self._integrated_out and (points := self._points(states))):
            return []
        sizes = on_host(*self._at_rows(Fixed(_sizes_in_turn, self._program, self._integrated_out), points))
        dtypes = [states[block.name].dtype for block in self._integrated_out]
        return [
            f"With `{block.names[-1]}` integrated out, {dtype} has too few digits for part of the posterior, which the "
            f"draws will miss. "
            + ('Use `precision="float64"`.' if dtype == np.float32 else "Make its priors less vague.")
            for block, found, dtype in zip(self._integrated_out, sizes, dtypes, strict=True)
            if np.any(found[: len(points)] > largest_resolved(dtype) / _MARGIN)
        ]

    @property
    def _integrated_out(self) -> tuple[Any, ...]:
        """The draws of those sites that a gradient step has out, by dividing by their conditionals."""
        blocks = self._sweep.blocks
        found = [
            x for i, block in enumerate(blocks) if block.kind == "hamiltonian" for x in _redraws(block, blocks[i:])
        ]
        return tuple(block for block in found if not isinstance(block, Summing))

    def _swamping_priors(self, states: State) -> list[str]:
        """A gamma prior of shape under 1 is meant to be vague. A rate in the wrong units defeats that."""
        doubts = []
        for block in (*self._sweep.blocks, *self._spare):
            priors = [t for t in self._program.terms_of(block.names[0]) if isinstance(t.family, Gamma | InverseGamma)]
            if type(block) is GibbsBlock and priors:
                is_swamped = Fixed(_is_swamped, self._program, priors[0].family, block)
                found = [on_host(is_swamped, state, self._data) for state in self._points(states)]
                if found and np.any(np.mean(found, 0) > 0.5):
                    doubts.append(
                        f"The prior of `{block.name}` looks vague but swamps the data. Use a smaller rate, or rescale "
                        f"the data."
                    )
        return doubts

    def _points(self, states: State) -> list[State]:
        sites = self._program.sites
        count = min(_STATES, *(len(states.get(site.name, ())) for site in sites))
        points: list[State] = [
            {site.name: np.asarray(states[site.name][row], site.dtype) for site in sites} for row in range(count)
        ]
        return [point for point in points if all(np.isfinite(x).all() for x in point.values())]


def _worth_checking(sweep: Sequence[Block]) -> tuple[VariableBlock, ...]:
    """A gradient step with nothing integrated out has the joint density's own terms."""
    return tuple(
        block
        for place, block in enumerate(sweep)
        if isinstance(block, VariableBlock) and (block.kind != "hamiltonian" or block.integrates_out)
        if all(isinstance(redraw, VariableBlock) for redraw in _redraws(block, sweep[place:]))
    )


def _sizes_in_turn(program: Program, blocks: Sequence[Any], rows: State, data: Any) -> list[Array]:
    return jax.vmap(lambda state: sizes_that_cancel(program, blocks, state, data))(rows)


def _gaps_in_turn(program: Program, blocks: Sequence[VariableBlock], rows: State, data: Any) -> list[Array]:
    """Between each row and the next."""
    pairs = ({name: x[part] for name, x in rows.items()} for part in (slice(-1), slice(1, None)))
    return jax.vmap(lambda state, other: _gaps(program, blocks, state, other, data))(*pairs)


def _gaps(program: Program, blocks: Sequence[VariableBlock], state: State, other: State, data: Any) -> list[Array]:
    """For each block, by how much its conditional misses the joint density, beyond rounding. NaN if that is unknown.

    Its variables move to their values in `other`, and the two log densities should then change alike.
    """
    before, excesses = program.total(program.terms, state, data), []
    for place, block in enumerate(blocks):
        moved = state | {name: other[name] for name in block.names}
        if isinstance(block, PartBlock):
            moved |= block.placed(block.drawn_in(other, data), state, data)
        after = program.total(program.terms, moved, data)
        change = after - before
        for redraw in _redraws(block, blocks[place:]):
            change -= redraw.log_conditional(moved, data, moved) - redraw.log_conditional(state, data, state)
        claimed = block.log_conditional(state, data, moved) - block.log_conditional(state, data, state)
        rounding = 1e-5 * (1 + abs(change)) + 1e-10 * (abs(before) + abs(after))
        # What is integrated out may well be impossible at the new values.
        excess = jnp.where(after == -jnp.inf, jnp.nan if block.integrates_out else 1, abs(claimed - change) - rounding)
        excesses.append(jnp.where(jnp.isfinite(before) & jnp.isfinite(claimed), excess, jnp.nan))
    return excesses


def _redraws(block: Block, later: Sequence[Any]) -> list[Any]:
    """The blocks that next draw what it has integrated out."""
    found = [next(other for other in later if other.redraws and name in other.names) for name in block.integrates_out]
    return list(dict.fromkeys(found))


def _is_swamped(program: Program, prior: Any, block: GibbsBlock, state: State, data: Any) -> Array:
    conditional = block.conditional(state, data)
    if type(conditional) is not (dist.Gamma if isinstance(prior, Gamma) else dist.InverseGamma):
        return jnp.zeros((), bool)
    _, shape, rate = jax.tree.leaves(program.evaluate(prior, state, data))
    new_shape, new_rate = jax.tree.leaves(conditional)
    return (shape < 1) & (new_shape - shape > 0.5) & (rate > 2 * (new_rate - rate))
