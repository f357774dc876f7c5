"""A model's starting variables as one unconstrained vector, with compiled functions of that vector."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NoReturn, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._cache.programs import program_for
from jgibbs._core.batching import largest_tile, map_tiles, power_of_two_below, tile_size, with_own_data
from jgibbs._core.by_value import Fixed
from jgibbs._core.compiler_options import options_to_climb
from jgibbs._core.host.calling import on_host, trace_for_host
from jgibbs._core.kernel import State
from jgibbs._core.lanes.mapping import over_last_axis
from jgibbs._core.layout import Variable
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan, plan_of
from jgibbs.dist import _linalg
from jgibbs.dist._random import KeyLike, Shape, as_key, fold, uniform
from jgibbs.dist._support import SupportLike, as_support, constrain, free_shape, unconstrain
from jgibbs.starts._climb import climb

_REAL = as_support("real")
_SCATTER_ATTEMPTS, _FUSSY_ATTEMPTS = 40, 24
_ABSURD = -1e15  # a log density
_WIDEST_TILE, _WIDEST_ON_HOST = 2048, 128
_MOST_WORK_ON_HOST, _WORK_IN_HOST_TILE = 2**35, 2**28  # rows times the work of a sweep
_MOST_STEPS_ON_HOST = 50_000  # over all tiles, however small their arrays
_USUAL_ROWS = 1000  # that a pilot looks at in all


@runtime_checkable
class BlindInit(Protocol):
    """An `init` that only guesses, as a derived model's does. Each method gives the data under which it does so."""

    def prior_side(self, data: Any) -> Any:
        """Guess around the priors' centres."""

    def data_side(self, data: Any) -> Any:
        """Guess around the responses' centre and spread."""

    def after_failures(self, data: Any, count: Array) -> Any:
        """Guess further afield, since so many guesses were impossible."""


def host_generator(key: KeyLike, purpose: int) -> np.random.Generator:
    """A NumPy generator seeded by the key, for work that is too small to be worth compiling."""
    return np.random.default_rng([purpose, *np.asarray(jax.random.key_data(as_key(key))).tolist()])


