"""Following dependence through a graph. An operation that is not known here makes all depend on all, with no form."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jgibbs._core.graph import Graph, ScanParts, Step, nested, special_function
from jgibbs._core.host.rules import RULES
from jgibbs._derive.analysis import dependence as d
from jgibbs._derive.analysis.dependence import Dependence
from jgibbs._derive.analysis.facts import Facts, KnownValues, as_it_is, nonzero
from jgibbs._derive.graphs.operations import COPIES, ELEMENTWISE, MOVES, POWERS, as_stack
from jgibbs._derive.program import Program

_REDUCTIONS = {"reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or", "argmax", "argmin"}
_MOST_PASSES = 8  # through a loop's body, for its dependences to stop spreading
_RUNNING = {"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"}


class Structure:
    """Answers how the program's outputs depend on any set of sites. `facts` has what that took from the data."""

    def __init__(self, program: Program) -> None:
        self.program, self.facts = program, Facts(program)
        self._cache: dict[tuple[str, ...], list[Dependence | None]] = {}

    def on(self, *names: str) -> list[Dependence | None]:
        """For each output, its dependence on these sites, whose elements are numbered one after another."""
        if names not in self._cache:
            program, sites = self.program, [self.program.site(name) for name in names]
            ends = np.cumsum([0, *(site.size for site in sites)])
            own = {site.name: d.of_site(site.shape, first, ends[-1]) for site, first in zip(sites, ends, strict=False)}
            given = [*[None] * len(program.constants), *(own.get(site.name) for site in program.sites)]
            found = through(program.graph, self.facts.values, given)
            self._cache[names] = [x if program.reads(output) & set(names) else None for output, x in enumerate(found)]
        return self._cache[names]

    def of_values(self, numbers: Sequence[int], name: str) -> list[Dependence | None]:
        """The same for values within the graph, and one site."""
        program = self.program
        own = [d.of_site(site.shape, 0, site.size) if site.name == name else None for site in program.sites]
        return through(program.graph.only(numbers), self.facts.values, [*[None] * len(program.constants), *own])


def through(graph: Graph, known: KnownValues, given: Sequence[Dependence | None]) -> list[Dependence | None]:
    found = dict(zip(graph.inputs, given, strict=True))
    for step in graph.steps:
        if any(operands := [found.get(number) for number in step.inputs]):
            results = _Operation(graph, step, known, operands).results()
            found.update((number, d.or_none(x)) for number, x in zip(step.outputs, results, strict=True))
    return [found.get(number) for number in graph.outputs]


def _is_indicator(value: np.ndarray) -> Any:
    return np.all((value == 0) | (value == 1))


