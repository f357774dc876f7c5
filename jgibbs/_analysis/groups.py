"""Reading and extending results, under either major version of ArviZ."""

import difflib
from collections.abc import Sequence
from typing import Any

import numpy as np

from jgibbs.diagnostics._summary import posterior_of
from jgibbs.diagnostics._verdict import scalar_labels


def group_of(idata: Any, group: str, remedy: str) -> Any:
    found = getattr(idata, group, None)
    if not getattr(found, "data_vars", None):
        raise ValueError(f"`idata` has no group {group!r}. {remedy}.")
    return as_dataset(found)


def as_dataset(group: Any) -> Any:
    return group.to_dataset() if hasattr(group, "children") else group


def data_groups(observed: Any, constants: Sequence[str]) -> dict[str, Any]:
    """ArviZ takes every variable in `observed_data` for a response. As coordinates, the rest can still be looked up."""
    names = [name for name in constants if name in observed.variables]
    if not names:
        return {"observed_data": observed}
    return {"observed_data": observed.set_coords(names), "constant_data": observed.reset_coords()[names]}


def groups_in(idata: Any) -> dict[str, Any]:
    if hasattr(idata, "children"):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    if not hasattr(idata, "groups"):
        raise TypeError(f"`idata` must be a whole result of jgibbs.sample; got {type(idata).__name__}.")
    return {name: idata[name] for name in idata.groups()}


def with_groups(idata: Any, changed: dict[str, Any]) -> Any:
    """A new result that shares the other groups' arrays."""
    groups = groups_in(idata) | changed
    return type(idata).from_dict(groups) if hasattr(idata, "children") else type(idata)(**groups)


def with_group(idata: Any, name: str, dataset: Any) -> Any:
    return with_groups(idata, {name: dataset})


def find(idata: Any, name: str) -> tuple[Any, int | None]:
    """A variable's draws with the axes (chain, draw, ...), and the flat position if `name` labels an element."""
    posterior = as_dataset(posterior_of(idata))
    if not isinstance(name, str):
        raise TypeError(f"`name` must be a variable's name, or a row's label in jgibbs.summary; got {name!r:.80}.")
    # Selecting one chain or one draw drops that dimension.
    posterior = posterior.expand_dims([dim for dim in ("chain", "draw") if dim not in posterior.dims])
    options = [str(variable) for variable in posterior.data_vars]
    for variable in options[:]:
        if name == variable or name.startswith(f"{variable}["):
            array = posterior[variable].transpose("chain", "draw", ...)
            if name == variable:
                return array, None
            if name in (labels := scalar_labels(array)):
                return array, labels.index(name)
            options = labels
    nearest = difflib.get_close_matches(name, options) or options[:10]
    raise ValueError(f"`name` must be a variable or one of its elements, such as {nearest}; got {name!r}.")


def find_scalar(idata: Any, name: str) -> Any:
    """One scalar's draws, with the axes (chain, draw)."""
    array, position = find(idata, name)
    if position is None and np.prod(array.shape[2:]) > 1:
        raise ValueError(f"`name` must pick one element of {name}, such as {scalar_labels(array)[0]!r}.")
    return array[(..., *np.unravel_index(position or 0, array.shape[2:]))]


def flat_draws(idata: Any, most: int | None = None) -> dict[str, np.ndarray]:
    """Each variable's draws along one axis: all of them, or `most` that are spread over all chains."""
    posterior = as_dataset(posterior_of(idata))
    posterior = posterior.expand_dims([dim for dim in ("chain", "draw") if dim not in posterior.dims])
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    rows = slice(None) if most is None or most >= total else np.linspace(0, total - 1, most).astype(int)
    arrays = {str(name): array.transpose("chain", "draw", ...).values for name, array in posterior.data_vars.items()}
    return {name: x.reshape(total, *x.shape[2:])[rows] for name, x in arrays.items()}
