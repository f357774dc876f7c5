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
from jgibbs._core.host.interpreter import on_host, trace_for_host
from jgibbs._core.kernel import Block, Kernel, State, VariableBlock
from jgibbs._core.model import Model
from jgibbs._derive.families import Gamma, InverseGamma
from jgibbs._derive.possible import impossible_observation
from jgibbs._derive.program import Program
from jgibbs._derive.rewrites.missing import without_missing_values
from jgibbs._derive.updates.tools.blocks import PartBlock
from jgibbs._kernels.gibbs import GibbsBlock

_STATES = 4


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class DerivedModel(Model):
    """It checks the sweep as it was derived, whatever the user has since replaced."""

    _program: Program
    _whole: Program  # as the front end gave it, with its data
    _sweep: Kernel
    _data: Any
    _spare: tuple[GibbsBlock, ...]  # exact draws that a joint step has made needless
    _states: tuple[str, ...]  # labels, counts and chains, and what is computed from those
    _verified: list[bool] = field(default_factory=list, init=False)

    def _verify(self, states: State) -> None:
        if self._verified:
            return
        if not (blocks := _worth_checking(self._sweep.blocks)):
            return
        if not (points := self._points(states)):
            return
        gaps = self._gaps_at(blocks, points)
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
            trace_for_host(*self._comparison(blocks, [self._data["example"]]))

    def _gaps_at(self, blocks: tuple[VariableBlock, ...], points: list[State]) -> list[np.ndarray]:
        return [x[: len(points)] for x in on_host(*self._comparison(blocks, points))]

    def _comparison(self, blocks: tuple[VariableBlock, ...], points: list[State]) -> tuple[Any, ...]:
        """A function and its arguments, which have the same shapes however many points there are."""
        padded = points + [self._data["example"]] * (_STATES + 1 - len(points))
        rows = {name: np.stack([point[name] for point in padded]) for name in padded[0]}
        return Fixed(_gaps_in_turn, self._program, blocks), rows, self._data

    def _hidden_states(self) -> tuple[str, ...]:
        return self._states

    def _why_no_start(self) -> str:
        return impossible_observation(without_missing_values(self._whole))

    def _doubts(self, states: State) -> list[str]:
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
        excess = jnp.where(after == -jnp.inf, 1, abs(claimed - change) - rounding)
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
