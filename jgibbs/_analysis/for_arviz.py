"""Laying out observations, replicates and log likelihoods so that ArviZ's predictive checks read them rightly."""

from typing import Any

import numpy as np

from jgibbs._analysis.groups import data_groups, groups_in, with_groups
from jgibbs._core.model import Model

_CHECKED_GROUPS = ("observed_data", "posterior_predictive", "log_likelihood")


def ready_for_checks(model: Model, idata: Any) -> Any:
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