class _Operation:
    """One step, some of whose operands depend on the sites."""

    def __init__(self, graph: Graph, step: Step, known: KnownValues, operands: list[Any]) -> None:
        self._graph, self._step, self._known, self._operands = graph, step, known, operands
        self._parts = [x for x in operands if x]
        self._types, self._result_types = ([graph.types[n] for n in ends] for ends in (step.inputs, step.outputs))

    def _ask(self, place: int, question: Any = as_it_is) -> Any:
        """Of an operand that depends on the data alone; otherwise None."""
        return self._known.ask(self._step.inputs[place], question)

    def results(self) -> list[Any]:
        name, shapes = self._step.name, [x.shape for x in self._result_types]
        if name in ("custom_jvp_call", "custom_vjp_call"):
            # No form may rely on a function with a derivative of its own.
            inner = nested(self._step.params["call_jaxpr"])
            return [x and x.formless() for x in through(inner, KnownValues(inner, {}), self._operands)]
        if name == "scan":
            return self._scan(shapes)
        if name in MOVES and (moved := self._move()):
            return moved
        if len(shapes) == 1 and (found := self._arithmetic(shapes[0]) or self._mixing(shapes[0])):
            return [found]
        return [Dependence(shape, None) for shape in shapes]

    def _scan(self, shapes: list[d.Shape]) -> list[Any]:
        """Any step may depend on any other. But elements that no step mixes, such as individuals, stay apart."""
        body, parts = nested(self._step.params["jaxpr"]), ScanParts.of(self._step, [x.ndim for x in self._types])
        given, known = [x and x.formless() for x in self._operands], KnownValues(body, {})
        given[parts.stacked] = [x and Dependence(x.shape[1:], d.reduce(x, [0]).pattern) for x in given[parts.stacked]]
        for _ in range(_MOST_PASSES):
            found = through(body, known, given)
            pairs = [[x for x in pair if x] for pair in zip(given[parts.carried], found, strict=False)]
            carried = [d.combine(pair, pair[0].shape) if pair else None for pair in pairs]
            if list(map(_entries, carried)) == list(map(_entries, given[parts.carried])):
                whole = zip(carried + found[parts.count :], shapes, strict=True)
                return [x and Dependence(shape, d.broadcast(x, shape).pattern) for x, shape in whole]
            given[parts.carried] = carried
        return [Dependence(shape, None) for shape in shapes]

    def _move(self) -> list[Dependence] | None:
        """Run the operation on the elements' own numbers, to see where each goes."""
        step, places = self._step, range(len(self._operands))
        moved, sizes = places[MOVES[step.name]], [x.size for x in self._types]
        indices = {place: self._ask(place) for place in places if place not in moved}
        # Numbers start at 2, clear of any value that an index out of range is filled with.
        if any(x is None for x in indices.values()) or np.any(np.asarray(step.params.get("fill_value") or 0) >= 2):
            return None
        firsts = dict(zip(moved, 2 + np.cumsum([0, *(sizes[place] for place in moved)]), strict=False))
        numbered = {
            place: np.asarray(first + 1.0 * d.positions(self._types[place].shape)) for place, first in firsts.items()
        }
        outcome = RULES[step.name](step.params, *((indices | numbered)[place] for place in places))
        if outcome is None:
            return None
        results = []
        for array in outcome if step.primitive.multiple_results else [outcome]:
            numbers, parts = np.asarray(np.nan_to_num(array, nan=0).clip(0, 2**62), int), []
            for place in moved:
                if operand := self._operands[place]:
                    rows = numbers - firsts[place]
                    parts.append(d.take(operand, np.where((rows >= 0) & (rows < sizes[place]), rows, -1)))
            results.append(d.either(parts, numbers.shape, or_constant=False))
        return results

    def _arithmetic(self, shape: d.Shape) -> Dependence | None:
        """Operations that work element by element."""
        name, operands, parts = self._step.name, self._operands, self._parts
        dtypes = self._types[0].dtype, self._result_types[0].dtype
        is_float = all(isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in dtypes)
        if name == "select_n" and not operands[0]:
            return self._select(shape)
        if name in COPIES or (name == "convert_element_type" and is_float and dtypes[1] == np.float64):
            return parts[0]
        if name in ("add", "add_any", "sub"):
            return replace(d.combine(parts, shape), linear=all(x.linear for x in parts))
        if name in ("mul", "neg"):
            # Only a copy can stay one, so the factor's values matter to nothing else.
            factors = range(len(operands)) if parts[0].copy else ()
            return d.product(parts, shape, any(self._ask(place, _is_indicator) for place in factors))
        if name == "div" and is_float:
            return d.product([x for x in (operands[0], operands[1] and d.power(operands[1], -1)) if x], shape, False)
        if name == "integer_pow" or name in POWERS:
            return d.power(parts[0], POWERS.get(name) or self._step.params["y"])
        if name == "pow" and (exponents := self._ask(1, np.unique)) is not None and len(exponents) == 1:
            return d.power(d.broadcast(parts[0], shape), float(exponents[0]))
        return d.combine(parts, shape) if ELEMENTWISE.fullmatch(name) or special_function(self._step) else None

    def _select(self, shape: d.Shape) -> Dependence:
        cases = self._operands[1:]
        if (which := self._ask(0)) is not None:
            which = np.broadcast_to(np.asarray(which, int), shape)
            cases = [x and d.take(x, np.where(which == i, d.positions(shape), -1)) for i, x in enumerate(cases)]
        return d.either([x for x in cases if x], shape, or_constant=not all(cases))

    def _mixing(self, shape: d.Shape) -> Dependence | None:
        """Operations in which an element of the result draws on several."""
        name, params, operands, parts = self._step.name, self._step.params, self._operands, self._parts
        first = operands[0]
        if name == "reduce_sum" or name in _REDUCTIONS:
            total = replace(d.reduce(first, params["axes"]), shape=shape)
            return total if name == "reduce_sum" else total.formless()
        if name in _RUNNING:
            running = d.running_sum(first, params["axis"], params["reverse"])
            return running if name == "cumsum" else running.formless()
        if name in ("cholesky", "triangular_solve"):
            return d.combine([d.reduce(part, [len(shape) - 2, len(shape) - 1]) for part in parts], shape)
        if name == "scatter-add" and not operands[1]:
            return Dependence(shape, None, all(part.linear for part in parts))
        if name == "dot_general":
            shapes, numbers = [x.shape for x in self._types], params["dimension_numbers"]
            sides = [side for side in (0, 1) if operands[side]]
            found = [_contract(operands[i], self._ask(1 - i, nonzero), i, numbers, shapes, shape) for i in sides]
            return found[0] if len(found) == 1 else d.combine(found, shape)
        if name == "gather":
            return self._look_up(shape)
        if name == "dynamic_slice" and len(parts) == 1 and first:
            return _one_of(first, d.broadcast(replace(d.reduce(first, range(len(first.shape))), shape=()), shape))
        return None

    def _look_up(self, shape: d.Shape) -> Dependence:
        """Indexing by something latent, such as a label. Along the axes that it picks on, any element may come up."""
        (table, index), params = self._operands, self._step.params
        numbers, parts = params["dimension_numbers"], []
        if table:
            starts, is_known = self._known_starts()
            anywhere = d.reduce(table, np.array(numbers.start_index_map, int)[~is_known].tolist())
            rows = np.broadcast_to(d.positions(anywhere.shape), table.shape)
            picked = RULES["gather"](params | {"mode": GatherScatterMode.CLIP}, rows, starts)
            parts.append(_one_of(table, d.take(anywhere, np.zeros(shape, int) if picked is None else picked)))
        if not index:
            return parts[0]
        spread = tuple(1 if axis in numbers.offset_dims else size for axis, size in enumerate(shape))
        return d.combine([*parts, replace(d.reduce(index, [len(index.shape) - 1]), shape=spread)], shape)

    def _known_starts(self) -> tuple[np.ndarray, np.ndarray]:
        """A gather's indices, with zeros in the columns that are latent, as in `table[arange(n), labels]`."""
        shape, number = self._types[1].shape, self._step.inputs[1]
        starts, is_known = np.zeros(shape, int), np.zeros(shape[-1], bool)
        maker, first = next((step for step in self._graph.steps if number in step.outputs), None), 0
        if maker and maker.name == "concatenate" and maker.params["dimension"] == len(shape) - 1:
            for part in maker.inputs:
                columns = slice(first, first := first + self._graph.types[part].shape[-1])
                if (found := self._known.ask(part, as_it_is)) is not None:
                    starts[..., columns], is_known[columns] = found, True
        return starts, is_known


