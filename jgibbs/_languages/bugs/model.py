"""The `Model` of a BUGS script, which speaks of its variables and not of their pieces."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jgibbs._core.kernel import State
from jgibbs._derive.derived_model import DerivedModel
from jgibbs._derive.names import unused_name
from jgibbs._languages.bugs.faults import impossible_element
from jgibbs._languages.bugs.graph.pieces import Role
from jgibbs._languages.bugs.graph.variables import Variable, dropped, in_words
from jgibbs._languages.bugs.tracing.front import Front
from jgibbs._languages.bugs.tracing.terms import is_sampled_as_log
from jgibbs._problems import warn

_MOST_KEPT_UNASKED = 100  # elements of a variable that no observation depends on, or that is deterministic


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BugsModel(DerivedModel):
    _front: Front

    _keeps_traces = True

    def _usual_variables(self, public: Sequence[str]) -> Sequence[str]:
        front = self._front
        sampled = {piece.statement.variable for piece in front.pieces if piece.role is Role.LATENT}
        unknown = [x for x in front.variables if (x.has_relation & ~x.is_known).any()]
        usual = [x for x in unknown if x in sampled or x.size <= _MOST_KEPT_UNASKED] or unknown or front.variables
        names = {front.names[variable.name] for variable in set(front.variables) - set(usual)}
        return [name for name in public if name not in names]

    def _undefined(self) -> Mapping[str, Sequence[int]]:
        holes = {self._front.names[x.name]: np.flatnonzero(~x.is_defined) for x in self._front.variables}
        return {name: positions.tolist() for name, positions in holes.items() if len(positions)}

    def _as_sampled(self, values: State) -> State:
        front, found = self._front, dict(values)
        for variable in front.variables:
            name = front.names[variable.name]
            if name in found and name not in front.sites.values():
                found |= _at_sites(front, variable, np.asarray(found.pop(name), float), "init")
        return super()._as_sampled(found)

    def _why_no_start(self) -> str:
        if error := impossible_element(self._front):
            raise error
        return ""


def guides_of(front: Front, inits: Sequence[Mapping[str, np.ndarray]]) -> State:
    """For each latent site that is given, a stack of its initial values. NaN is none."""
    sets, idle = [], []
    for given in inits:
        sets.append(State())
        for variable in (variable for variable in front.variables if variable.name in given):
            sets[-1] |= _at_sites(front, variable, given[variable.name], "inits", may_be_stacked=False)
        idle += [
            name for name in given if not any(x.is_random and x.statement.variable.name == name for x in front.pieces)
        ]
    if idle:
        warn(f"`inits` gives {list(dict.fromkeys(idle))}, which are data or are worked out, and so need none.")
    shapes = {name: x.shape for own in sets for name, x in own.items()}
    return {name: np.stack([own.get(name, np.full(shape, np.nan)) for own in sets]) for name, shape in shapes.items()}


def _at_sites(front: Front, variable: Variable, value: np.ndarray, argument: str, may_be_stacked: bool = True) -> State:
    is_single = dropped(value.shape) == dropped(variable.shape)
    if not (is_single or (may_be_stacked and value.shape[1:] == variable.shape)):
        raise ValueError(
            f"`{variable.name}` is {in_words(variable.shape)}, but in `{argument}` it is {in_words(value.shape)}. "
            f"Give all its elements, with NA for those that need no value."
        )
    flat, found = value.reshape(-1) if is_single else value.reshape(len(value), -1), {}
    for number, name in front.sites.items():
        piece = front.pieces[number]
        if piece.statement.variable is variable and piece.role is Role.LATENT:
            own = np.where(piece.statement.positions < 0, 0, flat[..., piece.statement.positions])
            with np.errstate(all="ignore"):
                found[name] = np.log(own) if is_sampled_as_log(piece) else own
    return found


def labels_of(front: Front, data: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """`Model`'s `observed`, `constants`, `dims` and `coords`. Every axis counts from 1."""
    shapes = {front.names[variable.name]: variable.shape for variable in front.variables}
    responses = dict.fromkeys(piece.statement.variable for piece in front.evidence if piece.statement.law)
    observed = {front.names[x.name]: np.where(x.is_data, x.values, np.nan).reshape(x.shape) for x in responses}
    defined, taken = {variable.name for variable in front.variables}, set(front.names.taken)
    constants = {}
    for name, value in data.items():
        if name not in defined and value.size:
            constants[own := unused_name(name, taken)], shapes[own] = value, value.shape
            taken.add(own)
    dims = {name: [unused_name(f"{name}_dim_{axis}", taken) for axis in range(len(x))] for name, x in shapes.items()}
    coords = {dim: np.arange(1, n + 1) for name, own in dims.items() for dim, n in zip(own, shapes[name], strict=True)}
    return {"observed": observed | constants, "constants": list(constants), "dims": dims, "coords": coords}
