"""The part of a model that compiled programs depend on: its functions, and its variables' shapes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._cache.entries import remembered
from jgibbs._core.kernel import Block, Kernel, LogDensity, State, compose
from jgibbs._core.layout import Variable, explain_missing, shapes_of, trace_sweep, variables_of
from jgibbs._core.model import Model
from jgibbs.dist._random import as_key
from jgibbs.dist._support import SupportLike


@dataclass(frozen=True)
class Plan:
    """Equal for models that differ only in the values of their data."""

    kernel: Kernel
    init: Callable[[Array, Any], Mapping[str, Any]] | None  # None: the model gives values
    log_density: LogDensity | None
    marginal_density: LogDensity | None
    start_density: LogDensity | None  # None: it is not to be searched for modes
    derive: Callable[[State, Any], Mapping[str, Any]] | None
    start: tuple[Variable, ...]
    state: tuple[Variable, ...]
    derived: tuple[Variable, ...]
    size: int  # about how many numbers a sweep of one chain touches
    work: float  # about how many simple operations it makes
    longest_scan: int  # in steps, within a sweep
    forward: Block | None = None  # taken out of the sweep, to run only for kept draws. Its variables count as derived

    @property
    def has_gradient(self) -> bool:
        """Whether pilot chains have a kernel to tune."""
        return any(block.kind == "hamiltonian" for block in self.kernel.all_blocks())

    @property
    def variables(self) -> dict[str, Variable]:
        return {variable.name: variable for variable in self.state + self.derived}

    def quantities(self, key: Array, state: State, data: Any) -> State:
        """The values of `derived`."""
        drawn = dict(self.forward.update(key, state, data)) if self.forward else {}
        return drawn | dict(self.derive(state | drawn, data) if self.derive else {})


def plan_of(model: Model, whole_sweep: bool = False) -> Plan:
    """Trace the model's functions, and so check them, without compiling anything.

    With `whole_sweep`, variables that are drawn forward stay in the sweep and the state.
    """
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be a jgibbs.Model, such as jgibbs.models.normal_sample(y); got {model!r:.80}.")
    init = model.init if callable(model.init) else None
    leaves, tree = jax.tree.flatten((model.data, None if init else model.init))
    start_density = (model.marginal_density or model.log_density) if model.search_modes else None
    functions = init, model.log_density, model.marginal_density, start_density, model.derived
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return _plan(compose(model.kernel), functions, tuple(model.support.items()), tree, shapes, whole_sweep)


class _Layout(NamedTuple):
    """What only tracing can tell. All but the last field are the plan's."""

    start: tuple[Variable, ...]
    state: tuple[Variable, ...]
    derived: tuple[Variable, ...]
    size: int
    work: float
    longest_scan: int
    ends_forward: bool


@lru_cache(maxsize=128)
def _plan(kernel: Kernel, functions: tuple[Any, ...], *rest: Any) -> Plan:
    layout = remembered(_traced_layout, kernel, functions, *rest, kinds=(_Layout, Variable))
    forward = kernel.blocks[-1] if layout.ends_forward else None
    fields: tuple[Any, ...] = Kernel(kernel.blocks[:-1]) if forward else kernel, *functions, *layout[:-1], forward
    return Plan(*fields)


def _traced_layout(
    kernel: Kernel,
    functions: tuple[Any, ...],
    declared: tuple[tuple[str, SupportLike], ...],
    tree: Any,
    shapes: tuple[Any, ...],
    whole_sweep: bool,
) -> _Layout:
    init, log_density, _, start_density, derive = functions
    data, values = jax.tree.unflatten(tree, shapes)
    given = _trace_dict("init", init, as_key(0), data) if init else _from_shapes(values)
    forward = None if whole_sweep else _last_if_forward(kernel, given)
    kernel = Kernel(kernel.blocks[:-1]) if forward else kernel
    written, work, longest_scan = trace_sweep(kernel, shapes_of(given), data)
    idle = [v.name for v in given if v.name not in {w.name for w in written}]
    if idle:
        raise ValueError(
            f"`init` gives {idle}, which no block updates. Check the spelling, or move constants to `data`; "
            f"the kernel updates {[v.name for v in written if not v.is_private]}."
        )

    def with_supports(variables: tuple[Variable, ...]) -> tuple[Variable, ...]:
        return tuple(v._replace(support=dict(declared).get(v.name, v.support)) for v in variables)

    state = with_supports(written)
    start = tuple(v for v in state if v.name in {g.name for g in given})
    derived: tuple[Variable, ...] = ()
    if forward:
        drawn, forward_work, _ = trace_sweep(Kernel((forward,)), shapes_of(state), data)
        derived, work = with_supports(drawn), work + forward_work
    if derive:
        with explain_missing("`derived`", shapes_of(state), "check its spelling"):
            derived += with_supports(_trace_dict("derived", derive, shapes_of(state + derived), data))
    names = [v.name for v in state + derived]
    if len(set(names)) < len(names):
        raise ValueError(f"`derived` returns names that the state has too; rename them. Together: {names}.")
    if set(dict(declared)) - set(names):
        raise ValueError(f"`support` names {sorted(set(dict(declared)) - set(names))}, but the variables are {names}.")

    _check_density("log_density", log_density, state, data, "check its spelling")
    if start_density is not log_density:
        _check_density("marginal_density", start_density, start, data, "give it in `init`")
    else:
        _check_density("log_density", log_density, start, data, "give it in `init`, or add a `marginal_density`")
    # Data count for less than the state, because all chains share them.
    size = sum(math.prod(v.shape) for v in state) + sum(leaf.size for leaf in jax.tree.leaves(data)) // 8
    return _Layout(start, state, derived, size, work, longest_scan, bool(forward))


def _last_if_forward(kernel: Kernel, given: tuple[Variable, ...]) -> Block | None:
    """The sweep can do without it, unless its variables have a start or an earlier block."""
    *earlier, last = kernel.blocks
    needed = {v.name for v in given}.union(*(block.names for block in earlier))
    return last if last.kind == "forward" and needed.isdisjoint(last.names) else None


def _from_shapes(shapes: State) -> tuple[Variable, ...]:
    return tuple(Variable(name, value.shape, np.dtype(value.dtype)) for name, value in shapes.items())


def _trace_dict(argument: str, function: Callable[..., Any], *arguments: Any) -> tuple[Variable, ...]:
    found: list[Variable] = []

    def call(*arguments: Any) -> None:
        result = function(*arguments)
        if not (isinstance(result, Mapping) and result):
            raise TypeError(f"`{argument}` must return a dict of arrays; it returned {result!r:.80}.")
        found.extend(variables_of({name: jnp.asarray(value) for name, value in result.items()}))

    jax.eval_shape(call, *arguments)
    return tuple(found)


def _check_density(
    argument: str, density: LogDensity | None, variables: tuple[Variable, ...], data: Any, remedy: str
) -> None:
    if density:
        with explain_missing(f"`{argument}`", shapes_of(variables), remedy):
            result = jax.eval_shape(lambda *arguments: jnp.asarray(density(*arguments)), shapes_of(variables), data)
        if result.shape:
            raise ValueError(f"`{argument}` must return one number, but returned shape {result.shape}: sum it.")