def _contract(x: Dependence, other: Any, side: int, numbers: Any, shapes: list[d.Shape], shape: d.Shape) -> Dependence:
    """A matrix product's dependence through one side. Known zeros in the other cut it."""
    own = as_stack(d.positions(shapes[side]), numbers, side)
    weights = as_stack(np.broadcast_to(True, shapes[1 - side]) if other is None else other, numbers, 1 - side)
    if own.shape[1] * np.count_nonzero(weights) > 20_000_000:
        return Dependence(shape, None, x.linear)
    batch, free, summed = np.nonzero(weights)
    sizes = (own.shape[1], weights.shape[1]) if side == 0 else (weights.shape[1], own.shape[1])
    targets = d.positions((len(own), *sizes))
    return d.merge(x, shape, targets[batch, :, free] if side == 0 else targets[batch, free], own[batch, :, summed])


def _one_of(table: Dependence, candidates: Dependence) -> Dependence:
    """Each element is one of the table's, which is chosen at run time."""
    powers, choice = table.powers and table.powers | {0.0}, object() if table.one_to_one else None
    return Dependence(candidates.shape, candidates.pattern, table.linear, powers, table.copy, choice)


def _entries(x: Dependence | None) -> float:
    return 0 if x is None else np.inf if x.pattern is None else x.pattern.nnz
