"""A traced function as a flat list of steps, which can be compared, cut down and run again.

A jaxpr compares by identity, nests its calls, and changes its layout between versions of JAX. A `Graph` does not.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr
from jax.scipy import special

from jgibbs._cache.identity import digest

_INLINED = ("jit", "pjit", "closed_call", "checkpoint", "remat", "remat2")
# They are traced differently in each precision, and in some versions of JAX work on the bits of a float.
_KEPT_WHOLE = ("betaln", "log_ndtr", "ndtr", "ndtri")
_NESTED: "WeakKeyDictionary[Any, Graph]" = WeakKeyDictionary()


class Step(NamedTuple):
    """One of JAX's primitives. Values are known by number."""

    primitive: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    source: Any  # the traceback of where it was written

    @property
    def name(self) -> str:
        return self.primitive.name

    def bind(self, *operands: Any, **changes: Any) -> list[Any]:
        results = bind(self, *operands, **changes)
        return list(results) if self.primitive.multiple_results else [results]


def bind(equation: Any, *operands: Any, **changes: Any) -> Any:
    """Apply a step, or an equation of a jaxpr, with some of its parameters changed."""
    parameters = equation.primitive.get_bind_params(equation.params | changes)
    functions, parameters = parameters if isinstance(parameters, tuple) else ((), parameters)  # the first, before 0.10
    return equation.primitive.bind(*functions, *operands, **parameters)


@dataclass(frozen=True, eq=False)
class Graph:
    """Two graphs are equal if they have the same steps and literals, and so compute the same."""

    types: Sequence[Any]  # each value's shape and dtype
    literals: Mapping[int, Any]
    inputs: tuple[int, ...]
    steps: Sequence[Step]
    outputs: tuple[int, ...]
    built_in: frozenset[int] = frozenset()  # literals that are written inside a function under `jit`

    @classmethod
    def of(cls, closed: Any, is_open: bool = False) -> "Graph":
        """From a jaxpr. Its constants become literals, or if `is_open` the first inputs. Idle steps are dropped."""
        builder = _Builder()
        jaxpr = getattr(closed, "jaxpr", closed)
        if not is_open and any(equation.primitive.name == "scan" for equation in jaxpr.eqns):
            # Only JAX can take out of a loop what it carries for nothing, such as an unused key.
            jaxpr = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
        inputs = tuple(builder.new(variable.aval) for variable in [*jaxpr.constvars] * is_open + [*jaxpr.invars])
        outputs = builder.inline(jaxpr, () if is_open else getattr(closed, "consts", ()), inputs, None)
        return builder.graph(inputs, outputs)

    def only(self, outputs: Iterable[int]) -> "Graph":
        """The part that computes these values. They keep their numbers, and the graph keeps its inputs."""
        outputs = tuple(outputs)
        needed, steps = set(outputs), []
        for step in reversed(self.steps):
            if not needed.isdisjoint(step.outputs):
                needed.update(step.inputs)
                steps.append(step)
        literals = {number: value for number, value in self.literals.items() if number in needed}
        return replace(self, literals=literals, steps=steps[::-1], outputs=outputs)

    def with_steps_replaced(self, replacement: Callable[[Step], Any]) -> "Graph":
        """`replacement(step)` gives a jaxpr to take its place, or None."""
        builder, renamed = _Builder(), dict[int, int]()
        builder.types, builder.literals, builder.built_in = list(self.types), dict(self.literals), set(self.built_in)
        for step in self.steps:
            inputs = tuple(renamed.get(number, number) for number in step.inputs)
            if closed := replacement(step):
                results = builder.inline(closed.jaxpr, closed.consts, inputs, None)
                renamed.update(zip(step.outputs, results, strict=True))
            else:
                builder.steps.append(step._replace(inputs=inputs))
        outputs = tuple(renamed.get(number, number) for number in self.outputs)
        return builder.graph(self.inputs, outputs) if renamed else self

    @cached_property
    def used(self) -> frozenset[int]:
        return frozenset(self.outputs).union(*(step.inputs for step in self.steps))

    def run(self, arguments: Sequence[Any], apply: Callable[[Step, list[Any]], Sequence[Any]]) -> list[Any]:
        """The outputs, where `apply(step, operands)` gives each step's results."""
        values = {**self.literals, **dict(zip(self.inputs, arguments, strict=True))}
        for step, spent in zip(self.steps, self.spent, strict=True):
            values.update(zip(step.outputs, apply(step, [values[number] for number in step.inputs]), strict=True))
            for number in spent:  # fresh memory costs NumPy more than the arithmetic
                del values[number]
        return [values[number] for number in self.outputs]

    @cached_property
    def spent(self) -> list[tuple[int, ...]]:
        """For each step, the operands that nothing needs after it."""
        needed, found = set(self.outputs), []
        for step in reversed(self.steps):
            found.append(tuple(set(step.inputs) - needed))
            needed.update(step.inputs)
        return found[::-1]

    @cached_property
    def _fingerprint(self) -> Hashable:
        steps = tuple((step.primitive, _frozen_params(step), step.inputs, step.outputs) for step in self.steps)
        inputs = tuple((number, self.types[number].shape, self.types[number].dtype) for number in self.inputs)
        literals = tuple((number, _frozen(x)) for number, x in self.literals.items())
        return _first_equal((inputs, literals, steps, self.outputs))

    @cached_property
    def identity(self) -> str:
        """Across processes."""
        return digest(self._fingerprint)

    @cached_property
    def _hash(self) -> int:
        return hash(self._fingerprint)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._fingerprint == other._fingerprint)


