"""Choosing an update for every site, and the further moves that help them mix."""

from collections.abc import Iterator
from itertools import combinations
from types import ModuleType
from typing import NamedTuple

from jgibbs._core.kernel import Kernel
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import are_normal_effects, why_not_quadratic
from jgibbs._derive.families import Jacobian
from jgibbs._derive.updates import EXACT, collapsing, interweaving, normal, slicing, tabulating
from jgibbs._derive.updates.tools.blocks import Tables, described

_SMALL_UNION, _LARGEST_UNION = 12, 200
_LARGEST_SLICED_TWICE = 4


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


class Sweep:
    """`updates` has a kernel for each choice that no other's kernel serves, and `moves` follow them."""

    def __init__(self, blankets: list[Blanket], choices: list[Choice], tables: Tables) -> None:
        self._choices, self._tables = choices, tables
        self._unserved, self._collapses = list(choices), dict[Choice, Kernel]()
        self.moves = [tabulating.build(c.blanket) for c in choices if not c.exact and tabulating.applies(c.blanket)]
        for effects in filter(are_normal_effects, blankets):
            self._help(effects)
        self.updates = [(c, self._collapses.get(c) or self._update(c)) for c in choices if c in self._unserved]

    def _update(self, choice: Choice) -> Kernel:
        if choice.exact:
            return choice.exact.build(choice.blanket, self._tables)
        return slicing.build(choice.blanket, self._tables, choice.reason)

    def _help(self, effects: Blanket) -> None:
        """Sites that are drawn in one block with the effects need no help from each other."""
        own = next(choice for choice in self._choices if effects.site.name in choice.blanket.names)
        hypers = [choice for choice in self._choices if choice is not own]
        collapsible = [hyper for hyper in hypers if collapsing.applies(effects, hyper.blanket)]
        if steps := list(self._collapsed_steps(effects, collapsible)):
            if own.blanket.names == effects.names and own in self._unserved:
                self._collapses[own] = collapsing.build(effects, steps, is_extra=False)
            else:
                self.moves.append(collapsing.build(effects, steps, is_extra=True))
        for hyper in (hyper for hyper in hypers if hyper not in collapsible):
            sites = [Blanket(effects.structure, name) for name in hyper.blanket.names]
            moves = [interweaving.build(effects, site) for site in sites if _is_small(site)]
            self.moves += filter(None, moves)

    def _collapsed_steps(self, effects: Blanket, hypers: list[Choice]) -> Iterator[Kernel]:
        """Each takes the place of the hyperparameter's own update, unless it is a slice and that is exact."""
        for hyper in hypers:
            target = collapsing.target_without(effects, hyper.blanket)
            if hyper.exact is normal and hyper.blanket.is_unbounded:
                step, is_as_good = normal.build(hyper.blanket, self._tables, target), True
            elif _is_small(hyper.blanket):
                step, is_as_good = slicing.of_the_whole(hyper.blanket, target, hyper.reason), not hyper.exact
            else:
                continue
            if is_as_good and hyper in self._unserved and hyper not in self._collapses:
                self._unserved.remove(hyper)
                yield step
            else:
                yield described(step, is_extra=True, note="again, to help mixing")


def _is_small(blanket: Blanket) -> bool:
    return blanket.site.kind == "interval" and blanket.size <= _LARGEST_SLICED_TWICE
