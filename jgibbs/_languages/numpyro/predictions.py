"""A derived model's `inputs`, `predictive` and `log_likelihood`. The program is traced again for them."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jgibbs._alignment import require_aligned
from jgibbs._core.kernel import State
from jgibbs._derive.checks.examples import example
from jgibbs._derive.pointwise import Likelihood, responses_of
from jgibbs._languages.numpyro.call import Call
from jgibbs._languages.numpyro.front import Front, translated
from jgibbs._languages.numpyro.simulation import Fitted, Simulation
from jgibbs._problems import warn


def predictive(key: Array, draw: State, inputs: Any) -> State:
    return inputs["simulation"](key, draw)


def log_likelihood(draw: State, inputs: Any) -> State:
    return inputs["likelihood"](draw)


@dataclass(frozen=True)
class Inputs:
    call: Call
    front: Front

    def __call__(self, /, **new: Any) -> dict[str, Any]:
        with jax.enable_x64(True):
            fitted = _fitted_by(self.front)
            if not new:
                likelihood = Likelihood.of(self.call.traced(partial(translated, transforms=False)).program)
                return {"likelihood": likelihood, "simulation": _simulation(self.call, fitted)}
            simulation = self._at_new_rows(self._checked(new), fitted)
            simulation.require_indices_in_range(fitted.example)
            return {"simulation": simulation}

    def _checked(self, new: Mapping[str, Any]) -> dict[str, Any]:
        old, checked = self.call.by_name(), {}
        if unknown := [name for name in new if name not in old and not self.call.takes(name)]:
            raise TypeError(f"The inputs {unknown} must be arguments of the program, which was given {list(old)}.")
        require_aligned(new)
        for name, value in new.items():
            before = _shape(old.get(name))
            checked[name] = np.asarray(value) if before and isinstance(value, list | tuple | range) else value
            after = _shape(checked[name])
            if before and value is not None and _is_covariate(old[name]) and (not after or after[1:] != before[1:]):
                wanted = ", ".join(["rows", *map(str, before[1:])])
                raise ValueError(f"`{name}` must have the shape ({wanted}), as it had in the fit; got {after}.")
        return checked

    def _at_new_rows(self, new: dict[str, Any], fitted: Fitted) -> Simulation:
        """Arguments that were left at the old rows, such as the response, get stand-ins, which must then not matter."""
        old = self.call.by_name()
        lengths = {_shape(old.get(name))[:1]: _shape(x)[:1] for name, x in new.items() if _shape(x)}
        lengths = {before: after for before, after in lengths.items() if before and before != after}
        left = {name: np.asarray(x) for name, x in old.items() if name not in new and _shape(x)[:1] in lengths}
        if not lengths and fitted.by_row and any(_shape(x) for x in new.values()):
            warn(
                f"The inputs have as many rows as the fit had, so they are taken to be the same units, with the fitted "
                f"values of {sorted(fitted.by_row)}. For new units, predict another number of rows at a time."
            )

        def with_stand_ins(highest: str | None) -> Simulation:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # such as of dividing by a stand-in's sd
                stand_ins = {
                    name: np.full(lengths[x.shape[:1]] + x.shape[1:], np.nanmax(x) if name == highest else np.nanmin(x))
                    for name, x in left.items()
                }
                return _simulation(self.call.with_arguments(new | stand_ins), fitted)

        simulation = with_stand_ins(None)
        if needed := [name for name in left if not with_stand_ins(name).is_same_as(simulation)]:
            raise TypeError(f"The program needs {needed} at the new rows too. Give those to `predict` as well.")
        return simulation


def _shape(value: Any) -> tuple[int, ...]:
    return (len(value),) if isinstance(value, list | range) else tuple(getattr(value, "shape", ()))


def _is_covariate(value: Any) -> bool:
    return np.asarray(value).dtype.kind == "f"


def _simulation(call: Call, fitted: Fitted) -> Simulation:
    return call.traced(partial(Simulation.of, fitted=fitted))


def _fitted_by(front: Front) -> Fitted:
    program, state = front.program, example(front.program)
    state |= {quantity.name: quantity.value for quantity in program.on_host(program.quantities, state)}
    latent, public = {name: front.names[name] for name in front.latent}, responses_of(program)
    responses = {name: front.names[name] for name in front.outline if front.names[name] in public}
    shapes = [front.outline[name].shape for name in responses]
    by_row = {name for name in latent if (own := front.outline[name].shape) and any(own[:1] == x[:1] for x in shapes)}
    return Fitted(latent, responses, {name: state[name] for name in latent.values()}, front.in_scans, by_row)
