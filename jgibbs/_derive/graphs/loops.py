"""Turning a `scan` into operations on whole arrays, so that its structure can be seen.

A loop over sampled values only hands each one on to the next step. What it carries is then an array that is shifted by
one place. Only what is computed from its own past, such as a running variance, stays in a loop.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.source_info_util import user_context

from jgibbs._core.graph import Graph, ScanParts, Step, is_key, nested
from jgibbs._core.host.calling import once_on_host
from jgibbs._derive.graphs.known import known_values
from jgibbs._derive.graphs.memory import steps_remembered

# Under `vmap` these would run both branches, wait for the slowest step, or lose an index that is out of range.
_KEEP_THEIR_LOOP = ("cond", "dynamic_update_slice", "scan", "while")
_MOST_GROWTH, _FEW_NUMBERS = 16, 2**20  # of one array, over all that the loop takes and gives


def with_loops_opened(graph: Graph) -> Graph:
    def replacement(step: Step) -> Any:
        if step.name != "scan" or step.params["reverse"] or not (loop := _Loop(graph, step)).is_worth_opening:
            return None
        types = [graph.types[number] for number in step.inputs]
        return jax.make_jaxpr(loop.results)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types))

    return graph.with_steps_replaced(replacement)


def _bound(step: Step, operands: Sequence[Any]) -> list[Any]:
    """An error is then still blamed on the user's line."""
    with user_context(step.source):
        return step.bind(*operands)


