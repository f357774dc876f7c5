"""The exact update that each site could have, if any, and which normal sites are drawn together."""

from itertools import combinations
from types import ModuleType
from typing import NamedTuple

from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import why_not_quadratic
from jgibbs._derive.families import Jacobian
from jgibbs._derive.updates import EXACT, collapsing

_SMALL_UNION, _LARGEST_UNION = 12, 200


class Choice(NamedTuple):
    """For a site, or for sites that are drawn together."""

    blanket: Blanket
    exact: ModuleType | None  # the update that applies
    reason: str = ""  # why none does


def choose(blankets: list[Blanket]) -> list[Choice]:
    return [_choice(part) for group in _with_unions(blankets) for part in _apart_from_effects(group)]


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
    quadratic = [blanket for blanket in blankets if blanket.is_unbounded and not why_not_quadratic(blanket)]
    while found := _next_union(quadratic):
        first, second, union = found
        quadratic = [blanket for blanket in quadratic if blanket not in (first, second)] + [union]
        groups = [union if blanket is first else blanket for blanket in groups if blanket is not second]
    return groups


def _next_union(quadratic: list[Blanket]) -> tuple[Blanket, Blanket, Blanket] | None:
    for first, second in combinations(sorted(quadratic, key=lambda blanket: blanket.size), 2):
        if not any(term in second.terms for term in first.terms):
            continue
        names = [site.name for site in first.program.sites if site.name in first.names + second.names]
        union = Blanket(first.structure, *names)
        # Dense algebra on a whole plate would cost more than the better mixing is worth.
        limit = min(max(_SMALL_UNION, first.largest_component + second.largest_component), _LARGEST_UNION)
        if not why_not_quadratic(union) and union.largest_component <= limit:
            return first, second, union
    return None


def _apart_from_effects(union: Blanket) -> list[Blanket]:
    """Effects leave a union with their own mean. Drawing that with them integrated out, and then them, is the same
    draw; but it needs no matrix, which a tiny sd would make singular."""
    if len(union.names) > 1:
        hyper, effects = Blanket(union.structure, *union.names[:-1]), Blanket(union.structure, union.names[-1])
        if collapsing.applies(effects, hyper):
            return [hyper, effects]
    return [union]