@lru_cache(maxsize=1024)
def _first_equal(fingerprint: Hashable) -> Hashable:
    """Equal graphs then share one object, and compare at once."""
    return fingerprint


def nested(jaxpr: Any) -> Graph:
    """The graph of a loop's body, a branch, or the like."""
    if jaxpr not in _NESTED:
        _NESTED[jaxpr] = Graph.of(jaxpr)
    return _NESTED[jaxpr]


def special_function(step: Step) -> Callable[..., Any] | None:
    """The function of JAX's that a step calls, if it is one of those that are kept whole."""
    name = step.params["name"].lstrip("_") if step.name == "jit" else ""
    is_jaxs = name in _KEPT_WHOLE and "_src" in step.params["jaxpr"].jaxpr.debug_info.func_src_info
    return getattr(special, name) if is_jaxs else None


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def jaxprs_in(params: Mapping[str, Any]) -> list[Any]:
    values = [x for value in params.values() for x in (value if isinstance(value, tuple) else [value])]
    return [x for x in values if is_jaxpr(x)]


def graphs_in(step: Step) -> list[Graph]:
    return [nested(x) for x in jaxprs_in(step.params)]


class ScanParts(NamedTuple):
    """Where a scan's operands of each sort lie. Its first results are what it carries."""

    fixed: slice
    carried: slice
    stacked: slice

    @classmethod
    def of(cls, step: Step, ranks: Sequence[int]) -> "ScanParts":
        """From the operands' ranks, since the parameters that say so differ between versions of JAX."""
        body = nested(step.params["jaxpr"])
        whole = sum(rank == body.types[number].ndim for rank, number in zip(ranks, body.inputs, strict=True))
        count = step.params["num_carry"] if "num_carry" in step.params else len(step.params["ft_out"].unpack()[0])
        return cls(slice(whole - count), slice(whole - count, whole), slice(whole, None))

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.carried.stop - self.carried.start


class _Builder:
    def __init__(self) -> None:
        self.types: list[Any] = []
        self.literals: dict[int, Any] = {}
        self.built_in: set[int] = set()
        self.steps: list[Step] = []

    def graph(self, inputs: tuple[int, ...], outputs: tuple[int, ...]) -> Graph:
        return Graph(self.types, self.literals, inputs, self.steps, outputs, frozenset(self.built_in)).only(outputs)

    def new(self, aval: Any) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def _literal(self, aval: Any, value: Any) -> int:
        number = self.new(aval)
        # A copy: while JAX's own view of an array lives, it is reused in the wrong precision once 64-bit mode ends.
        self.literals[number] = value if is_key(aval) else np.array(value, aval.dtype)
        return number

    def inline(
        self, jaxpr: Any, constants: Sequence[Any], arguments: Sequence[int], caller: Step | None
    ) -> tuple[int, ...]:
        """The steps of an inner function are blamed on its `caller`."""
        literals = [self._literal(v.aval, value) for v, value in zip(jaxpr.constvars, constants, strict=False)]
        numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*literals, *arguments], strict=True))

        def number(variable: Any) -> int:
            if not isinstance(variable, Literal):
                return numbers[variable]
            literal = self._literal(variable.aval, variable.val)
            self.built_in.update([literal] if caller else [])
            return literal

        for equation in jaxpr.eqns:
            inputs, source = (
                tuple(map(number, equation.invars)),
                (caller.source if caller else equation.source_info.traceback),
            )
            step = Step(equation.primitive, equation.params, inputs, (), source)
            if equation.primitive.name in _INLINED and not special_function(step):
                inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
                outputs = self.inline(getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), inputs, step)
            else:
                outputs = tuple(self.new(variable.aval) for variable in equation.outvars)
                self.steps.append(step._replace(outputs=outputs))
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return tuple(map(number, jaxpr.outvars))


def is_key(x: Any) -> bool:
    return not isinstance(x.dtype, np.dtype)


def _frozen_params(step: Step) -> Hashable:
    if step.name.startswith(("custom_jvp", "custom_vjp")):
        # The rule for the derivative is a new closure in every trace, so it is known by where it was written.
        rule = step.params.get("jvp_jaxpr_fun") or step.params["fwd_jaxpr_thunk"]
        return nested(step.params["call_jaxpr"]), rule.debug_info.func_src_info
    return tuple((name, _frozen(value)) for name, value in step.params.items())


def _frozen(value: Any) -> Hashable:
    """Something to compare by. What cannot be compared equals nothing else."""
    if is_jaxpr(value):
        return nested(value)
    if isinstance(value, tuple | list):
        return tuple(map(_frozen, value))
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        return value.dtype, array.shape, array.tobytes()
    if isinstance(value, float):
        return repr(value)  # NaN equals itself
    try:
        hash(value)
    except TypeError:
        return object()
    return value
