"""Posterior predictive draws and pointwise log likelihoods, as the groups that ArviZ expects."""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jgibbs._analysis.groups import as_dataset, data_groups, flat_draws, groups_in, with_group, with_groups
from jgibbs._cache import cached_compiling
from jgibbs._core.batching import map_tiles, power_of_two_below
from jgibbs._core.kernel import State
from jgibbs._core.layout import explain_missing
from jgibbs._core.model import Model, as_arrays
from jgibbs.diagnostics._summary import posterior_of
from jgibbs.dist._random import KeyLike, as_key, fold

_MOST_BYTES = 2**31
_CHECKED_GROUPS = ("observed_data", "posterior_predictive", "log_likelihood")


def predict(key: KeyLike, model: Model, idata: Any, /, **inputs: Any) -> Any:
    """A result with one simulated data set for each posterior draw.

    With no `inputs` these replicate the observations, in the group `posterior_predictive`, for ArviZ's predictive
    checks. With `inputs` they are for new rows, in the group `predictions`.

    Args:
        key: An int or a JAX key.
        model: The model that gave `idata`. Your own needs a `predictive`.
        idata: The result of `sample`, or a selection of its chains and draws. It is left as it is.
        inputs: For a ready-made model, new values of its arguments other than the response, such as `x` and `subject`.
            A label that it has not seen is a new group from the population. For your own, entries of `data` to replace.
    """
    key, function = as_key(key), _required(model, "predictive")
    with jax.enable_x64(True), cached_compiling():
        arrays = _for_each_draw(function, key, _inputs(model, inputs), idata, "predictive")
    dataset = _dataset(model, idata, arrays, inputs)
    if not inputs:
        return _ready_for_checks(model, with_group(idata, "posterior_predictive", dataset))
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
    for name, array in dataset.data_vars.items():
        if array.ndim == 3 and (missing := np.isnan(array.values).all((0, 1))).any():
            dataset = dataset.isel({dataset[name].dims[2]: ~missing})
    return _ready_for_checks(model, with_group(idata, "log_likelihood", dataset))


def _storable(column: Any) -> np.ndarray:
    """NetCDF holds no Python objects, such as decimals or dates."""
    array = np.asarray(column)
    if array.dtype != object:
        return array
    return array.astype(float if all(isinstance(x, Decimal | int | float) for x in array) else str)


def _ready_for_checks(model: Model, idata: Any) -> Any:
    groups = groups_in(idata)
    if "observed_data" not in groups:
        return idata
    # A result in format 1 has its constants among the responses.
    if set(model.constants) & set(groups["observed_data"].data_vars):
        split = data_groups(groups["observed_data"], model.constants)
        groups["observed_data"] = split["observed_data"]
        groups.setdefault("constant_data", split["constant_data"])
    if "posterior_predictive" in groups:
        for name in model.observed:
            if name not in model.constants:
                groups |= _with_checked(name, groups)
        groups["observed_data"] = _with_whole_counts(groups["observed_data"], groups["posterior_predictive"])
    return with_groups(idata, groups)


def _with_whole_counts(observed: Any, replicates: Any) -> Any:
    """ArviZ tells counts from measurements by their type."""
    for name, y in observed.data_vars.items():
        is_counted = name in replicates and replicates[name].dtype.kind == "i" and y.dtype.kind == "f"
        if is_counted and np.all((y.values == np.floor(y.values)) & (abs(y.values) < 2**53)):
            observed = observed.assign({name: y.variable.astype(int)})
    return observed


def _with_checked(name: str, groups: dict[str, Any]) -> dict[str, Any]:
    """Where ArviZ would misread a response, it gets a variable of its own, with the same rows in every group.

    The response becomes a coordinate, which ArviZ ignores and users can still look up.
    """
    arrays = {group: groups[group][name] for group in _CHECKED_GROUPS if name in groups.get(group, ())}
    checked, rows = f"{name}_checked", f"{name}_checked_row"
    if not _is_misread(arrays) or checked in groups["observed_data"].coords:
        return {}
    y = arrays["observed_data"]
    (dim,) = y.dims
    labels = arrays["log_likelihood"][dim].values if "log_likelihood" in arrays else y[dim].values[y.notnull().values]
    values = {group: x.sel({dim: labels}).values for group, x in arrays.items() if group != "log_likelihood"}
    if "log_likelihood" in arrays:
        values["log_likelihood"] = arrays["log_likelihood"].values

    # A response that is NaN and yet has a likelihood is censored.
    kept = groups["observed_data"].sel({dim: labels})
    values["observed_data"] = values["observed_data"].copy()
    for row in np.flatnonzero(np.isnan(values["observed_data"])).tolist():
        replicates, terms = (values[group][..., row].ravel() for group in _CHECKED_GROUPS[1:])
        if not ("lower" in kept and "upper" in kept and replicates.shape == terms.shape):
            return {}
        ends = kept["lower"].values[row], kept["upper"].values[row]
        values["observed_data"][row] = _imputed(replicates, terms, *ends, row)

    changed = {}
    for group, array in values.items():
        dataset = groups[group].drop_dims(rows, errors="ignore").set_coords(name)
        dataset[checked] = (*dataset[name].dims[:-1], rows), array
        changed[group] = dataset.assign_coords({rows: labels})
    return changed


def _is_misread(arrays: dict[str, Any]) -> bool:
    """ArviZ ranks a NaN below every replicate, and splits the observations by any coordinate named "sample"."""
    y = arrays.get("observed_data")
    if y is None or y.ndim != 1 or "posterior_predictive" not in arrays:
        return False
    if any(x.dims[-1] != y.dims[0] for x in arrays.values()) or not y.get_index(y.dims[0]).is_unique:
        return False
    has_gaps = "log_likelihood" in arrays and y.isnull().any()
    return bool(has_gaps or ("sample" in y.coords and "sample" not in y.dims))


def _imputed(replicates: np.ndarray, log_masses: np.ndarray, lower: float, upper: float, seed: int) -> float:
    """One posterior draw of a censored response. The exact responses alone would look unlike any replicate.

    A replicate lands in the interval in proportion to the interval's mass, which the weights undo.
    """
    clipped = np.clip(replicates, lower, upper)
    inside = np.flatnonzero(clipped == replicates)
    if not len(inside):
        return clipped[np.argmin(abs(clipped - replicates))]
    noise = np.random.default_rng(seed).gumbel(size=len(inside))
    return replicates[inside[np.argmax(noise - log_masses[inside])]]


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
            dims[0] = "prediction"
        dataset[name] = ("chain", "draw", *dims), x.reshape(*map(len, coords.values()), *x.shape[1:])
    labels = {dim: np.asarray(model.coords.get(str(dim), range(size))) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords(labels | coords)