class _Loop:
    """Values go by their numbers in its body. A `stacked` one has a first axis of steps, and a `fixed` one has none."""

    def __init__(self, graph: Graph, scan: Step) -> None:
        self._body, self._length = nested(scan.params["jaxpr"]), scan.params["length"]
        self._ends = [graph.types[number] for number in (*scan.inputs, *scan.outputs)]
        self._parts = parts = ScanParts.of(scan, [graph.types[number].ndim for number in scan.inputs])
        self._next = dict(zip(self._body.inputs[parts.carried], self._body.outputs, strict=False))
        self._makers = {number: step for step in self._body.steps for number in step.outputs}
        self._counters = {
            carried: start
            for carried, outer in zip(self._next, scan.inputs[parts.carried], strict=True)
            if self._counts_up(carried) and (start := known_values(graph.only([outer]), {}).get(outer)) is not None
        }
        self._fixed: dict[int, Any] = dict(self._body.literals)
        self._stacked: dict[int, Any] = {}

    def _counts_up(self, carried: int) -> bool:
        step, kind = self._makers.get(self._next[carried]), self._body.types[carried]
        if not step or step.name != "add" or kind.shape or kind.dtype.kind != "i":
            return False
        return step.inputs[0] == carried and np.array_equal(self._body.literals.get(step.inputs[1], 0), 1)

    def _behind(self, carried: int) -> set[int]:
        """The carried values that its next value is computed from, however many steps ago."""
        found, waiting = set[int](), [carried]
        for number in waiting:
            new = self._body.only([self._next[number]]).used.intersection(self._next) - found
            found |= new
            waiting += new
        return found

    @property
    def is_worth_opening(self) -> bool:
        values = [self._body.types[number] for number in self._body.used]
        if any(step.name in _KEEP_THEIR_LOOP for step in self._body.steps) or any(map(is_key, values)):
            return False
        varying = {*self._next, *self._body.inputs[self._parts.stacked]}
        for step in self._body.steps:
            varying.update(() if varying.isdisjoint(step.inputs) else step.outputs)
        largest = self._length * max((self._body.types[number].size for number in varying), default=0)
        if not 0 < largest <= max(_MOST_GROWTH * sum(x.size for x in self._ends), _FEW_NUMBERS):
            return False
        forgets = (not (cycle := self._cycle(x)) or steps_remembered(self._body, self._next, cycle) for x in self._next)
        return bool(self._counters) or not self._next or any(forgets)

    def _cycle(self, carried: int) -> list[int]:
        """The carried values that it both feeds and is fed by."""
        return [other for other in self._next if other in self._behind(carried) and carried in self._behind(other)]

    def results(self, *operands: Array) -> list[Array]:
        body, parts = self._body, self._parts
        self._fixed |= zip(body.inputs[parts.fixed], operands[parts.fixed], strict=True)
        self._stacked |= zip(body.inputs[parts.stacked], operands[parts.stacked], strict=True)
        starts = dict(zip(self._next, operands[parts.carried], strict=True))
        for carried in self._counters:
            self._stacked[carried] = starts[carried] + lax.iota(starts[carried].dtype, self._length)
        # Each then comes after all that it is computed from, unless those are computed from it too.
        for carried in sorted(self._next, key=lambda number: len(self._behind(number) | {number})):
            if carried in self._stacked:
                continue
            if cycle := self._cycle(carried):
                self._run_in_turn({number: starts[number] for number in cycle})
            for number in cycle or [carried]:
                self._stacked[number] = _shifted(starts[number], self._rows(self._next[number]))
        rows = [self._rows(number) for number in body.outputs]
        return [x[-1] for x in rows[: parts.count]] + rows[parts.count :]

    def _rows(self, number: int) -> Array:
        for step in self._body.only([number]).steps if number not in self._stacked else ():
            if not all(output in self._stacked or output in self._fixed for output in step.outputs):
                self._apply(step)
        if number in self._stacked:
            return self._stacked[number]
        return lax.broadcast(self._fixed[number], (self._length,))

    def _apply(self, step: Step) -> None:
        operands = [self._stacked.get(number, self._fixed.get(number)) for number in step.inputs]
        axes = [0 if number in self._stacked else None for number in step.inputs]
        if 0 not in axes:
            self._fixed |= zip(step.outputs, _bound(step, operands), strict=True)
            return
        at_once = jax.vmap(step.bind, axes)
        with user_context(step.source):
            if (taken := self._as_slice(step)) is not None:
                results = [taken]
            elif step.name == "dynamic_slice":
                results = Graph.of(jax.make_jaxpr(at_once)(*operands)).run(operands, _unguarded)
            else:
                results = at_once(*operands)
        self._stacked |= zip(step.outputs, results, strict=True)

    def _as_slice(self, step: Step) -> Array | None:
        """For a look-up by the counter that takes an array's rows in order."""
        if step.name not in ("dynamic_slice", "gather") or step.inputs[0] not in self._fixed:
            return None
        table, indices = self._fixed[step.inputs[0]], self._body.only(step.inputs[1:])
        if not indices.used.intersection(indices.inputs) <= set(self._counters):
            return None

        def positions(count: Array) -> Array:
            counters = {number: (start + count).astype(start.dtype) for number, start in self._counters.items()}
            found = indices.run([counters.get(number) for number in indices.inputs], _bound)
            return step.bind(jnp.arange(table.size).reshape(table.shape), *found, **_marking_overruns(step))[0]

        (found,) = once_on_host(jax.vmap(positions), [np.arange(self._length)])
        first = int(found.flat[0])
        if first < 0 or not np.array_equal(found.ravel(), first + np.arange(found.size)):
            return None
        return jnp.ravel(table)[first : first + found.size].reshape(found.shape)

    def _run_in_turn(self, starts: dict[int, Array]) -> None:
        """With only the steps that these carried values' next ones must wait for. Lags need a pass for each."""
        wanted, waiting, steps = [self._next[number] for number in starts], set(starts), []
        for step in self._body.only(wanted).steps:
            if not waiting.isdisjoint(step.inputs):
                waiting.update(step.outputs)
                steps.append(step)
        given = sorted({number for step in steps for number in step.inputs} - waiting)
        rows = {number: self._rows(number) for number in given}
        rows = {number: x for number, x in rows.items() if number in self._stacked}
        advance = partial(self._advance, steps)
        if passes := steps_remembered(self._body, self._next, starts):
            found = {number: lax.broadcast(jnp.zeros_like(x), (self._length,)) for number, x in starts.items()}
            for _ in range(passes):
                found = jax.vmap(advance)({number: _shifted(x, found[number]) for number, x in starts.items()}, rows)[1]
        else:
            found = lax.scan(advance, starts, rows, self._length)[1]
        self._stacked |= {self._next[number]: x for number, x in found.items()}

    def _advance(self, steps: list[Step], carried: dict[int, Array], row: dict[int, Array]) -> Any:
        values = self._fixed | carried | row
        for step in steps:
            values.update(zip(step.outputs, _bound(step, [values[number] for number in step.inputs]), strict=True))
        following = {number: values[self._next[number]] for number in carried}
        return following, following


def _shifted(start: Array, rows: Array) -> Array:
    return lax.concatenate([start[None], rows[:-1]], 0)


def _marking_overruns(step: Step) -> dict[str, Any]:
    return {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": -1} if step.name == "gather" else {}


def _unguarded(step: Step, operands: list[Any]) -> list[Any]:
    """`vmap` makes a look-up clip its index, which would pass for the user's wish."""
    return step.bind(*operands, **({"mode": lax.GatherScatterMode.PROMISE_IN_BOUNDS} if step.name == "gather" else {}))
