"""`Model`: a kernel together with everything that `sample` needs to start and report on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jgibbs._core.kernel import Conditional, KernelLike, LogDensity, State, compose
from jgibbs._core.printing import table_of
from jgibbs._core.swapping import swapped
from jgibbs.dist._base import is_known
from jgibbs.dist._random import as_key
from jgibbs.dist._support import SupportLike, as_support


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Model:
    """A posterior distribution, and the way to sample it. Change one with `dataclasses.replace`.

    Args:
        kernel: A function `(key, state, data) -> state` that leaves the posterior invariant.
        init: A dict of plausible values, which are scattered to give starting points, or a function
            `(key, data) -> dict` that draws an overdispersed one. Leave out the variables that the
            kernel draws before it reads them.
        data: Data and prior parameters: any pytree of numbers, arrays and distributions. New data of the
            same shape compile nothing.
        log_density: `(state, data) -> log joint density`, up to a constant. It is recorded and
            monitored, and is searched for modes unless there is a `marginal_density`.
        marginal_density: The log density of the variables in `init` alone, the rest integrated out.
            A hierarchical model needs this to have modes.
        search_modes: Set it to False if neither density has modes worth finding. The chains then start
            straight from `init`, unless pilot chains show that they would miss a mode or strand in one.
        derived: `(state, data) -> dict` of further quantities to record and monitor.
        conditionals: For `jgibbs.density`: further conditionals, for variables that the kernel updates in another
            way. Each gives a distribution for each element given all else, and may read derived quantities.
        predictive: For `jgibbs.predict`: `(key, draw, data) -> dict` of simulated observations, where `draw` holds
            the stored variables.
        log_likelihood: For `jgibbs.log_likelihood`: `(draw, data) -> dict` with a term for each observation.
        inputs: `(**new_inputs) -> data` for those two, if they need other data than the kernel. With no arguments
            it describes the observations.
        support: For each variable whose block does not tell, and for derived ones: "real", "positive",
            "unit_interval", "simplex", "positive_definite", "correlation_factor", "discrete" or `(lower, upper)`.
        dims: For each array variable or observed array, the names of its axes.
        coords: For each named axis, its labels.
        observed: Arrays to store with the results as `observed_data`.
        constants: The names in `observed` that the model takes as given, such as covariates. They are stored as
            `constant_data`, and in `observed_data` as coordinates, so that ArviZ checks only the responses.
        name: Stored with the results.
    """

    kernel: KernelLike
    init: Mapping[str, Any] | Callable[[Array, Any], Mapping[str, Any]]
    data: Any = None
    log_density: LogDensity | None = None
    marginal_density: LogDensity | None = None
    search_modes: bool = True
    derived: Callable[[State, Any], Mapping[str, Any]] | None = None
    conditionals: Mapping[str, Conditional] = field(default_factory=dict)
    predictive: Callable[[Array, State, Any], Mapping[str, Any]] | None = None
    log_likelihood: Callable[[State, Any], Mapping[str, Any]] | None = None
    inputs: Callable[..., Any] | None = None
    support: Mapping[str, SupportLike] = field(default_factory=dict)
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    observed: Mapping[str, Any] = field(default_factory=dict)
    constants: Sequence[str] = ()
    name: str = "model"

    # Whether to look on disk for traces. None are there for a function that is not jgibbs's own, in any case.
    _keeps_traces: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("log_density", "marginal_density", "derived", "predictive", "log_likelihood", "inputs"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise TypeError(f"`{name}` must be a function; got {getattr(self, name)!r:.80}.")
        if not (callable(self.init) or (isinstance(self.init, Mapping) and self.init)):
            raise TypeError(
                f"`init` must be a dict of starting values or a function (key, data) -> dict; got {self.init!r:.80}."
            )
        tidied = {
            "kernel": compose(self.kernel),
            "init": self.init if callable(self.init) else as_arrays("init", dict(self.init)),
            "data": compose(self.kernel).prepared(as_arrays("data", self.data)),
            "support": {name: as_support(support) for name, support in self.support.items()},
            "dims": {name: (dims,) if isinstance(dims, str) else tuple(dims) for name, dims in self.dims.items()},
            "constants": (self.constants,) if isinstance(self.constants, str) else tuple(self.constants),
        }
        vars(self).update(tidied)

    def __repr__(self) -> str:
        heading = f"Model {self.name!r}. Each sweep makes these updates in turn:"
        return "\n  ".join([heading, *table_of(compose(self.kernel).blocks)])

    def with_update(self, names: str | Sequence[str], kernel: KernelLike) -> "Model":
        """The same model, with `kernel` in place of the first update of these variables.

        Variables that are drawn together must be replaced together. Moves that only help mixing are kept, and so
        is a period from `jgibbs.every`. Within `jgibbs.collapsed`, so are the exact draws that it needs, and a kernel
        that reads what is integrated out comes after them.
        """
        wanted = {names} if isinstance(names, str) else set(names)
        with jax.enable_x64(True):
            start = jax.eval_shape(self.init, as_key(0), self.data) if callable(self.init) else self.init
            return replace(self, kernel=swapped(compose(self.kernel), wanted, kernel, dict(start), self.data))

    def _verify(self, states: State) -> None:
        """Raise if the sweep is wrong at these states, which a sweep has made. A derived model can tell."""

    def _prepare_to_verify(self) -> None:
        """Do the part of that which needs no states."""

    def _hidden_states(self) -> tuple[str, ...]:
        """The variables of which there may be so many that they should not set the cost of a run."""
        return tuple(name for block in compose(self.kernel).blocks if block.draws_states for name in block.names)

    def _usual_variables(self, public: Sequence[str]) -> Sequence[str]:
        """Those to store if `keep` is not given."""
        return public

    def _undefined(self) -> Mapping[str, Sequence[int]]:
        """The flat positions in variables that are no part of the model, and hold NaN."""
        return {}

    def _as_sampled(self, values: State) -> State:
        """The user's starting values, for variables that may be sampled on another scale."""
        return values

    def _why_no_start(self) -> str:
        """What in the data rules out all starts, if that can be told."""
        return ""

    def _doubts(self, states: State) -> list[str]:
        """What to warn of, from such states."""
        return []


def is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(x) or is_list_of_numbers(x) for x in node)


def as_arrays(argument: str, tree: Any) -> Any:
    """Lists and columns become NumPy arrays, which stay 64-bit whatever JAX's mode."""

    def convert(path: Any, leaf: Any) -> Any:
        if not is_known(leaf):
            return leaf
        try:
            array = np.array(leaf)
        except (TypeError, ValueError):
            array = np.array(None)
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"`{argument}{jax.tree_util.keystr(path)}` must be a number or a rectangular array of numbers "
                f"(code labels as integers from 0); got {leaf!r:.80}."
            )
        return array.astype({"f": float, "b": bool}.get(array.dtype.kind, int), copy=False)

    return jax.tree.map_with_path(convert, tree, is_leaf=is_list_of_numbers)
