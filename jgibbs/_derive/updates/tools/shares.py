"""Each element's share of the log density: the summands in which it appears."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.parts import Shape, Site, Term
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import Table, Tables

# Every summand goes to every element; each goes to the element in its place; or pairs of a summand and an element.
_Route: TypeAlias = Literal["all", "own"] | tuple[Table, Table]


@dataclass(frozen=True)
class Shares:
    """`shares(state, data)` has the site's shape, or is a vector if it is for only some elements."""

    program: Program
    site: Site
    terms: tuple[Term, ...]
    routes: tuple[_Route, ...]
    shape: Shape

    @classmethod
    def of(
        cls, blanket: Blanket, terms: Sequence[Term], tables: Tables, elements: np.ndarray | None = None
    ) -> "Shares":
        patterns, shape = {term: blanket.dependence(term).pattern for term in terms}, blanket.site.shape
        if elements is not None:
            patterns = {term: x if x is None else x[:, elements] for term, x in patterns.items()}
            patterns, shape = {term: x for term, x in patterns.items() if x is None or x.nnz}, elements.shape
        routes = tuple(_route(pattern, math.prod(shape), tables, elements is None) for pattern in patterns.values())
        return cls(blanket.program.code, blanket.site, tuple(patterns), routes, shape)

    @classmethod
    def of_groups(cls, blanket: Blanket, members: Any, tables: Tables) -> "Shares":
        """For each row of a sparse matrix, the summands that have any of its elements."""
        patterns = (blanket.dependence(term).pattern for term in blanket.all_terms)
        routes = tuple(_route(x if x is None else x @ members.T, members.shape[0], tables, True) for x in patterns)
        return cls(blanket.program.code, blanket.site, tuple(blanket.all_terms), routes, members.shape[:1])

    def __call__(self, state: State, data: Any) -> Array:
        total = jnp.zeros(math.prod(self.shape))
        for term, route in zip(self.program.evaluate(self.terms, state, data), self.routes, strict=True):
            summands = term.summands().ravel()
            if route == "all":
                total += summands.sum()
            elif route == "own":
                total += summands
            else:
                total += jax.ops.segment_sum(summands[route[0](data)], route[1](data), total.size)
        return total.reshape(self.shape)


def _route(pattern: Any, size: int, tables: Tables, is_whole: bool) -> _Route:
    if pattern is None or (size == 1 and is_whole):
        return "all"
    summands, elements = pattern.nonzero()
    if pattern.shape[0] == size and all(np.array_equal(index, np.arange(size)) for index in (summands, elements)):
        return "own"
    return tables.add(summands), tables.add(elements)
