"""The counts that a sum ties together. Where its total is fixed, none of them can move alone."""

from typing import NamedTuple

import numpy as np

from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.facts import as_it_is
from jgibbs._derive.checks.examples import example
from jgibbs._derive.families import Equal, Support
from jgibbs._derive.parts import Term

_TRIALS = 8


class Sum(NamedTuple):
    elements: tuple[int, ...]
    signs: tuple[int, ...]
    is_fixed: bool


def sums_in(blanket: Blanket) -> list[Sum]:
    """The sets of elements that meet in one parameter. Unless their total is fixed, they are only guessed to add up."""
    fixed = [found for term in blanket.terms for found in fixed_sums(blanket, term)]
    if fixed and np.bincount(np.concatenate([found.elements for found in fixed])).max() > 1:
        raise _refusal(blanket, "has elements that are in two sums with fixed totals, as in a table with known margins")
    is_tied = np.isin(np.arange(blanket.size), [element for found in fixed for element in found.elements])
    loose = {
        tuple(elements.tolist()): None
        for term in blanket.terms
        for role in (blanket.roles(term) if not isinstance(term.family, Support) else ())
        for elements in _groups(blanket, term, role).values()
        if not is_tied[elements].any()
    }
    return fixed + [Sum(elements, (1,) * len(elements), False) for elements in loose]


def fixed_sums(blanket: Blanket, term: Term) -> list[Sum]:
    """Those that the term fixes. No exactness rests on the signs, which are found by trying."""
    if not isinstance(term.family, Equal) or not (groups := _groups(blanket, term, "difference")):
        return []
    program, difference = blanket.program, term.family.difference
    for number in program.part(difference).used.intersection(program.given):
        blanket.structure.facts.values.ask(number, as_it_is)  # other data are tried afresh
    state = example(program)

    def at(changes: np.ndarray) -> np.ndarray:
        parts = np.split(changes, np.cumsum([site.size for site in blanket.sites])[:-1])
        moved = {s.name: state[s.name] + part.reshape(s.shape) for s, part in zip(blanket.sites, parts, strict=True)}
        return np.broadcast_to(program.on_host(difference, state | moved), term.shape).ravel()

    before, slopes = at(np.zeros(blanket.size, int)), {summand: list[float]() for summand in groups}
    for place in range(max(map(len, groups.values()))):
        change = at(np.bincount([x[place] for x in groups.values() if place < len(x)], minlength=blanket.size)) - before
        for summand in (summand for summand, elements in groups.items() if place < len(elements)):
            slopes[summand].append(change[summand])
    for far in np.random.default_rng(0).integers(-50, 50, (_TRIALS, blanket.size)):
        change = at(far) - before
        if not np.allclose([change[i] - far[elements] @ slopes[i] for i, elements in groups.items()], 0):
            return []
    if not all(np.allclose(np.abs(found), abs(found[0])) for found in slopes.values()):
        raise _refusal(blanket, f"is in `{term.site}`, a sum with a fixed total, with weights of different sizes")
    return [
        Sum(tuple(x.tolist()), tuple(map(int, np.sign(slopes[i]))), True) for i, x in groups.items() if slopes[i][0]
    ]


def _groups(blanket: Blanket, term: Term, role: str) -> dict[int, np.ndarray]:
    """For each summand in which the role has several elements, those."""
    if not (dependence := blanket.dependence_through(term, role)):
        return {}
    if (pattern := dependence.pattern) is None:
        return {0: np.arange(blanket.size)} if blanket.size > 1 else {}
    summands = np.flatnonzero(np.diff(pattern.indptr) > 1).tolist()
    return {i: np.sort(pattern.indices[pattern.indptr[i] : pattern.indptr[i + 1]]) for i in summands}


def _refusal(blanket: Blanket, problem: str) -> ValueError:
    names = " or ".join(f"`{name}`" for name in blanket.names)
    return ValueError(
        f"{names} {problem}, so moves between pairs of counts might not reach all values. Sample only the counts that "
        f"are free, work out the others from the totals, and give those their distribution as if they were observed."
    )
