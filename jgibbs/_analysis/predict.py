"""Posterior predictive draws and pointwise log likelihoods, as the groups that ArviZ expects."""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jgibbs._alignment import require_aligned
from jgibbs._analysis.for_arviz import ready_for_checks
from jgibbs._analysis.groups import as_dataset, flat_draws, with_group
from jgibbs._cache.folder import cached_compiling
from jgibbs._core.batching import map_tiles, power_of_two_below
from jgibbs._core.kernel import State
from jgibbs._core.layout import explain_missing
from jgibbs._core.model import Model, as_arrays
from jgibbs.diagnostics._summary import posterior_of
from jgibbs.dist._random import KeyLike, as_key, fold

_MOST_BYTES = 2**31


def predict(key: KeyLike, model: Model, idata: Any, /, **inputs: Any) -> Any:
    """A result with one simulated data set for each posterior draw.

    With no `inputs` these replicate the observations, in the group `posterior_predictive`, for ArviZ's predictive
    checks. With `inputs` they are for new rows, in the group `predictions`.

    Args:
        key: An int or a JAX key.
        model: The model that gave `idata`. Your own needs a `predictive`.
        idata: The result of `sample`, or a selection of its chains and draws. It is left as it is.
        inputs: For a ready-made model, new values of its arguments other than the response, such as `x` and `subject`.
            A label that it has not seen is a new group from the population. For a derived model, new arguments of
            its program. For your own, entries of `data` to replace.
    """
    key, function = as_key(key), _required(model, "predictive")
    with jax.enable_x64(True), cached_compiling():
        arrays = _for_each_draw(function, key, _inputs(model, inputs), idata, "predictive")
    dataset = _dataset(model, idata, arrays, inputs)
    if not inputs:
        return ready_for_checks(model, with_group(idata, "posterior_predictive", dataset))
    rows = dataset.sizes.get("prediction")
    columns = {name: _storable(x) for name, x in inputs.items() if name not in dataset and np.shape(x) == (rows,)}
    return with_group(idata, "predictions", dataset.assign_coords({n: ("prediction", x) for n, x in columns.items()}))


def log_likelihood(model: Model, idata: Any) -> Any:
    """A result with each observation's log likelihood at each draw, in the group `log_likelihood`, for `az.loo`.

    Missing observations are left out. In a hierarchical model the likelihood is given the group effects, so `az.loo`
    judges the prediction of a further observation in the same group. `idata` is left as it is.

    If responses are missing or censored, a result that has replicates too gains `<response>_checked`, which has the
    same rows in all three groups and is what ArviZ then checks.
    """
    function = _required(model, "log_likelihood")
    with jax.enable_x64(True), cached_compiling():
        arrays = _for_each_draw(function, None, _inputs(model, {}), idata, "log_likelihood")
    dataset = _dataset(model, idata, arrays, {})
    for name in list(dataset.data_vars):
        dataset = _without_missing(dataset, str(name))
    return ready_for_checks(model, with_group(idata, "log_likelihood", dataset))


def _without_missing(dataset: Any, name: str) -> Any:
    """What is left of a table, or of an axis that another response shares, gets an axis of its own."""
    array = dataset[name]
    is_present = ~np.isnan(array.values).all((0, 1))
    if is_present.all() or array.ndim == 2:
        return dataset
    if array.ndim == 3 and not any(array.dims[2] in dataset[other].dims for other in dataset if other != name):
        return dataset.isel({array.dims[2]: is_present})
    rows = f"{name}_observed"
    present = ("chain", "draw", rows), array.values[:, :, is_present]
    return dataset.drop_vars(name).assign({name: present}).assign_coords({rows: np.flatnonzero(is_present)})


def _storable(column: Any) -> np.ndarray:
    """NetCDF holds no Python objects, such as decimals or dates."""
    array = np.asarray(column)
    if array.dtype != object:
        return array
    return array.astype(float if all(isinstance(x, Decimal | int | float) for x in array) else str)


def _required(model: Model, field: str) -> Any:
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be the jgibbs.Model that was sampled; got {model!r:.80}.")
    if getattr(model, field) is None:
        raise ValueError(f"`model` has no `{field}`. Give that function to jgibbs.Model.")
    return getattr(model, field)


def _inputs(model: Model, new: Mapping[str, Any]) -> Any:
    if model.inputs:
        return as_arrays("inputs", model.inputs(**new))
    if new and not (isinstance(model.data, Mapping) and set(new) <= set(model.data)):
        known = list(model.data) if isinstance(model.data, Mapping) else []
        raise ValueError(f"The inputs {list(new)} must be entries of the model's `data`, which has {known}.")
    require_aligned(new)
    return {**model.data, **as_arrays("inputs", dict(new))} if new else model.data


@partial(jax.jit, static_argnums=0)
def _map(function: Callable[..., Any], key: Array | None, inputs: Any, rows: tuple[Array, State]) -> Any:
    def at_draw(index: Array, draw: State) -> Any:
        return function(draw, inputs) if key is None else function(fold(key, index), draw, inputs)

    return jax.vmap(at_draw)(*rows)


def _for_each_draw(function: Any, key: Array | None, inputs: Any, idata: Any, field: str) -> State:
    draws = flat_draws(idata)
    count = len(next(iter(draws.values())))
    rows = np.arange(count), draws
    with explain_missing(f"`{field}`", draws, "store it: leave out `keep`, or add it there"):
        shapes = jax.eval_shape(partial(_map, function), key, inputs, rows)
    if not (isinstance(shapes, Mapping) and shapes):
        raise TypeError(f"`{field}` must return a dict from the names of observed arrays to arrays.")
    size = sum(math.prod(shape.shape) * shape.dtype.itemsize for shape in shapes.values())
    if size > _MOST_BYTES:
        raise ValueError(
            f"The result would take {size / 1e9:.1f} GB. Pass fewer draws in `idata`, as in "
            f"idata.isel(draw=slice(None, None, {math.ceil(2 * size / _MOST_BYTES)}), missing_dims='ignore')."
        )
    tile = min(power_of_two_below(2**21 * count / max(size, 1)), 4096, count)
    return map_tiles(partial(_map, function, key, jax.device_put(inputs)), rows, tile)


def _dataset(model: Model, idata: Any, arrays: State, new: Mapping[str, Any]) -> Any:
    import xarray as xr

    posterior = as_dataset(posterior_of(idata))
    coords = {dim: np.atleast_1d(posterior[dim]) for dim in ("chain", "draw")}
    dataset = xr.Dataset(coords=coords)
    for name, x in arrays.items():
        dims = list(model.dims.get(name, ()))
        if len(dims) != x.ndim - 1:
            dims = [f"{name}_dim_{axis}" for axis in range(x.ndim - 1)]
        # New rows are no longer the observed ones, unless the inputs only set a number, such as a total.
        if (
            new
            and dims
            and (any(np.ndim(value) for value in new.values()) or x.shape[1] != len(model.coords.get(dims[0], ())))
        ):
            is_first_length = dataset.sizes.get("prediction", x.shape[1]) == x.shape[1]
            dims[0] = "prediction" if is_first_length else f"{name}_prediction"
        dataset[name] = ("chain", "draw", *dims), x.reshape(*map(len, coords.values()), *x.shape[1:])
    labels = {dim: np.asarray(model.coords.get(str(dim), range(size))) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords(labels | coords)
