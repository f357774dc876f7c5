"""A model as a front end hands it over: its parts, and one graph that computes all their arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.graph import Graph
from jgibbs._core.host.interpreter import interpret
from jgibbs._core.kernel import State
from jgibbs._derive.graphs.lifting import lifted
from jgibbs._derive.graphs.loops import with_loops_opened
from jgibbs._derive.graphs.reach import inputs_behind
from jgibbs._derive.graphs.replay import replay
from jgibbs._derive.names import unused_name
from jgibbs._derive.parts import Draft, Observation, Probabilities, Quantity, Requirement, Simulator, Site, Term

Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Program:
    """The graph takes the constants, which are the data, and then the sites' values.

    Programs that differ only in the values of their constants are equal.
    """

    graph: Graph
    sites: tuple[Site, ...]
    terms: tuple[Term, ...]
    quantities: tuple[Quantity, ...]
    observations: tuple[Observation, ...]
    requirements: tuple[Requirement, ...]
    probabilities: tuple[Probabilities, ...]
    simulators: tuple[Simulator, ...]
    constants: tuple[np.ndarray, ...] = field(default=(), compare=False, repr=False)

    @classmethod
    def of(cls, closed: Any, draft: Draft) -> "Program":
        """From the jaxpr of a function from the sites' values to a draft, and the form of that draft."""
        return cls._from(*lifted(with_loops_opened(Graph.of(closed))), draft)

    @classmethod
    def _from(cls, graph: Graph, constants: Sequence[np.ndarray], draft: Draft) -> "Program":
        """The graph's outputs are the draft's leaves. Constants that it does not use are dropped."""
        used = {number: x for number, x in zip(graph.inputs, constants, strict=False) if number in graph.used}
        graph = replace(graph, inputs=(*used, *graph.inputs[len(constants) :]))
        numbered = jax.tree.unflatten(jax.tree.structure(draft), range(len(graph.outputs)))
        parts = {name: tuple(listed) for name, listed in vars(numbered).items()}
        program = cls(graph, **parts, constants=tuple(used.values()))
        return replace(program, terms=tuple(map(program._with_guards, program.terms)))

    def _with_guards(self, term: Term) -> Term:
        return replace(term, guarded=tuple(r for r in term.family.positive if self.reads(getattr(term.family, r))))

    def with_terms(self, terms: Sequence[Term]) -> "Program":
        """With only these of its terms, and without what served only to check it."""
        return self.with_parts(replace(self._draft(), terms=list(terms)))

    def with_parts(self, draft: Draft) -> "Program":
        """With only these of its parts, which must not read a site that is left out."""
        graph, first = self.part(draft), len(self.constants)
        numbers = dict(zip(self.shapes, graph.inputs[first:], strict=True))
        inputs = (*graph.inputs[:first], *(numbers.pop(site.name) for site in draft.sites))
        # A loop takes in sites that only its other results depend on.
        idle = {n: np.zeros(graph.types[n].shape, graph.types[n].dtype) for n in numbers.values() if n in graph.used}
        return Program._from(replace(graph, inputs=inputs, literals={**graph.literals, **idle}), self.constants, draft)

    def _draft(self) -> Draft:
        return Draft(list(self.sites), list(self.terms), list(self.quantities), list(self.observations))

    def rewritten(self, edit: Callable[["Program", State], Draft], shapes: Mapping[str, Any]) -> "Program":
        """The program that `edit(program, state)` drafts from sites with these shapes and dtypes.

        It is given this program with its constants traced, and mostly changes what `program.opened(state)` returns.
        """

        def drafted(constants: tuple[Any, ...], *values: Array) -> Draft:
            return edit(replace(self, constants=constants), dict(zip(shapes, values, strict=True)))

        closed, draft = jax.make_jaxpr(drafted, return_shape=True)(self.constants, *shapes.values())
        graph, new_constants = lifted(Graph.of(closed), scalars=False)
        return Program._from(graph, (*new_constants, *self.constants), draft)

    def opened(self, state: State, changes: Mapping[int, Any] | None = None) -> Draft:
        """The parts with their arrays, for a rewrite to edit. `changes` give marked outputs other values."""
        changes = {self.graph.outputs[output]: value for output, value in (changes or {}).items()}
        arrays = replay(self.graph, [*self.constants, *(state[site.name] for site in self.sites)], changes)
        return jax.tree.map(arrays.__getitem__, self._draft())

    def opened_with(self, state: State, numbers: Sequence[int]) -> tuple[Draft, dict[int, Array]]:
        """The same, and also those of the graph's inner values that have these numbers."""
        graph = replace(self.graph, outputs=(*self.graph.outputs, *numbers))
        arrays = replay(graph, [*self.constants, *(state[site.name] for site in self.sites)], {})
        return jax.tree.map(arrays.__getitem__, self._draft()), dict(zip(graph.outputs, arrays, strict=True))

    @cached_property
    def code(self) -> "Program":
        """Without the constants, which a cached function should not keep alive."""
        return replace(self, constants=())

    @property
    def data(self) -> dict[str, Any]:
        return {"constants": self.constants}

    @property
    def given(self) -> dict[int, np.ndarray]:
        """The constants, by their numbers in the graph."""
        return dict(zip(self.graph.inputs, self.constants, strict=False))

    @property
    def shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        return {site.name: jax.ShapeDtypeStruct(site.shape, np.dtype(site.dtype)) for site in self.sites}

    def site(self, name: str) -> Site:
        return next(site for site in self.sites if site.name == name)

    def terms_of(self, site: str) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.site == site)

    def unused_name(self, wanted: str) -> str:
        taken = {*self.shapes, *(quantity.name for quantity in self.quantities), *(x.site for x in self.observations)}
        return unused_name(wanted, taken)

    def reads(self, outputs: Any) -> set[str]:
        """The sites that any of a tree of outputs depends on."""
        first, behind = len(self.graph.inputs) - len(self.sites), inputs_behind(self.graph)
        places = set().union(*(behind[output] for output in jax.tree.leaves(outputs)))
        return {self.sites[place - first].name for place in places if place >= first}

    def part(self, outputs: Any) -> Graph:
        """The steps behind a tree of outputs."""
        return _part(self.graph, tuple(jax.tree.leaves(outputs)))

    def evaluate(self, outputs: Tree, state: State, data: Any) -> Tree:
        """A tree of outputs, such as a term, with arrays in their places. It looks up only the sites it reads."""
        numbers, tree = jax.tree.flatten(outputs)
        return jax.tree.unflatten(tree, replay(self.part(numbers), self._arguments(numbers, state, data["constants"])))

    def on_host(self, outputs: Any, state: State | None = None) -> Any:
        """The same in NumPy, with the program's own constants."""
        numbers, tree = jax.tree.flatten(outputs)
        arguments = map(np.asarray, self._arguments(numbers, state or {}, self.constants))
        return jax.tree.unflatten(tree, interpret(self.part(numbers), list(arguments)))

    def _arguments(self, outputs: Sequence[int], state: State, constants: Sequence[Any]) -> list[Any]:
        """A loop takes in sites that only its other results depend on. Zeros do for those."""
        read = self.reads(outputs)
        values: list[Any] = [state[s.name] if s.name in read else np.zeros(s.shape, s.dtype) for s in self.sites]
        return [*constants, *values]

    def total(self, terms: Sequence[Term], state: State, data: Any) -> Array:
        return sum((term.summands().sum() for term in self.evaluate(terms, state, data)), jnp.zeros(()))

    @cached_property
    def _hash(self) -> int:
        return hash((self.graph, self.sites, self.terms))

    def __hash__(self) -> int:
        return self._hash


@lru_cache(maxsize=1024)
def _part(graph: Graph, outputs: tuple[int, ...]) -> Graph:
    return graph.only(graph.outputs[output] for output in outputs)
