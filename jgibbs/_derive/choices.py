"""The exact update that each site could have, if any, and which sites are drawn together."""

from itertools import combinations
from types import ModuleType
from typing import NamedTuple

from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import is_normal_chain, why_not_quadratic
from jgibbs._derive.analysis.sums import fixed_sums
from jgibbs._derive.families import Binomial, Jacobian
from jgibbs._derive.parts import Term
from jgibbs._derive.updates import EXACT, collapsing, paths

_SMALL_UNION, _LARGEST_UNION = 12, 200
_MOST_CATEGORIES = 32


class Choice(NamedTuple):
    """For a site, or for sites that are drawn together."""

    blanket: Blanket
    exact: ModuleType | None  # the update that applies
    reason: str = ""  # why none does

    def shared_terms(self, other: "Choice") -> list[Term]:
        return [term for term in self.blanket.all_terms if term in other.blanket.all_terms]


def choose(blankets: list[Blanket]) -> list[Choice]:
    numbers = _with_unions([blanket for blanket in blankets if blanket.site.kind != "discrete"])
    choices = [_choice(part) for group in numbers for part in _apart_from_effects(group)]
    for group in _linked([blanket for blanket in blankets if blanket.site.kind == "discrete"]):
        choices += _for_discrete(group)
    return sorted(choices, key=lambda choice: choice.blanket.program.sites.index(choice.blanket.site))


def _linked(blankets: list[Blanket]) -> list[list[Blanket]]:
    """In groups that share no term."""
    groups: list[list[Blanket]] = []
    for blanket in blankets:
        near = [group for group in groups if any(set(blanket.all_terms) & set(other.all_terms) for other in group)]
        members = [other for other in blankets if other is blanket or any(other in group for group in near)]
        groups = [group for group in groups if group not in near] + [members]
    return groups


def _union(blankets: list[Blanket]) -> Blanket:
    return Blanket(blankets[0].structure, *(x.site.name for x in blankets)) if len(blankets) > 1 else blankets[0]


def _for_discrete(group: list[Blanket]) -> list[Choice]:
    """Finite sites are drawn together where they form chains. Counts, and all that a fixed sum ties, walk."""
    whole = _choice(_union(group))
    if whole.exact is paths:
        return [whole]
    in_sums = whole.blanket.program.reads([term for term in whole.blanket.terms if fixed_sums(whole.blanket, term)])
    finite = [blanket for blanket in group if blanket.values is not None and blanket.site.name not in in_sums]
    if len(finite) < len(group):
        finite = [blanket for blanket in finite if not _is_a_count_too(blanket)]
    choices = []
    for part in _linked(finite):
        together = _choice(_union(part))
        choices += [together] if together.exact else list(map(_choice, part))
    for counts in map(_union, _linked([blanket for blanket in group if blanket not in finite])):
        choices.append(
            Choice(counts, None) if in_sums.intersection(counts.names) or len(counts.names) > 1 else _choice(counts)
        )
    return choices


def _is_a_count_too(blanket: Blanket) -> bool:
    """Beside counts, a binomial may be in a sum with those, and a long table is the prior of a first one."""
    is_binomial = blanket.prior is not None and isinstance(blanket.prior.family, Binomial)
    return is_binomial or len(blanket.values or ()) > _MOST_CATEGORIES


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
    """A chain has first call on its own start, which a coefficient would otherwise take."""
    chains, pairs = list(filter(is_normal_chain, quadratic)), combinations(sorted(quadratic, key=lambda x: x.size), 2)
    for first, second in sorted(pairs, key=lambda pair: pair[0] not in chains and pair[1] not in chains):
        if not any(term in second.terms for term in first.terms):
            continue
        names = [site.name for site in first.program.sites if site.name in first.names + second.names]
        union = Blanket(first.structure, *names)
        # Dense algebra on a whole plate would cost more than the better mixing is worth.
        limit = min(max(_SMALL_UNION, first.largest_component + second.largest_component), _LARGEST_UNION)
        is_small = union.largest_component <= limit and first not in chains and second not in chains
        if not why_not_quadratic(union) and (is_small or is_normal_chain(union)):
            return first, second, union
    return None


def _apart_from_effects(union: Blanket) -> list[Blanket]:
    """Effects leave a union with their own mean. Drawing that with them integrated out, and then them, is the same
    draw; but it needs no matrix, which a tiny sd would make singular."""
    if len(union.names) > 1 and not is_normal_chain(union):
        hyper, effects = Blanket(union.structure, *union.names[:-1]), Blanket(union.structure, union.names[-1])
        if collapsing.applies(effects, hyper):
            return [hyper, effects]
    return [union]
