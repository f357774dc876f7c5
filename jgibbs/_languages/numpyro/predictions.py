"""A derived model's `inputs`, `predictive` and `log_likelihood`."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array

from jgibbs._alignment import require_aligned
from jgibbs._core.kernel import State
from jgibbs._derive.checks.examples import example
from jgibbs._derive.pointwise import Likelihood, responses_of, sites_by_position
from jgibbs._languages.numpyro.call import Call, leaves_of
from jgibbs._languages.numpyro.front import Front, translated
from jgibbs._languages.numpyro.simulation import Fitted, Simulation
from jgibbs._problems import warn


def predictive(key: Array, draw: State, inputs: Any) -> State:
    return inputs["simulation"](key, draw)


def log_likelihood(draw: State, inputs: Any) -> State:
    return inputs["likelihood"](draw)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Unavailable:
    """Those two share their inputs, and the trouble with one must not stop the other."""

    error: Exception

    def __call__(self, *arguments: Any) -> NoReturn:
        raise self.error


def _attempt(make: Callable[[], Any]) -> Any:
    try:
        return make()
    except Exception as error:  # it runs the user's program
        return _Unavailable(error)


@dataclass(frozen=True)
class Inputs:
    call: Call
    front: Front

    def __call__(self, /, **new: Any) -> dict[str, Any]:
        with jax.enable_x64(True):
            if not new:
                return {"likelihood": _attempt(self._likelihood), "simulation": _attempt(self._replicates)}
            fitted = self._fitted()
            simulation = _at_new_rows(self.call, self._checked(new), fitted)
            simulation.require_indices_in_range(fitted.example)
        if simulation.reused and any(map(_shape, leaves_of(new).values())):
            warn(
                f"The new rows are taken to be the fitted units, in their order, with the fitted values of "
                f"{list(simulation.reused)}. If they are other units, these predictions are wrong. Give the program an "
                f"array of codes to index those sites by, and new units new codes."
            )
        return {"simulation": simulation}

    def _likelihood(self) -> Likelihood:
        """Draws do not hold what is sampled through a transform, so that needs a trace with the sites' own values."""
        if all(latent.kind for latent in self.front.latent.values()):
            return Likelihood.of(self.front.program)
        self._require_unchanged()
        return Likelihood.of(self.call.traced(partial(translated, transforms=False)).program)

    def _replicates(self) -> Simulation:
        return _simulation(self.call, self._fitted())

    def _require_unchanged(self) -> None:
        if not _are_same(self.front.program, self.call.traced(translated).program):
            raise ValueError(
                "The program no longer computes what it did when the model was built: a global, or an object that it "
                "reads, has changed. Pass such data to from_numpyro as arguments, which it copies."
            )

    def _fitted(self) -> Fitted:
        self._require_unchanged()
        front, program, state = self.front, self.front.program, example(self.front.program)
        state |= {quantity.name: quantity.value for quantity in program.on_host(program.quantities, state)}
        latent, public = {name: front.names[name] for name in front.latent}, responses_of(program)
        responses = {name: front.names[name] for name in front.outline if front.names[name] in public}
        by_row, by_position = ({name for name in latent if latent[name] in x} for x in sites_by_position(program))
        draw = {name: state[name] for name in latent.values()}
        return Fitted(latent, responses, draw, front.in_scans, by_row, by_position)

    def _checked(self, new: Mapping[str, Any]) -> dict[str, Any]:
        old, checked = self.call.by_name(), {}
        if unknown := [name for name in new if name not in old and not self.call.takes(name)]:
            raise TypeError(f"The inputs {unknown} must be arguments of the program, which was given {list(old)}.")
        require_aligned(new)
        for name, value in new.items():
            before = _shape(old.get(name))
            checked[name] = np.asarray(value) if before and isinstance(value, list | tuple | range) else value
            after = _shape(checked[name])
            if not (before and value is not None and _is_covariate(old[name])):
                continue
            # Only a table of the responses' shape may gain columns, such as times. Any other's are covariates.
            is_like_responses = any(site.is_observed and site.shape == before for site in self.front.outline.values())
            if len(after) != len(before) or (after[1:] != before[1:] and not is_like_responses):
                wanted = ", ".join(["rows", *map(str, before[1:])])
                raise ValueError(f"`{name}` must have the shape ({wanted}), as it had in the fit; got {after}.")
        return checked


def _at_new_rows(call: Call, new: dict[str, Any], fitted: Fitted) -> Simulation:
    """Arguments that were left at the old rows, such as the response, get stand-ins, which must then not matter."""
    old = call.by_name()
    lengths = {_shape(old.get(name))[:1]: _shape(x)[:1] for name, x in new.items() if _shape(x)}
    lengths = {before: after for before, after in lengths.items() if before and before != after}
    left = {name: np.asarray(x) for name, x in old.items() if name not in new and _shape(x)[:1] in lengths}
    stand_ins = {name: np.resize(x, lengths[x.shape[:1]] + x.shape[1:]) for name, x in left.items()}

    def simulation_with(changes: Mapping[str, np.ndarray]) -> Simulation:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # such as of dividing by a stand-in's sd
            return _simulation(call.with_arguments({**new, **stand_ins, **changes}), fitted)

    def matters(name: str) -> bool:
        others = (_attempt(partial(simulation_with, {name: x})) for x in _others(left[name], stand_ins[name].shape))
        return not all(isinstance(other, Simulation) and _are_same(other, simulation) for other in others)

    simulation = simulation_with({})
    if needed := list(filter(matters, left)):
        raise TypeError(f"The program needs {needed} at the new rows too. Give those to `predict` as well.")
    return simulation


def _others(x: np.ndarray, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Stand-ins that would change whatever is computed from them."""
    for value in (np.nan,) if x.dtype.kind == "f" else np.unique(x)[[0, -1]]:
        yield np.full(shape, value, x.dtype)


def _are_same(first: Any, second: Any) -> bool:
    """Of two programs or simulations, data and all. A callback is a new function in every trace."""
    has_callback = any("callback" in step.name for step in first.graph.steps)
    if len(first.constants) != len(second.constants) or not (has_callback or first.graph == second.graph):
        return False
    return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(first.constants, second.constants, strict=True))


def _shape(value: Any) -> tuple[int, ...]:
    return (len(value),) if isinstance(value, list | range) else tuple(getattr(value, "shape", ()))


def _is_covariate(value: Any) -> bool:
    return np.asarray(value).dtype.kind == "f"


def _simulation(call: Call, fitted: Fitted) -> Simulation:
    return call.traced(partial(Simulation.of, fitted=fitted))
