"""Whether a gradient can guide a site. A jump or a wall that is missed here costs time, and no exactness."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jgibbs._core.by_value import Fixed
from jgibbs._core.graph import Graph, Step, graphs_in, is_key
from jgibbs._core.host.calling import on_host
from jgibbs._core.host.rules import RULES
from jgibbs._core.kernel import State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.facts import all_finite
from jgibbs._derive.analysis.forms import place_in
from jgibbs._derive.checks.examples import example
from jgibbs._derive.families import Support, Uniform
from jgibbs._derive.graphs.replay import replay
from jgibbs._derive.parts import Term
from jgibbs._derive.program import Program

_FLAT = ("floor", "ceil", "round", "sign", "stop_gradient")
_DIFFERENTIABLE = {*RULES, "scan", "cond", "jit", "custom_jvp_call", "call_hi_primitive"}
_DIFFERENTIABLE -= {"regularized_incomplete_beta", "nextafter"}
_SINGULAR, _TRIALS = ("custom_jvp_call", "div", "log", "log1p", "pow", "rsqrt", "sqrt"), 8
_LARGEST_BEHIND_WALLS = 4  # more elements than this do better to bounce off a wall than to be sliced


def why_not_smooth(blanket: Blanket) -> str | None:
    if blanket.site.kind == "discrete" or blanket.bounds_itself:
        return "its bounds depend on itself"
    program = blanket.program
    continuous = {site.name for site in program.sites if site.kind != "discrete"}
    places = [len(program.constants) + program.sites.index(site) for site in blanket.sites]
    for term in blanket.terms:
        if _is_wall(blanket, term):
            if term.site not in continuous and blanket.size <= _LARGEST_BEHIND_WALLS:
                return f"it is in the bounds of `{term.site}`"
            continue
        part = program.part(term)
        sloping = _sloping(part, {part.inputs[place] for place in places})
        if sloping.isdisjoint(part.outputs):
            return f"{place_in(blanket, term)} jumps with it"
        steps = [step for step in part.steps if not sloping.isdisjoint(step.inputs)]
        if _multiplies_no_number(blanket, part, sloping):
            return f"{place_in(blanket, term)} has NaN or infinite data, which spoil its gradient"
        if not _DIFFERENTIABLE.issuperset(_names_in(steps)) and not _has_gradient(part, tuple(places)):
            return f"JAX cannot differentiate {place_in(blanket, term)}"
    return None


def spoils_gradients(states: Blanket, names: Sequence[str]) -> bool:
    """Whether a value of these discrete sites gives NaN to the named ones' gradient, as the log of `rate * alive` does.

    A sum over the states goes through the impossible ones too. This is found by trying, where the operations might.
    """
    program = states.program
    terms = tuple(term for term in states.terms if any(step.name in _SINGULAR for step in program.part(term).steps))
    if not terms:
        return False
    values, generator = states.values or range(3), np.random.default_rng(0)
    rows = {site.name: generator.choice(values, (_TRIALS, *site.shape)) for site in states.sites}
    state = example(program)
    numbers = {name: state[name] for name in names}
    slopes = on_host(Fixed(_slopes_where_possible, program.code, terms), numbers, rows, state, program.data)
    return not all(np.isfinite(x).all() for x in slopes.values())


def _slopes_where_possible(
    program: Program, terms: tuple[Term, ...], numbers: State, rows: State, state: State, data: Any
) -> State:
    def total(numbers: State) -> jax.Array:
        def of_row(row: State) -> Any:
            summands = [term.summands() for term in program.evaluate(terms, state | numbers | row, data)]
            return sum(jnp.where(jnp.isfinite(x), x, 0).sum() for x in summands)

        return jax.vmap(of_row)(rows).sum()

    return jax.grad(total)(numbers)


def _is_wall(blanket: Blanket, term: Term) -> bool:
    return isinstance(term.family, Support) or (isinstance(term.family, Uniform) and term.site not in blanket.names)


def _sloping(graph: Graph, sources: set[int]) -> set[int]:
    """The values that may have a derivative in the sources."""
    found = set(sources)
    for step in graph.steps:
        if step.name not in _FLAT and not found.isdisjoint(step.inputs):
            found.update(n for n in step.outputs if not is_key(graph.types[n]) and graph.types[n].dtype.kind == "f")
    return found


def _multiplies_no_number(blanket: Blanket, graph: Graph, sloping: set[int]) -> bool:
    """As by a masked row's NaN, or the log of a dose of 0. The density can be finite, but its gradient is NaN."""
    constants = [number for number in graph.inputs[: len(blanket.program.constants)] if number in graph.used]
    spoilt = {number for number in constants if not blanket.structure.facts.values.ask(number, all_finite)}
    for step in (step for step in graph.steps if not spoilt.isdisjoint(step.inputs)):
        if step.name in ("mul", "div", "dot_general") and not sloping.isdisjoint(step.inputs):
            return True
        if step.name != "select_n":
            spoilt.update(number for number in step.outputs if graph.types[number].dtype != bool)
    return False


def _names_in(steps: list[Step]) -> Iterator[str]:
    for step in steps:
        yield step.name
        for graph in graphs_in(step) if step.name != "custom_jvp_call" else ():
            yield from _names_in(list(graph.steps))


@lru_cache(maxsize=128)
def _has_gradient(graph: Graph, places: tuple[int, ...]) -> bool:
    def total(*arguments: jax.Array) -> jax.Array:
        return sum((x.sum() for x in replay(graph, arguments) if x.dtype.kind == "f"), np.float64(0))  # type: ignore[return-value]

    shapes = [jax.ShapeDtypeStruct(graph.types[number].shape, graph.types[number].dtype) for number in graph.inputs]
    try:
        jax.eval_shape(jax.grad(total, places), *shapes)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
