"""The terms in which some sites appear, how they appear there, and which of their elements those terms tie together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jgibbs._core.by_value import Fixed
from jgibbs._derive import families
from jgibbs._derive.analysis import dependence as d
from jgibbs._derive.analysis.bands import Bands, bands_of
from jgibbs._derive.analysis.dependence import Dependence
from jgibbs._derive.analysis.facts import nonzero
from jgibbs._derive.analysis.structure import Structure
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.parts import Term
from jgibbs.dist._support import SupportLike

_MOST_PAIRS = 50_000_000
_MOST_VALUES = 10_000


class Blanket:
    """It serves while a sweep is chosen. What a sweep needs when it runs is in `target`."""

    def __init__(self, structure: Structure, *names: str) -> None:
        self.structure, self.program, self.names = structure, structure.program, names
        self.sites = [self.program.site(name) for name in names]
        self.site, self.size = self.sites[0], sum(site.size for site in self.sites)
        self._on = structure.on(*names)
        self._dependences = {term: found for term in self.program.terms if (found := self._of_summands(term))}
        self.all_terms = list(self._dependences)
        # An exact update keeps to the site's own bounds by truncation.
        self.terms = [term for term in self.all_terms if not self._only_bounds_it(term)]

    def roles(self, term: Term) -> dict[str, Dependence]:
        """The term's parameters that depend on the sites."""
        outputs = term.family.by_role() | ({} if term.weight is None else {"weight": term.weight})
        return {role: found for role, output in outputs.items() if (found := self._on[output])}

    def dependence(self, term: Term) -> Dependence:
        """That of the term's summands."""
        return self._dependences[term]

    def dependence_through(self, term: Term, role: str) -> Dependence | None:
        """The part of that which comes from one role."""
        return self._of_summands(term, role)

    def _of_summands(self, term: Term, only: str | None = None) -> Dependence | None:
        parts = []
        for role, found in self.roles(term).items():
            if only not in (None, role):
                continue
            batch_ndim = len(found.shape) - term.family.event_ndims.get(role, 0)
            if event_axes := range(batch_ndim, len(found.shape)):
                found = replace(d.reduce(found, event_axes), shape=found.shape[:batch_ndim])
            parts.append(found)
        if not parts:
            return None
        whole = d.combine(parts, term.shape)
        counts = None if term.weight is None else self.structure.facts.ask(term.weight, nonzero)
        return d.or_none(whole if counts is None else d.take(whole, np.where(counts, d.positions(term.shape), -1)))

    def _only_bounds_it(self, term: Term) -> bool:
        is_flat = isinstance(term.family, families.Uniform) and set(self.roles(term)) == {"value"}
        return term.site in self.names and (is_flat or isinstance(term.family, families.Support))

    @cached_property
    def target(self) -> Target:
        roles = tuple(tuple(self.roles(term)) for term in self.terms)
        return Target(self.program.code, tuple(self.sites), tuple(self.terms), roles)

    @cached_property
    def whole_target(self) -> Target:
        """With the sites' own bounds among its terms."""
        return Target(self.program.code, tuple(self.sites), tuple(self.all_terms), ())

    @cached_property
    def values(self) -> range | None:
        """All that discrete sites can take, if the data fix those and they are few enough to go through."""
        if self.site.kind != "discrete":
            return None
        ask = self.structure.facts.ask
        firsts = [ask(site.lower, np.min) for site in self.sites]
        lasts = [ask(site.upper, np.max) for site in self.sites]
        if None in firsts + lasts or not max(lasts) - min(firsts) < _MOST_VALUES:
            return None
        return range(int(min(firsts)), int(max(lasts)) + 1)

    @property
    def prior(self) -> Term | None:
        """The first site's. None if it is flat."""
        return next((term for term in self.terms if term.site == self.site.name), None)

    def has_prior(self, *kinds: type[families.Family]) -> bool:
        """One of these families, or a flat one."""
        return self.prior is None or isinstance(self.prior.family, kinds)

    @property
    def bounds_itself(self) -> bool:
        return any(self._on[end] for site in self.sites for end in (site.lower, site.upper))

    def is_always(self, output: int, number: float) -> bool:
        """Whether all of a term's field, or of a site's bound, is known to be this number."""
        return bool(self.structure.facts.ask(output, Fixed(_all_are, np.equal, number)))

    def lies_within(self, lower: float, upper: float) -> bool:
        """Whether the first site's bounds are known to keep it there."""
        ask, site = self.structure.facts.ask, self.site
        is_above = lower == -np.inf or ask(site.lower, Fixed(_all_are, np.greater_equal, lower))
        return bool(is_above and (upper == np.inf or ask(site.upper, Fixed(_all_are, np.less_equal, upper))))

    def fills(self, lower: float, upper: float) -> bool:
        """Whether its bounds are known to cut nothing off this interval."""
        ask, site = self.structure.facts.ask, self.site
        return bool(
            ask(site.lower, Fixed(_all_are, np.less_equal, lower))
            and ask(site.upper, Fixed(_all_are, np.greater_equal, upper))
        )

    @property
    def is_unbounded(self) -> bool:
        return self.site.kind == "interval" and self.fills(-np.inf, np.inf)

    @cached_property
    def support(self) -> SupportLike:
        """What the engine is told, and compiles for. A bound that comes from the data is left to the support's term."""
        if self.site.kind not in ("interval", "ordered"):
            return self.site.kind
        lower, upper = self.site.written_bounds
        if lower is None:
            lower = 0.0 if self.lies_within(0, np.inf) else -np.inf
        if upper is None:
            upper = 1.0 if lower == 0 and self.lies_within(0, 1) else np.inf
        return lower, upper

    @cached_property
    def ties(self) -> Any:
        """Which elements are in one term at one time, as a sparse matrix. None: perhaps all."""
        return self.ties_by([term for term in self.terms if not self.dependence(term).one_to_one])

    @cached_property
    def possible_ties(self) -> Any:
        """The same, counting every element that a latent index might pick."""
        return self.ties_by(self.all_terms if self.site.kind == "discrete" else self.terms)

    @cached_property
    def bands(self) -> Bands | None:
        ties = self.possible_ties if self.site.kind == "discrete" else self.ties
        return None if ties is None else bands_of(ties)

    def ties_by(self, terms: Sequence[Term]) -> Any:
        from scipy import sparse

        graph = sparse.eye_array(self.size, dtype=bool, format="csr")
        for pattern in (self.dependence(term).pattern for term in terms):
            if pattern is None or np.sum(np.diff(pattern.indptr).astype(float) ** 2) > _MOST_PAIRS:
                return None if self.size > 1 else graph
            graph = graph + pattern.T @ pattern
        return graph.tocsr()

    @property
    def independent(self) -> bool:
        return self.ties is not None and self.ties.nnz == self.size

    @cached_property
    def components(self) -> np.ndarray:
        """A label for each element. Those with different labels are independent given the rest."""
        from scipy.sparse.csgraph import connected_components

        return np.zeros(self.size, int) if self.ties is None else connected_components(self.ties, directed=False)[1]

    @property
    def largest_component(self) -> int:
        return int(np.bincount(self.components).max())


def _all_are(compare: Any, bound: float, values: np.ndarray) -> bool:
    return bool(np.all(compare(values, bound)))


def independent_sets(ties: Any, size: int, most: int = 8) -> list[np.ndarray] | None:
    """Sets of elements within which none are tied, or None if a greedy colouring needs more than `most` of them."""
    colours = colours_of(ties, size, most)
    return [np.flatnonzero(colours == c) for c in range(colours.max() + 1)] if colours.max() < most else None


def colours_of(ties: Any, size: int, most: float = np.inf) -> np.ndarray:
    """Numbers that differ for elements that are tied. It stops at the first that reaches `most`."""
    if ties is None:
        return np.arange(size)
    colours = np.zeros(size, int)
    for i in np.flatnonzero(np.diff(ties.indptr) > 1):
        neighbours = ties.indices[ties.indptr[i] : ties.indptr[i + 1]]
        taken = set(colours[neighbours[neighbours < i]].tolist())
        colours[i] = min(set(range(len(taken) + 1)) - taken)
        if colours[i] >= most:
            break
    return colours
