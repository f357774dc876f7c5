"""Reading and extending results, under either major version of ArviZ."""

import difflib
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


def with_group(idata: Any, name: str, dataset: Any) -> Any:
    """A new result that shares the other groups' arrays."""
    if hasattr(idata, "children"):
        return type(idata).from_dict(
            {**{key: child.to_dataset() for key, child in idata.children.items()}, name: dataset}
        )
    if not hasattr(idata, "groups"):
        raise TypeError(f"`idata` must be a whole result of jgibbs.sample; got {type(idata).__name__}.")
    return type(idata)(**{**{key: idata[key] for key in idata.groups()}, name: dataset})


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