class Space:
    """Use it inside `jax.enable_x64(True)`. Points are the rows of NumPy arrays.

    Another `plan` than the model's own may choose other variables, and another density.
    """

    def __init__(self, model: Model, plan: Plan | None = None) -> None:
        self.plan = plan or plan_of(model)
        self.dimension = sum(math.prod(_free_shape(v)) for v in self.plan.start if v.is_continuous)
        self._given = model.data, None if self.plan.init else model.init
        self._model = model
        self._tile = tile_size(self.plan, _WIDEST_TILE)
        if self.plan.has_gradient:
            self._tile = largest_tile(self.plan, "cpu")

    @cached_property
    def _on_device(self) -> tuple[Any, Any]:
        return jax.device_put(self._given)

    @cached_property
    def _with_density(self) -> "Space":
        """A blind guess may be impossible, so it needs a density even if that has no modes to search for."""
        if self.plan.start_density or not isinstance(self.plan.init, BlindInit):
            return self
        return Space(self._model, replace(self.plan, start_density=self.plan.marginal_density or self.plan.log_density))

    def _map(self, function: Any, rows: Any, *shared: Any, work: float = 0, if_compiled: Any = None) -> Any:
        """`function(plan, *shared, data, centre, rows)`, in NumPy if that is sooner done than compiling it."""
        count, work = len(jax.tree.leaves(rows)[0]), work or self.plan.size
        if max(count, _USUAL_ROWS) * work <= _MOST_WORK_ON_HOST:
            tile = min(power_of_two_below(_WORK_IN_HOST_TILE / work), _WIDEST_ON_HOST)
            if function in (_locate, _log_jacobians):  # they get a row for each snapshot, and do little with it
                tile = max(tile, tile_size(self.plan))
            call: tuple[Any, ...] = Fixed(function, self.plan), *shared, *self._given
            first = jax.tree.map(lambda x: np.broadcast_to(x[:1], (tile, *x.shape[1:])), rows)
            if not if_compiled or trace_for_host(*call, first).length * _USUAL_ROWS / tile < _MOST_STEPS_ON_HOST:
                return map_tiles(partial(on_host, *call), rows, tile)
        program = partial(_compiled, if_compiled or function, self.plan, *shared, *self._on_device)
        return map_tiles(program, rows, self._tile)

    def evaluate(self, points: np.ndarray, discrete: State | None = None) -> tuple[State, np.ndarray]:
        """The states at these points, and the log density there with its Jacobian (0 if there is none)."""
        # Beside a Gibbs sweep the density is dear, as it has variables integrated out.
        work = self.plan.work if self.plan.has_gradient and isinstance(self.plan.init, BlindInit) else math.inf
        return self._map(_evaluate, (points, discrete or {}), work=work, if_compiled=_evaluate_in_lanes)

    def log_jacobians(self, points: np.ndarray) -> np.ndarray:
        return self._map(_log_jacobians, points)

    def locate(self, states: State) -> np.ndarray:
        """The points of these states, which have a first axis of rows."""
        rows = {v.name: np.asarray(states[v.name], v.dtype) for v in self.plan.start}
        return self._map(_locate, rows)

    def columns(self) -> dict[Variable, slice]:
        """Where each continuous variable lies in a point."""
        found, first = {}, 0
        for variable in (v for v in self.plan.start if v.is_continuous):
            found[variable] = slice(first, first + math.prod(_free_shape(variable)))
            first = found[variable].stop
        return found

    def climb(self, centre: np.ndarray, basis: np.ndarray, points: np.ndarray, evaluations: int) -> Any:
        """The ends, heights and gradients, for points that stand for `centre + point @ basis`."""
        program = partial(_compiled, _climb, self.plan, self._on_device[0], centre, basis, evaluations)
        return map_tiles(partial(program, options=options_to_climb(self.plan)), points, min(self._tile, 64))

    def scatter(self, key: Array, count: int) -> tuple[np.ndarray, State]:
        """Dispersed points at which the density is positive, and their states."""
        points, states, bad = self.try_scatter(key, np.arange(count), {})
        if bad.size:
            self.refuse(states, bad)
        return points, states

    def refuse(self, states: State, bad: np.ndarray) -> NoReturn:
        """For states whose `bad` rows are impossible."""
        example = {name: value[bad[0]].tolist() for name, value in states.items()}
        if obstacle := self._model._why_no_start():
            raise ValueError(f"{obstacle} Correct the data or the model. If you know of such values, give `init`.")
        if isinstance(self.plan.init, BlindInit):
            raise ValueError(
                f"No starting values were found that the data allow; {example!s:.300} were among those tried. Give "
                f"`init` some that they do, such as an upper end that is above all the observations."
            )
        raise ValueError(
            f"`init` gives starting values such as {example!s:.300} that are outside their supports or constraints, or "
            f"where the log density is not finite. Give values strictly inside, and check the data for NaN."
        )

    def try_scatter(self, key: Array, chains: np.ndarray, own: State) -> tuple[np.ndarray, State, np.ndarray]:
        """The same for these chains, which may have data of their `own`; and the rows for which it failed."""
        points, states, is_usable = self._attempt(key, chains, np.zeros(len(chains), int), own)
        bad, done = np.flatnonzero(~is_usable), 1
        while bad.size and done < _SCATTER_ATTEMPTS:
            # A few rows cost as much as a whole tile, so they make several attempts at once.
            attempts = np.arange(done, min(done + max(_WIDEST_ON_HOST // bad.size, 1), _SCATTER_ATTEMPTS))
            rows, theirs = bad.repeat(len(attempts)), np.tile(attempts, bad.size)
            tried, found, is_usable = self._attempt(key, chains[rows], theirs, {n: x[rows] for n, x in own.items()})
            is_taken = (is_usable | (theirs == attempts[-1])).reshape(bad.size, -1)
            taken = np.arange(bad.size) * len(attempts) + is_taken.argmax(1)
            points[bad] = tried[taken]
            for name, x in states.items():
                x[bad] = found[name][taken]
            bad, done = bad[~is_usable[taken]], done + len(attempts)
        return points, states, bad

    def _attempt(
        self, key: Array, chains: np.ndarray, attempts: np.ndarray, own: State
    ) -> tuple[np.ndarray, State, np.ndarray]:
        """A point for each row, its state, and whether a chain could start there."""
        points, discrete = self._map(_scatter, (chains, attempts, own), key)
        states, log_density = self._with_density.evaluate(points, discrete | own)
        flat = [x.reshape(len(chains), -1) for x in states.values()]
        is_usable = np.isfinite(log_density) & np.isfinite(np.hstack([points, *flat])).all(1)
        if self.plan.has_gradient:  # which takes many sweeps to come down an exponential wall
            is_usable &= (log_density > _ABSURD) | (attempts >= _FUSSY_ATTEMPTS)
        return points, states, is_usable


def _support(variable: Variable) -> SupportLike:
    return variable.support or _REAL


def _free_shape(variable: Variable) -> Shape:
    return free_shape(variable.support, variable.shape)


def _constrained(plan: Plan, point: Array) -> tuple[State, Array]:
    """The continuous variables, and the log Jacobian."""
    state, total, first = {}, jnp.zeros(()), 0
    for variable in (v for v in plan.start if v.is_continuous):
        shape = _free_shape(variable)
        z = point[first : first + math.prod(shape)].reshape(shape)
        state[variable.name], log_jacobian = constrain(_support(variable), z)
        total, first = total + log_jacobian.sum(), first + z.size
    return state, total


def _state_and_density(plan: Plan, data: Any, point: Array, discrete: State) -> tuple[State, Array]:
    data, (state, log_density) = with_own_data(data, discrete), _constrained(plan, point)
    state |= {v.name: discrete[v.name] for v in plan.start if not v.is_continuous}
    state = plan.kernel.arrange(state, data)
    log_density = log_density + plan.start_density(dict(state), data) if plan.start_density else jnp.zeros(())
    return state, log_density


def _compiled(function: Any, plan: Plan, *arguments: Any, options: Mapping[str, Any] = {}) -> Any:
    return program_for(Fixed(function, plan), arguments, options=options)(*arguments)


def _evaluate(plan: Plan, data: Any, centre: State, rows: tuple[Array, State]) -> tuple[State, Array]:
    return jax.vmap(partial(_state_and_density, plan, data))(*rows)


def _evaluate_in_lanes(plan: Plan, data: Any, centre: State, rows: tuple[Array, State]) -> tuple[State, Array]:
    rows = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), rows)
    found = over_last_axis(lambda row, data: _state_and_density(plan, data, *row), rows, data)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found)


