"""Which sites move together by their gradient, and why. It goes by structure and size alone.

An exact draw or a slice of one site is the cheapest step there is, and the best where it gives a nearly new value. So
the gradient takes only sites that would hold each other back, and then all that are tied to those.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.smoothness import why_not_smooth
from jgibbs._derive.choices import Choice
from jgibbs._derive.families import Beta, Dirichlet, Exponential, Gamma, InverseGamma, Normal
from jgibbs._derive.parts import Term
from jgibbs._derive.updates import collapsing, normal

# Beyond this many tied numbers, each chain's own Cholesky factor costs more than a path of gradients.
_LARGEST_CHEAP_BLOCK = 12
_FEW = 4


class Joint(NamedTuple):
    moved: list[Choice]
    integrated_out: list[Choice]
    reason: str


def joint_steps(choices: list[Choice]) -> list[Joint]:
    """One for each group of sites that shares no term with another."""
    able = [choice for choice in choices if _may_join(choice)]
    steps: list[Joint] = []
    for first, reason in _held_back(able):
        if any(first in step.moved + step.integrated_out for step in steps) or why_not_smooth(first.blanket):
            continue
        group = [first]
        for member in group:
            near = [other for other in able if other not in group and _shared(member, other)]
            group += [other for other in near if not why_not_smooth(other.blanket)]
        out: list[Choice] = []
        for choice in sorted(group, key=lambda choice: -choice.blanket.size):
            if _can_integrate_out(choice) and not any(_shared(choice, other) for other in out):
                out.append(choice)
        steps.append(Joint([choice for choice in choices if choice in group and choice not in out], out, reason))
    return steps


def _shared(first: Choice, second: Choice) -> list[Term]:
    return [term for term in first.blanket.all_terms if term in second.blanket.all_terms]


def _may_join(choice: Choice) -> bool:
    """Labels mix no faster than their own draws, so exact draws beside them stay. So do those of imputed values."""
    blanket = choice.blanket
    if not choice.exact:
        return True
    program = blanket.program
    if any(program.site(name).kind == "discrete" for name in program.reads(blanket.all_terms)):
        return False
    is_imputed = choice.exact is normal and not blanket.prior and not blanket.is_unbounded
    return not (is_imputed and blanket.independent and blanket.site.kind == "interval" and blanket.site.shape)


def _held_back(choices: list[Choice]) -> Iterator[tuple[Choice, str]]:
    """Sites that updates of their own would leave slow, each with the reason."""
    for choice in (choice for choice in choices if not choice.exact):
        blanket, reason = choice.blanket, f"`{choice.blanket.site.name}` has no exact update: {choice.reason}"
        if blanket.site.kind != "interval" or (blanket.size > 1 and not blanket.independent):
            yield choice, reason
        for other in choices:
            if other is not choice and _shared(choice, other) and not _leaves_free(other, blanket):
                yield choice, reason
    effects = [choice for choice in choices if choice.exact is normal and choice.blanket.is_unbounded]
    for first, second in combinations(effects, 2):
        if any(term.site not in first.blanket.names + second.blanket.names for term in _shared(first, second)):
            pair = f"`{first.blanket.names[-1]}` and `{second.blanket.names[-1]}`"
            yield first, f"{pair} hold each other back, and no cheap exact draw takes both"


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
