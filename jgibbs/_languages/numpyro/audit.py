"""Holding a `Program` against its NumPyro source at a few points. It is a net for faults of our own."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from jgibbs._core.host.calling import once_on_host
from jgibbs._core.kernel import State
from jgibbs._derive.checks.validation import summands_at
from jgibbs._derive.families import Jacobian, Support
from jgibbs._derive.parts import Term
from jgibbs._derive.program import Program
from jgibbs._languages.numpyro.front import Front
from jgibbs._languages.numpyro.reference import references

_TOLERANCE = 1e-4  # relative; constants in float32 leave NumPyro this far off


@lru_cache(maxsize=128)
def _passes(code: Program) -> list[bool]:
    """Room to note that a program like this one has passed. Other data would test the same code."""
    return []


def audit(front: Front, points: Sequence[State]) -> None:
    """Raise if our density is not NumPyro's."""
    program = front.program
    if _passes(program.code):
        return
    values = []
    for state in points:
        visible = state | {quantity.name: quantity.value for quantity in program.on_host(program.quantities, state)}
        values.append({name: visible[front.names[name]] for name in front.latent})
    theirs = once_on_host(lambda given: references(front.run, given), values)
    ours = [dict(zip(program.terms, summands_at(program, program.terms, state), strict=True)) for state in points]
    for name in theirs[0]:
        own = [{term: x for term, x in summands.items() if term.site == front.names[name]} for summands in ours]
        _require_agreement(name, own, [found[name] for found in theirs])
    _passes(program.code).append(True)


def _log_prob(own: dict[Term, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """With NaN where the site's outermost support, which is ours to judge, rules the point out."""
    total = np.zeros(shape)
    for term, summands in own.items():
        if isinstance(term.family, Support):
            summands = np.where(summands == 0, 0, np.nan)
            summands = summands if summands.shape == shape else summands.sum()
        if not isinstance(term.family, Jacobian):
            total = total + summands.sum(tuple(range(len(shape), summands.ndim)))
    return total


def _require_agreement(name: str, own: list[dict[Term, np.ndarray]], found: list[Any]) -> None:
    """Each element's log density may differ from NumPyro's by a constant, which changes no posterior."""
    if found[0].log_prob is None:
        return
    theirs, reliable = np.stack([x.log_prob for x in found]), np.stack([x.is_reliable for x in found])
    with np.errstate(invalid="ignore"):
        ours = np.stack([_log_prob(summands, theirs.shape[1:]) for summands in own])
        ours, theirs, reliable = (
            np.stack([np.broadcast_to(row, ours.shape[1:]) for row in x]) for x in (ours, theirs, reliable)
        )
        lost_support = reliable & np.isfinite(ours) & (theirs == -np.inf)
        comparable = reliable & np.isfinite(ours) & np.isfinite(theirs)
        gap, slack = ours - theirs, _TOLERANCE * (1 + abs(theirs))
        highest = np.where(comparable, gap - slack, -np.inf).max(0)
        lowest = np.where(comparable, gap + slack, np.inf).min(0)
    wrong = lost_support | (comparable & (highest > lowest))
    if wrong.any():
        worst = np.argmax(np.where(wrong, abs(gap), -1))
        raise ValueError(
            f"The log density that was derived for `{name}` is {ours.flat[worst]:.8g} where NumPyro's is "
            f"{theirs.flat[worst]:.8g}, so the posterior would be wrong. Write that site's log probability with "
            f"numpyro.factor, and please report the program as a bug in jgibbs."
        )
