"""Choosing an update for every site."""

from itertools import combinations
from typing import Any

import numpy as np

from jgibbs._core.kernel import Block
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.blocks import Refusal, Tables
from jgibbs._derive.by_element import enumeration_rule, slice_rule
from jgibbs._derive.interweave import interweavings
from jgibbs._derive.normal_rule import is_quadratic, normal_rule
from jgibbs._derive.rules import beta_rule, dirichlet_rule, gamma_rule, wishart_rule

_RULES: dict[str, dict[str, Any]] = {
    "interval": {"normal": normal_rule, "gamma": gamma_rule, "beta": beta_rule},
    "ordered": {"normal": normal_rule},
    "simplex": {"Dirichlet": dirichlet_rule},
    "positive_definite": {"Wishart": wishart_rule},
    "discrete": {"enumeration": enumeration_rule},
}
_SMALL_UNION, _LARGEST_UNION = 12, 200


def _blocks_for(blanket: Blanket, tables: Tables) -> list[Block]:
    if blanket.bounds_itself and blanket.sites[0].kind != "discrete":
        return slice_rule(blanket, tables, "its bounds depend on itself")
    refusals: list[str] = []
    lower, upper = (np.nan if end is None else end for end in blanket.bounds)
    # It would be no news that a variable which may be negative is not a gamma.
    plausible = {"gamma": np.all(lower >= 0), "beta": np.all(lower >= 0) and np.all(upper <= 1)}
    for family, rule in _RULES[blanket.sites[0].kind].items():
        try:
            return rule(blanket, tables)
        except Refusal as refusal:
            refusals += [f"{refusal} (so not {family})"] if plausible.get(family, True) else []
    return slice_rule(blanket, tables, "; ".join(refusals))


def _unions(blankets: dict[str, Blanket]) -> list[Blanket]:
    """Normal sites that share a term and are linear together, such as an intercept and its slopes, become one."""
    groups = list(blankets.values())
    free = [
        b
        for b in groups
        if b.sites[0].kind == "interval" and not b.is_bounded_beyond(-np.inf, np.inf) and is_quadratic(b)
    ]
    while True:
        for first, second in combinations(sorted(free, key=lambda b: b.size), 2):
            if not any(term in second.terms for term in first.terms):
                continue
            union = Blanket(
                first.program, first.structure, *(name for name in blankets if name in first.names + second.names)
            )
            # Dense algebra on a whole plate would cost more than the better mixing is worth.
            limit = min(max(_SMALL_UNION, first.largest_component + second.largest_component), _LARGEST_UNION)
            if is_quadratic(union) and union.largest_component <= limit:
                free = [b for b in free if b not in (first, second)] + [union]
                groups = [union if b is first else b for b in groups if b is not second]
                break
        else:
            return groups


def choose_blocks(
    blankets: dict[str, Blanket], tables: Tables, data: Any
) -> tuple[dict[tuple[str, ...], list[Block]], list[Block]]:
    """The blocks of each site or union of sites, and the further moves that only help them mix."""
    groups = _unions(blankets)
    updates = {group.names: _blocks_for(group, tables) for group in groups}
    # Sites that are drawn in one block need no help from each other.
    partners = {name: group.names for group in groups for name in group.names}
    moves = [
        block
        for name, effects in blankets.items()
        for block in interweavings(effects, [b for other, b in blankets.items() if other not in partners[name]], data)
    ]
    return updates, moves
