"""Whether sites stand in their terms in a given way. Each function gives the reason why not, in words, or None."""

from collections.abc import Collection

from jgibbs._derive import families
from jgibbs._derive.analysis.bands import Bands
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.families.links import BinomialByLogit
from jgibbs._derive.parts import Term

Role = tuple[type[families.Family], str]
_IN_WORDS = {"a": "first shape", "b": "second shape", "lower": "lower bound", "upper": "upper bound"}
_WIDEST_BAND = 24  # room for a level beside a monthly season


def place_in(blanket: Blanket, term: Term) -> str:
    """Such as "the sd of `y`"."""
    if isinstance(term.family, families.Support):
        return f"the bounds of `{term.site}`"
    if isinstance(term.family, families.Other):
        return f"the {term.label} term of `{term.site}`"
    roles = [_IN_WORDS.get(role, role) for role in blanket.roles(term)]
    return f"the {' and '.join(roles)} of `{term.site}` ({term.label})"


def why_not_only_as(blanket: Blanket, allowed: Collection[Role]) -> str | None:
    """That in each term it has one role, which is among these."""
    for term in blanket.terms:
        if (type(term.family), *blanket.roles(term)) not in allowed:
            return f"it is in {place_in(blanket, term)}"
    return None


def why_not_itself_as(blanket: Blanket, allowed: Collection[Role]) -> str | None:
    """The same, and that the role is the site's elements as they are."""
    if reason := why_not_only_as(blanket, allowed):
        return reason
    for term in blanket.terms:
        if not all(dependence.copy for dependence in blanket.roles(term).values()):
            return f"{place_in(blanket, term)} is a function of it, and not itself"
    return None


def why_not_quadratic(blanket: Blanket) -> str | None:
    for term in blanket.terms:
        roles = blanket.roles(term)
        is_normal = isinstance(term.family, families.Normal | families.HalfNormal | families.MultivariateNormal)
        if not is_normal or set(roles) - {"value", "mean"}:
            return f"it is in {place_in(blanket, term)}"
        if not all(dependence.linear for dependence in roles.values()):
            return f"{place_in(blanket, term)} is not linear in it"
    return None if blanket.terms else "no term depends on it"


def are_narrow(bands: Bands | None) -> bool:
    return bands is not None and 0 < bands.width <= _WIDEST_BAND


def are_chains(bands: Bands | None) -> bool:
    """Whether going along them is cheaper than dense algebra on each."""
    return bands is not None and are_narrow(bands) and bands.longest > 3 * bands.width


def is_normal_chain(blanket: Blanket) -> bool:
    is_quadratic = blanket.is_unbounded and not why_not_quadratic(blanket)
    return is_quadratic and not blanket.independent and are_chains(blanket.bands)


def is_binomial_size(blanket: Blanket, term: Term) -> bool:
    """Whether the term has the site as that, as it is, and in no other way."""
    roles = blanket.roles(term)
    is_binomial = isinstance(term.family, families.Binomial | BinomialByLogit)
    return is_binomial and set(roles) == {"size"} and roles["size"].copy


def are_normal_effects(blanket: Blanket) -> bool:
    """Whether the site has a normal prior, and something depends on it."""
    prior = blanket.prior
    if not (prior and isinstance(prior.family, families.Normal) and blanket.is_unbounded):
        return False
    return set(blanket.roles(prior)) == {"value"} and len(blanket.terms) > 1
