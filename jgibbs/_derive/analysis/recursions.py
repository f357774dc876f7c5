"""A path that is built from a site's elements by `cumsum` or a `scan`, as a non-centred chain is.

Each step must be `slope * last + offset + scale * element`, where those three depend on neither.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.graph import Graph, ScanParts, Step, graphs_in, nested
from jgibbs._core.kernel import State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.dependence import Dependence, of_site, positions
from jgibbs._derive.analysis.facts import KnownValues, nonzero
from jgibbs._derive.analysis.structure import through
from jgibbs._derive.graphs.reach import inputs_behind
from jgibbs._derive.graphs.replay import replay
from jgibbs._derive.program import Program

_FEWEST_STEPS = 8
# After any of these a scale might be 0 for many values of the sites, and the path would then not tell the elements.
_MAY_GIVE_ZERO = ("clamp", "ceil", "floor", "max", "min", "round", "select_n", "sign")


class Coefficients(NamedTuple):
    """With the axes (step, column). The first offset includes the start."""

    slopes: Array
    offsets: Array
    scales: Array


@dataclass(frozen=True)
class Recursion:
    program: Program
    name: str
    operands: Graph  # of the `cumsum`; or of the scan: the fixed ones, the start, and those with a row for each step
    body: Graph | None  # the scan's
    axis: int  # of the steps
    fixed: int  # of a scan's operands; or of the steps before the first that has an element

    @property
    def reads(self) -> set[str]:
        """The other sites that it depends on."""
        places, sites = set().union(*inputs_behind(self.operands)), self.program.sites
        first = len(self.operands.inputs) - len(sites)
        return {sites[place - first].name for place in places if place >= first} - {self.name}

    def coefficients(self, rest: Array, is_step: Array, state: State, data: Any) -> Coefficients:
        """`is_step` is 1 at the site's elements that make the steps. `rest` has the others, and 0 there."""

        def following(site: Array, last: Array) -> tuple[Array, Array]:
            values = state | {self.name: site}
            operands = replay(self.operands, [*data["constants"], *(values.get(s.name) for s in self.program.sites)])
            if not self.body:
                steps = jnp.moveaxis(operands[0], self.axis, 0)
                return last + steps[self.fixed :], steps[: self.fixed].sum(0)
            body, fixed, (start, *rows) = self.body, operands[: self.fixed], operands[self.fixed :]
            lasts = jnp.broadcast_to(last, (len(rows[0]), *start.shape))
            return jax.vmap(lambda last, row: replay(body, [*fixed, last, *row])[0])(lasts, rows), start

        offsets, push, start = jax.linearize(following, rest, jnp.zeros(()), has_aux=True)
        slopes, scales = push(jnp.zeros_like(rest), jnp.ones(())), push(is_step, jnp.zeros(()))
        offsets = jnp.concatenate([offsets[:1] + slopes[:1] * start, offsets[1:]])
        return Coefficients(*(x.reshape(len(x), -1) for x in (slopes, offsets, scales)))


class Found(NamedTuple):
    recursion: Recursion
    elements: np.ndarray  # that make the steps, with the axes (step, column)
    path: int  # its number in the program's graph
    origins: np.ndarray  # for each of that value's elements, the site's that makes its step


def recursion_in(blanket: Blanket) -> Found | None:
    graph = blanket.program.part(blanket.terms)
    for step in graph.steps:
        if step.name in ("cumsum", "scan") and not step.params["reverse"]:
            dependences = blanket.structure.of_values(step.inputs, blanket.site.name)
            reader = _by_cumsum if step.name == "cumsum" else _by_scan
            if any(dependences) and (found := reader(blanket, graph, step, dependences)):
                is_long = len(found.elements) >= _FEWEST_STEPS and len(np.unique(found.elements)) == found.elements.size
                return found if is_long and _is_never_zero(blanket, found.recursion) else None
    return None


def _elements(dependence: Dependence) -> np.ndarray | None:
    """The one that each of an array's is linear in, or -1."""
    if dependence.pattern is None or not dependence.linear or np.diff(dependence.pattern.indptr).max() > 1:
        return None
    found, (rows, elements) = np.full(dependence.pattern.shape[0], -1), dependence.pattern.nonzero()
    found[rows] = elements
    return found.reshape(dependence.shape)


def _by_cumsum(blanket: Blanket, graph: Graph, step: Step, dependences: list[Any]) -> Found | None:
    if (origins := _elements(dependences[0])) is None:
        return None
    elements = np.moveaxis(origins, step.params["axis"], 0).reshape(origins.shape[step.params["axis"]], -1)
    before = int(np.argmax((elements >= 0).any(1)))
    if (elements[before:] < 0).any():
        return None
    fields = blanket.program.code, blanket.site.name, graph.only(step.inputs), None, step.params["axis"], before
    return Found(Recursion(*fields), elements[before:], step.outputs[0], origins)


def _by_scan(blanket: Blanket, graph: Graph, step: Step, dependences: list[Any]) -> Found | None:
    parts, body = ScanParts.of(step, [graph.types[number].ndim for number in step.inputs]), nested(step.params["jaxpr"])
    rows = [place for place in range(len(dependences))[parts.stacked] if dependences[place]]
    if parts.count != 1 or any(dependences[parts.fixed]) or len(rows) != 1:
        return None
    carried, origins, start = parts.carried.start, _elements(dependences[rows[0]]), dependences[parts.carried.start]
    if origins is None or origins.min() < 0 or origins.shape[1:] != body.types[body.inputs[carried]].shape:
        return None
    if start and (start.pattern is None or np.isin(start.pattern.indices, origins).any()):
        return None
    # Each of the next values must be linear in its own last value and its own element, and in no others.
    own = of_site(origins.shape[1:], 0, origins[0].size)
    given = [own if place in (carried, *rows) else None for place in range(len(dependences))]
    following = through(body, KnownValues(body, {}), given)[0]
    found = _elements(following) if following else None
    if found is None or (found != positions(own.shape)).any() or rows[0] not in inputs_behind(body)[0]:
        return None
    fields = blanket.program.code, blanket.site.name, graph.only(step.inputs), body.only(body.outputs[:1]), 0, carried
    return Found(Recursion(*fields), origins.reshape(len(origins), -1), step.outputs[-1], origins)


def _is_never_zero(blanket: Blanket, recursion: Recursion) -> bool:
    """Whether the scales are sure not to be, as far as their operations and their data show."""
    operands, ask = recursion.operands, blanket.structure.facts.values.ask
    if any(blanket.program.site(name).kind == "discrete" for name in recursion.reads):
        return False
    for graph in (operands, *([recursion.body] if recursion.body else [])):
        for step in graph.steps:
            if graphs_in(step) or (step.name in _MAY_GIVE_ZERO and graph.types[step.outputs[0]].dtype.kind == "f"):
                return False
    factors = [number for step in operands.steps if step.name == "mul" for number in step.inputs]
    factors += operands.outputs[recursion.fixed + 1 :]  # a scan's rows
    return all(np.all(found) for number in factors if (found := ask(number, nonzero)) is not None)
