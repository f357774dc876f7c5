"""Choosing an update for every site, and the further moves that help them mix."""

from itertools import combinations
from types import ModuleType
from typing import NamedTuple

from jgibbs._core.kernel import Kernel
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import why_not_quadratic
from jgibbs._derive.families import Jacobian, Normal
from jgibbs._derive.updates import EXACT, collapsing, interweaving, slicing, tabulating
from jgibbs._derive.updates.tools.blocks import Tables

_SMALL_UNION, _LARGEST_UNION = 12, 200
_LARGEST_HYPERPARAMETER = 4


class Choice(NamedTuple):
    """For a site, or for sites that are drawn together."""

    blanket: Blanket
    exact: ModuleType | None  # the update that applies
    reason: str = ""  # why none does


def choose(blankets: list[Blanket]) -> list[Choice]:
    return [_choice(group) for group in _with_unions(blankets)]


def _choice(blanket: Blanket) -> Choice:
    if blanket.bounds_itself and blanket.site.kind != "discrete":
        return Choice(blanket, None, "its bounds depend on itself")
    if jacobians := [term for term in blanket.terms if isinstance(term.family, Jacobian) and not blanket.prior]:
        return Choice(blanket, None, f"it is `{jacobians[0].site}` on an unconstrained scale")
    reason = f"its {blanket.prior.label if blanket.prior else 'flat'} prior is not conjugate"
    for update in EXACT:
        if update.suits(blanket) and not (reason := update.why_not(blanket)):
            return Choice(blanket, update)
    return Choice(blanket, None, reason)


def _with_unions(blankets: list[Blanket]) -> list[Blanket]:
    """Normal sites that share a term and are linear together, such as an intercept and its slopes, become one."""
    groups = list(blankets)
    normal = [blanket for blanket in blankets if blanket.is_unbounded and not why_not_quadratic(blanket)]
    while found := _next_union(normal):
        first, second, union = found
        normal = [blanket for blanket in normal if blanket not in (first, second)] + [union]
        groups = [union if blanket is first else blanket for blanket in groups if blanket is not second]
    return groups


def _next_union(normal: list[Blanket]) -> tuple[Blanket, Blanket, Blanket] | None:
    for first, second in combinations(sorted(normal, key=lambda blanket: blanket.size), 2):
        if not any(term in second.terms for term in first.terms):
            continue
        names = [site.name for site in first.program.sites if site.name in first.names + second.names]
        union = Blanket(first.structure, *names)
        # Dense algebra on a whole plate would cost more than the better mixing is worth.
        limit = min(max(_SMALL_UNION, first.largest_component + second.largest_component), _LARGEST_UNION)
        if not why_not_quadratic(union) and union.largest_component <= limit:
            return first, second, union
    return None


def build(
    blankets: list[Blanket], choices: list[Choice], tables: Tables
) -> tuple[list[tuple[Choice, Kernel]], list[Kernel]]:
    """The updates with their choices, and the moves that follow them in a sweep.

    A hyperparameter that would be sliced gets no update here if a move slices it with its effects integrated out.
    """
    unserved = {choice.blanket.site.name: choice.reason for choice in choices if not choice.exact}
    moves = [tabulating.build(c.blanket) for c in choices if not c.exact and tabulating.applies(c.blanket)]
    for effects in filter(_are_normal_effects, blankets):
        # Sites that are drawn in one block need no help from each other.
        partners = next(choice.blanket.names for choice in choices if effects.site.name in choice.blanket.names)
        hypers = [other for other in blankets if other.site.name not in partners and _is_small(other)]
        if collapsible := [hyper for hyper in hypers if collapsing.applies(effects, hyper)]:
            served = {name: unserved.pop(name) for hyper in collapsible if (name := hyper.site.name) in unserved}
            moves.append(collapsing.build(effects, collapsible, served))
        moves += [move for h in hypers if h not in collapsible and (move := interweaving.build(effects, h))]

    updates = []
    for choice in choices:
        if choice.exact:
            updates.append((choice, choice.exact.build(choice.blanket, tables)))
        elif choice.blanket.site.name in unserved:
            updates.append((choice, slicing.build(choice.blanket, tables, choice.reason)))
    return updates, moves


def _are_normal_effects(blanket: Blanket) -> bool:
    prior = blanket.prior
    if not (prior and isinstance(prior.family, Normal) and blanket.is_unbounded):
        return False
    return set(blanket.roles(prior)) == {"value"} and len(blanket.terms) > 1


def _is_small(blanket: Blanket) -> bool:
    return blanket.site.kind == "interval" and blanket.size <= _LARGEST_HYPERPARAMETER
