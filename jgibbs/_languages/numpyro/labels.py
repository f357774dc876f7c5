"""`Model`'s `observed`, `constants` and `dims` for a NumPyro program. Plates name the axes that they span."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from jgibbs._derive.names import unused_name
from jgibbs._derive.pointwise import responses_of
from jgibbs._derive.program import Program
from jgibbs._languages.numpyro.inputs import is_column, unmasked

Axis = tuple[str, int]  # the name that it would like, and its length


def axes_of(site: Any, name: str) -> list[Axis]:
    shape = np.shape(site["value"])
    axes = [(f"{name}_dim_{axis}", size) for axis, size in enumerate(shape)]
    frames = site.get("cond_indep_stack", ())
    event_dim = site["fn"].event_dim if site["type"] == "sample" else _likely_event_dim(shape, frames)
    for frame in frames:
        axis = len(shape) + frame.dim - event_dim
        fits = axis >= 0 and shape[axis] == frame.size
        if fits and frame.name not in ("chain", "draw", "mode") and (frame.name, frame.size) not in axes:
            axes[axis] = frame.name, frame.size
    return axes


def _likely_event_dim(shape: tuple[int, ...], frames: Any) -> int:
    """A deterministic site does not say. Its plates are taken to lie as far to the left as they all fit."""
    spare = len(shape) + min((frame.dim for frame in frames), default=0)
    fitting = [ndim for ndim in range(spare + 1) if all(shape[frame.dim - ndim] == frame.size for frame in frames)]
    return max(fitting, default=0)


def _axis_names(groups: Iterable[dict[str, list[Axis]]]) -> dict[Axis, str]:
    """Within a group of the results, an axis has one length, and no variable's name."""
    groups, names = list(groups), dict[Axis, str]()
    wanted = [list(dict.fromkeys(axis for axes in group.values() for axis in axes)) for group in groups]
    for axis in dict.fromkeys(axis for axes in wanted for axis in axes):
        taken: set[str] = set()
        for group, axes in zip(groups, wanted, strict=True):
            if axis in axes:
                taken |= {*group, *(names[other] for other in axes if other in names)}
                taken |= {name for name, _ in axes if name != axis[0]}
        names[axis] = unused_name(axis[0], taken)
    return names


def labels(program: Program, axes: Mapping[str, list[Axis]], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """`axes` has every site of the user's. The `arguments` that are arrays of numbers are stored too."""
    responses, is_observed = responses_of(program), {seen.site for seen in program.observations}
    observed = {seen.site: program.on_host(seen.value) for seen in program.observations if seen.site in responses}
    groups = [{n: x for n, x in axes.items() if n not in is_observed}, {name: axes[name] for name in observed}]
    axis_names = _axis_names(groups)
    dims = {name: [axis_names[axis] for axis in own] for group in groups for name, own in group.items()}

    # Nothing of the sites' gives way to an argument.
    constants: dict[str, np.ndarray] = {}
    lengths = [{axis_names[axis]: axis[1] for own in group.values() for axis in own} for group in groups]
    for wanted, value in arguments.items():
        array = _as_numbers(value)
        if array is not None and not any(np.array_equal(array, x, equal_nan=True) for x in observed.values()):
            constants[unused_name(wanted, {*axes, *lengths[1], *constants, "case"})] = array
    plates = {dim: n for dim, n in lengths[0].items() if "_dim_" not in dim and dim not in {*constants, *observed}}
    for name, value in constants.items():
        dims[name] = _dims_by_length(name, value.shape, [lengths[1], plates], {*constants, *observed})
    return {"observed": observed | constants, "constants": list(constants), "dims": dims}


def _as_numbers(value: Any) -> np.ndarray | None:
    if isinstance(value, np.ndarray | np.generic | jax.Array | int | list) or is_column(value):
        with suppress(TypeError, ValueError):  # a key, or a ragged list
            return array if (array := unmasked(value)).dtype.kind in "biuf" and array.size else None
    return None


def _dims_by_length(name: str, shape: tuple[int, ...], known: list[dict[str, int]], taken: set[str]) -> list[str]:
    """An axis takes the name of the responses' only axis of its length, or else of the only such plate."""
    dims: list[str] = []
    for axis, length in enumerate(shape):
        matches = [[dim for dim, size in group.items() if size == length and dim not in dims] for group in known]
        found = next(filter(None, matches), [])
        is_found = len(found) == 1 and known[0].get(found[0], length) == length
        dims.append(found[0] if is_found else unused_name(f"{name}_dim_{axis}", taken | set(known[0])))
    return dims
