"""Draws as xarray data sets, and those as whatever the installed ArviZ uses."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jgibbs._core.kernel import State
from jgibbs._core.layout import Variable
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan
from jgibbs._workflow.chains import LOG_DENSITY
from jgibbs.dist._support import as_support
from jgibbs.starts._draw import Starts

if TYPE_CHECKING:
    import xarray as xr

# Raise this when a group, variable or attribute of a saved result changes its meaning.
FORMAT_VERSION = 1

_SCALES = {
    as_support("positive"): "log",
    as_support("positive_definite"): "log",
    as_support("unit_interval"): "logit",
    as_support("simplex"): "logit",
}


def _dims(model: Model, name: str, ndim: int) -> tuple[str, ...]:
    return tuple(model.dims.get(name, [f"{name}_dim_{axis}" for axis in range(ndim)]))


def check_names(model: Model, plan: Plan, keep: Sequence[str]) -> None:
    """Raise now whatever would otherwise fail after the sampling is done."""
    unknown = set(model.dims) - set(plan.variables) - set(model.observed)
    if unknown:
        raise ValueError(f"`dims` names {sorted(unknown)}, but the variables are {list(plan.variables)}.")
    posterior = {name: plan.variables[name].shape for name in (*keep, *(v.name for v in plan.start))}
    for shapes in (posterior, {name: np.shape(value) for name, value in model.observed.items()}):
        sizes = {dim: len(labels) for dim, labels in model.coords.items()}
        taken = {"chain", "draw", "mode", "mode_weight", "mode_log_density"}
        if clash := taken & set(shapes):
            raise ValueError(f"The results use the names {sorted(clash)} themselves; rename those variables.")
        for name, shape in shapes.items():
            dims = _dims(model, name, len(shape))
            if len(set(dims)) != len(shape) or len(dims) != len(shape) or set(dims) & (taken | set(shapes)):
                raise ValueError(
                    f"`dims[{name!r}]` must be {len(shape)} distinct name(s), none of them in use as "
                    f"{sorted(taken | set(shapes))}; got {dims}."
                )
            for dim, size in zip(dims, shape, strict=True):
                if sizes.setdefault(dim, size) != size:
                    raise ValueError(
                        f"`{name}` has {size} elements along {dim!r}, but `coords` or another variable gives "
                        f"that dimension {sizes[dim]}."
                    )


def _dataset(model: Model, arrays: Mapping[str, Any], leading: tuple[str, ...] = ()) -> "xr.Dataset":
    import xarray as xr

    arrays = {name: np.asarray(x) for name, x in arrays.items()}
    dataset = xr.Dataset({name: (leading + _dims(model, name, x.ndim - len(leading)), x) for name, x in arrays.items()})
    labels = {dim: model.coords.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords({dim: np.asarray(values) for dim, values in labels.items()})


def draw_groups(model: Model, kept: Sequence[Variable], records: State) -> dict[str, "xr.Dataset"]:
    """The posterior, with the smallest variables first, and the log density if there is one."""
    kept = sorted(kept, key=lambda variable: np.prod(variable.shape))
    groups = {"posterior": _dataset(model, {v.name: records[v.name] for v in kept}, ("chain", "draw"))}
    for variable in kept:
        if variable.support in _SCALES:
            groups["posterior"][variable.name].attrs["monitoring_scale"] = _SCALES[variable.support]
    if LOG_DENSITY in records:
        groups["sample_stats"] = _dataset(model, {"lp": records[LOG_DENSITY]}, ("chain", "draw"))
    return groups


def to_arviz(model: Model, groups: dict[str, "xr.Dataset"], starts: Starts, attrs: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its next version on import, which says nothing about these draws.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz as az
    import jax
    import xarray as xr

    from jgibbs._version import __version__

    if model.observed:
        groups["observed_data"] = _dataset(model, model.observed)
    if starts.modes:
        found = {"mode_weight": starts.modes.weight, "mode_log_density": starts.modes.log_density}
        groups["modes"] = _dataset(model, starts.modes.values | found, ("mode",))
    groups["posterior"].attrs = {
        "inference_library": "jgibbs",
        "inference_library_version": __version__,
        "jgibbs_format_version": FORMAT_VERSION,
        "jax_version": jax.__version__,
        "model": model.name,
        "kernel": repr(model.kernel),
        "starts": starts.method,
        **attrs,
    }
    # Built from data sets, because `az.from_dict` differs between versions and doubts many short chains.
    return az.InferenceData(**groups) if az.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
