"""Which sites move together by their gradient, and why. It goes by structure and size alone.

An exact draw or a slice of one site is the cheapest step there is, and the best where it gives a nearly new value. So
the gradient takes only sites that would hold each other back, and then all that are tied to those.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, combinations
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.smoothness import why_not_smooth
from jgibbs._derive.choices import Choice
from jgibbs._derive.families import Beta, Dirichlet, Exponential, Gamma, InverseGamma, Normal
from jgibbs._derive.hidden import to_sum_out
from jgibbs._derive.updates import collapsing, normal

# Beyond this many tied numbers, each chain's own Cholesky factor costs more than a path of gradients.
_LARGEST_CHEAP_BLOCK = 12
_FEW = 4


class Joint(NamedTuple):
    moved: list[Choice]
    hidden: dict[Choice, ModuleType]  # states that are summed out, each with the update that then draws them
    effects: list[Choice]  # conjugate ones that are integrated out
    reason: str


def joint_steps(choices: list[Choice]) -> list[Joint]:
    """One for each group of sites that shares no term with another."""
    hidden = to_sum_out(choices)
    summed = {name for choice in hidden for name in choice.blanket.names}
    able = [choice for choice in choices if choice not in hidden and _may_join(choice, summed)]
    steps: list[Joint] = []
    for first, reason in chain(_beside_states(hidden, able), _held_back(able)):
        if any(first in step.moved + step.effects for step in steps) or why_not_smooth(first.blanket):
            continue
        group = [first]
        for member in group:
            near = [other for other in (*hidden, *able) if other not in group and member.shared_terms(other)]
            group += [other for other in near if other in hidden or not why_not_smooth(other.blanket)]
        out = [choice for choice in hidden if choice in group]
        for choice in sorted(group, key=lambda choice: -choice.blanket.size):
            if _can_integrate_out(choice) and not any(choice.shared_terms(other) for other in out):
                out.append(choice)
        moved = [choice for choice in choices if choice in group and choice not in out]
        states = {choice: hidden[choice] for choice in out if choice in hidden}
        steps.append(Joint(moved, states, [choice for choice in out if choice not in hidden], reason))
    return steps


def _may_join(choice: Choice, summed: set[str]) -> bool:
    """Labels that are not summed out mix no faster than their own draws, so exact draws beside them stay.

    So do those of imputed values.
    """
    blanket = choice.blanket
    if not choice.exact:
        return True
    program = blanket.program
    labels = {name for name in program.reads(blanket.all_terms) if program.site(name).kind == "discrete"}
    if labels and labels.isdisjoint(summed):
        return False
    is_imputed = choice.exact is normal and not blanket.prior and not _is_coefficient(blanket)
    return not (is_imputed and blanket.independent and blanket.site.kind == "interval" and blanket.site.shape)


def _beside_states(hidden: Iterable[Choice], choices: list[Choice]) -> Iterator[tuple[Choice, str]]:
    for states in hidden:
        for choice in (choice for choice in choices if choice.shared_terms(states)):
            yield choice, f"given `{states.blanket.names[-1]}` they would creep"


def _held_back(choices: list[Choice]) -> Iterator[tuple[Choice, str]]:
    """Sites that updates of their own would leave slow, each with the reason."""
    for choice in (choice for choice in choices if not choice.exact):
        blanket, reason = choice.blanket, f"`{choice.blanket.site.name}` has no exact update: {choice.reason}"
        if blanket.site.kind != "interval" or (blanket.size > 1 and not blanket.independent):
            yield choice, reason
        for other in choices:
            if other is not choice and choice.shared_terms(other) and not _leaves_free(other, blanket):
                yield choice, reason
    effects = [choice for choice in choices if choice.exact is normal and _is_coefficient(choice.blanket)]
    for first, second in combinations(effects, 2):
        if any(term.site not in first.blanket.names + second.blanket.names for term in first.shared_terms(second)):
            pair = f"`{first.blanket.names[-1]}` and `{second.blanket.names[-1]}`"
            yield first, f"{pair} hold each other back, and no cheap exact draw takes both"


def _is_coefficient(blanket: Blanket) -> bool:
    """With a normal prior, or with a uniform one between fixed ends."""
    is_fixed = blanket.site.kind == "interval" and None not in blanket.site.written_bounds
    return blanket.is_unbounded or (is_fixed and not blanket.prior and not np.isinf(blanket.support).any())


def _leaves_free(neighbour: Choice, sliced: Blanket) -> bool:
    """Whether this is a cheap normal draw, and the sliced site is the noise's sd or has it integrated out."""
    blanket = neighbour.blanket
    if not neighbour.exact or blanket.largest_component > _LARGEST_CHEAP_BLOCK:
        return False
    effects = Blanket(blanket.structure, blanket.names[-1])
    if sliced.size <= _FEW and collapsing.applies(effects, sliced):
        return True
    shared = [term for term in sliced.all_terms if term in blanket.all_terms]
    is_sd = all(isinstance(term.family, Normal) and set(sliced.roles(term)) == {"sd"} for term in shared)
    return is_sd and neighbour.exact is normal and not any(term.site in blanket.names for term in shared)


def _can_integrate_out(choice: Choice) -> bool:
    """Conjugate effects that only observations depend on. Left in, they would make a funnel with their prior's size."""
    blanket, prior = choice.blanket, choice.blanket.prior
    if not (choice.exact and prior and isinstance(prior.family, Beta | Dirichlet | Exponential | Gamma | InverseGamma)):
        return False
    program, site = blanket.program, blanket.site
    if site.kind == "interval" and not blanket.fills(0, 1 if isinstance(prior.family, Beta) else np.inf):
        return False
    is_last = all(term.site == site.name or term.site not in program.shapes for term in blanket.all_terms)
    return is_last and site.size > 1 and (len(program.reads(prior)) > 1 or site.size > _LARGEST_CHEAP_BLOCK)