def _log_jacobians(plan: Plan, data: Any, centre: State, points: Array) -> Array:
    return jax.vmap(lambda point: _constrained(plan, point)[1])(points)


def _locate(plan: Plan, data: Any, centre: State, states: State) -> Array:
    def locate_one(state: State) -> Array:
        parts = [unconstrain(_support(v), state[v.name]).ravel() for v in plan.start if v.is_continuous]
        return jnp.concatenate([jnp.zeros(0), *parts])

    return jax.vmap(locate_one)(states)


def _climb(plan: Plan, data: Any, centre: Array, basis: Array, evaluations: Array, points: Array) -> Any:
    return climb(lambda point: _state_and_density(plan, data, centre + point @ basis, {})[1], points, evaluations)


def _scatter(plan: Plan, key: Array, data: Any, centre: State, rows: tuple[Array, Array, State]) -> Any:
    def scatter_one(row: Array, attempt: Array, own: State) -> tuple[Array, State]:
        row_key = fold(fold(key, attempt), row)
        own_data, own_centre = with_own_data((data, centre), own)
        if isinstance(plan.init, BlindInit):
            own_data = plan.init.after_failures(own_data, attempt)
        values = plan.init(row_key, own_data) if plan.init else own_centre
        parts, discrete = [jnp.zeros(0)], {}
        for index, variable in enumerate(plan.start):
            value = jnp.asarray(values[variable.name], variable.dtype)
            if not variable.is_continuous:
                discrete[variable.name] = value
                continue
            # Given values are moved, unless neither a support nor a density could tell if that is safe.
            reach = 2 * 0.5**attempt if not plan.init and (variable.support or plan.start_density) else 0
            noise = reach * (2 * uniform(fold(row_key, index), _free_shape(variable)) - 1)
            parts.append(
                (unconstrain(_support(variable), value) if plan.init else _moved(variable, value, noise)).ravel()
            )
        return jnp.concatenate(parts), discrete

    return jax.vmap(scatter_one)(*rows)


def _moved(variable: Variable, value: Array, noise: Array) -> Array:
    """An unconstrained point near the value, at a distance that suits its size."""
    support = _support(variable)
    if support == "positive_definite":
        factor = _linalg.cholesky(value)
        return unconstrain(support, factor @ constrain(support, noise / 2)[0] @ factor.mT)
    z = unconstrain(support, value)
    return z + noise * (jnp.maximum(1, abs(z) / 2) if support == _REAL else 1)
