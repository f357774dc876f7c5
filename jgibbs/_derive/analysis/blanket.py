"""The terms in which some sites appear, and which of their elements those terms tie together."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jgibbs._derive.analysis.dependence import Dependence
from jgibbs._derive.analysis.structure import Structure
from jgibbs._derive.program import Program, Term

_MOST_PAIRS = 50_000_000


class Blanket:
    def __init__(self, program: Program, structure: Structure, *names: str) -> None:
        self.program, self.structure, self.names = program, structure, names
        self.sites = [program.sites[name] for name in names]
        self.size = sum(site.size for site in self.sites)
        self._on = structure.on(*names)
        self.all_terms = [term for term in program.terms if self._on[term.log_density]]
        # An exact update keeps to the site's own support by truncation.
        self.terms = [term for term in self.all_terms if not (term.family == "support" and term.site in names)]

    def roles(self, term: Term) -> dict[str, Dependence]:
        """The term's parameters that depend on the sites."""
        return {name: found for name, output in term.parameters.items() if (found := self._on[output])}

    def dependence(self, term: Term) -> Any:
        return self._on[term.log_density]

    @property
    def bounds_itself(self) -> bool:
        return any(self._on[end] for site in self.sites for end in (site.lower, site.upper))

    @cached_property
    def bounds(self) -> tuple[Any, Any]:
        """The first site's, or None for one that depends on another site."""
        return self.structure.known(self.sites[0].lower), self.structure.known(self.sites[0].upper)

    def is_bounded_beyond(self, lower: float, upper: float) -> bool:
        first, last = self.bounds
        return first is None or last is None or bool(np.any(first > lower) or np.any(last < upper))

    @cached_property
    def ties(self) -> Any:
        """Which elements are in one term at one time, as a sparse matrix. None: perhaps all."""
        return self._graph([term for term in self.terms if not self.dependence(term).one_to_one])

    @cached_property
    def possible_ties(self) -> Any:
        """The same, counting every element that a latent index might pick."""
        return self._graph(self.terms)

    def _graph(self, terms: Sequence[Term]) -> Any:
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


def colours(graph: Any, size: int, most: int) -> list[np.ndarray] | None:
    """Sets of elements within which none are tied, or None if a greedy search needs more than `most` sets."""
    if graph is None:
        return [np.array([i]) for i in range(size)] if size <= most else None
    colour = np.zeros(size, int)
    for i in np.flatnonzero(np.diff(graph.indptr) > 1):
        neighbours = graph.indices[graph.indptr[i] : graph.indptr[i + 1]]
        colour[i] = min(set(range(most + 1)) - set(colour[neighbours[neighbours < i]].tolist()))
        if colour[i] == most:
            return None
    return [np.flatnonzero(colour == c) for c in range(colour.max() + 1)]
