"""Which hidden values are summed out while their parameters move. It goes by structure and size alone.

Given all the states, parameters are known far better than the data know them, and so they creep.
"""

from types import ModuleType

from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import are_chains
from jgibbs._derive.analysis.recursions import recursion_in
from jgibbs._derive.analysis.smoothness import spoils_gradients, why_not_smooth
from jgibbs._derive.choices import Choice
from jgibbs._derive.updates import banded, censored, enumeration, paths, strata, thinning
from jgibbs._derive.updates.tools.indicators import are_indicators
from jgibbs._derive.updates.tools.standardising import population_of
from jgibbs._derive.updates.tools.standardising_chains import chain_in_prior

_FEWEST_LABELS = 5  # fewer, such as a change point, hold nothing back, and their sum may have many modes
# Beyond this many numbers with exact draws, as in a topic model, a path of gradients costs more than it gains.
# So it does beside independent indicators, whose overrelaxed draws mix well.
_MOST_EXACT = 32
_FEW_BESIDE_EXACT = 12  # labels, which say too little of a conjugate parameter to hold it back


def to_sum_out(choices: list[Choice]) -> dict[Choice, ModuleType]:
    """Each with the update that draws it afterwards. No two share a term, and the largest have first call."""
    ways = {choice: way for choice in choices if (way := _way_to_sum(choice))}
    found: dict[Choice, ModuleType] = {}
    for choice in sorted(ways, key=lambda choice: -choice.blanket.size):
        if any(choice.shared_terms(other) for other in found):
            continue
        near = [other for other in choices if other is not choice and choice.shared_terms(other)]
        smooth = [other for other in near if not why_not_smooth(other.blanket)]
        are_all_exact = all(other.exact for other in smooth)
        is_quick_as_it_is = are_indicators(choice.blanket) or sum(other.blanket.size for other in smooth) > _MOST_EXACT
        are_few = ways[choice] is paths and choice.blanket.size <= _FEW_BESIDE_EXACT
        if not smooth or (are_all_exact and (is_quick_as_it_is or are_few)):
            continue
        names = [name for other in smooth for name in other.blanket.names]
        if choice.blanket.site.kind != "discrete" or not spoils_gradients(choice.blanket, names):
            found[choice] = ways[choice]
    return found


def states_in(blankets: list[Blanket], choices: list[Choice]) -> tuple[str, ...]:
    """The discrete sites and the chains, whether or not they are summed out; and the quantities that read those."""
    names = [name for choice in choices if choice.exact is banded for name in choice.blanket.names]
    names += [blanket.site.name for blanket in blankets if blanket.site.kind == "discrete" or _is_chain(blanket)]
    program = blankets[0].program
    return (*dict.fromkeys(names), *(x.name for x in program.quantities if not program.reads(x).isdisjoint(names)))


def _is_chain(blanket: Blanket) -> bool:
    return bool(are_chains(chain_in_prior(blanket)) or (population_of(blanket) and recursion_in(blanket)))


def _way_to_sum(choice: Choice) -> ModuleType | None:
    blanket = choice.blanket
    if censored.applies(blanket):
        return censored
    if choice.exact not in (banded, enumeration, paths, thinning, None) or _bounds_a_number(blanket):
        return None
    if choice.exact in (banded, thinning):
        return choice.exact
    bands = blanket.bands if blanket.site.kind == "discrete" else None
    has_paths = choice.exact and bands and (choice.exact is paths or not bands.width) and paths.is_cheap(blanket)
    if has_paths and (blanket.size >= _FEWEST_LABELS or strata.applies(blanket)):
        return paths
    return strata if strata.applies(blanket) else None


def _bounds_a_number(blanket: Blanket) -> bool:
    """That number's coordinates would go by stale states."""
    ends = [(site.lower, site.upper) for site in blanket.program.sites if site.kind != "discrete"]
    return not blanket.program.reads(ends).isdisjoint(blanket.names)
