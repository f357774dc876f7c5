"""Draws as xarray data sets, and those as whatever the installed ArviZ uses."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from jax import Array

from jgibbs._analysis.groups import data_groups
from jgibbs._core.bookkeeping import LOG_DENSITY
from jgibbs._core.kernel import State
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan
from jgibbs._problems import warn
from jgibbs._version import __version__
from jgibbs._workflow.chains import with_log_density
from jgibbs._workflow.states import large_states
from jgibbs.diagnostics._summary import STATISTIC, STATISTICS
from jgibbs.diagnostics._verdict import HAS_UNDEFINED, element_labels
from jgibbs.dist._support import as_support
from jgibbs.starts._search import Starts

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Raise this when a group, variable or attribute of a saved result changes its meaning.
FORMAT_VERSION = 2

_SCALES: dict[Any, str] = {
    as_support("positive"): "log",
    as_support("positive_definite"): "log",
    as_support("unit_interval"): "logit",
    as_support("simplex"): "logit",
}


def _scale_of(support: Any) -> str | None:
    is_above_zero = isinstance(support, tuple) and support[0] > 0 and support[1] == math.inf
    return "log" if is_above_zero else _SCALES.get(support)


def import_for_results() -> None:
    for module in ("xarray", "scipy.special", "scipy.fft"):
        import_module(module)


def _dims(dims: Mapping[str, Sequence[str]], name: str, ndim: int) -> tuple[str, ...]:
    return tuple(dims.get(name, [f"{name}_dim_{axis}" for axis in range(ndim)]))


def check_names(model: Model, plan: Plan, keep: Sequence[str], reserved: Sequence[str] = ()) -> None:
    """Raise now whatever would otherwise fail after the sampling is done."""
    unknown = set(model.dims) - set(plan.variables) - set(model.observed)
    if unknown:
        raise ValueError(f"`dims` names {sorted(unknown)}, but the variables are {list(plan.variables)}.")
    # Only a warning, because `dataclasses.replace` may have taken some of a ready-made model's `observed` away.
    if model.observed and (strays := [name for name in model.constants if name not in model.observed]):
        warn(f"`constants` names {strays}, but `observed` has only {list(model.observed)}. Add them there.")
    posterior = {name: plan.variables[name].shape for name in (*keep, *(v.name for v in plan.start))}
    for shapes in (posterior, {name: np.shape(value) for name, value in model.observed.items()}):
        sizes = {dim: len(labels) for dim, labels in model.coords.items()}
        taken = {"chain", "draw", "mode", "mode_weight", "mode_log_density", *reserved}
        if slashed := [name for name in (*shapes, *sizes) if "/" in name]:
            raise ValueError(f"The names {slashed} have a slash, which xarray and NetCDF do not allow; rename them.")
        if clash := taken & set(shapes):
            raise ValueError(f"The results use the names {sorted(clash)} themselves; rename those variables.")
        for name, shape in shapes.items():
            dims = _dims(model.dims, name, len(shape))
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


@dataclass(frozen=True)
class Description:
    """All that a result holds besides its draws. A checkpoint stores it, and so opens without the model."""

    shapes: dict[str, tuple[int, ...]]  # of the kept variables, smallest first, and then the log density
    scales: dict[str, str | None]
    dims: dict[str, Sequence[str]]
    coords: dict[str, np.ndarray]
    observed: dict[str, np.ndarray]
    modes: dict[str, np.ndarray]
    attrs: dict[str, Any]
    constants: Sequence[str] = ()  # among `observed`; format 1 has none
    states: Sequence[str] = ()  # the large arrays of hidden states; likewise
    undefined: Mapping[str, Sequence[int]] = field(default_factory=dict)  # flat positions that hold NaN; likewise

    @classmethod
    def of(cls, model: Model, plan: Plan, keep: Sequence[str], key: Array, starts: Starts) -> Self:
        kept = sorted((plan.variables[name] for name in keep), key=lambda variable: math.prod(variable.shape))
        kept = with_log_density(plan, kept)
        found = starts.modes
        return cls(
            shapes={v.name: v.shape for v in kept},
            scales={v.name: _scale_of(v.support) for v in kept},
            dims=dict(model.dims),
            coords={name: np.asarray(labels) for name, labels in model.coords.items()},
            observed={name: np.asarray(x) for name, x in model.observed.items()},
            modes=found.values | {"mode_weight": found.weight, "mode_log_density": found.log_density} if found else {},
            attrs={
                "inference_library": "jgibbs",
                "inference_library_version": __version__,
                "jgibbs_format_version": FORMAT_VERSION,
                "jax_version": jax.__version__,
                "model": model.name,
                "kernel": repr(model.kernel),
                "starts": starts.method,
                "key": np.asarray(jax.random.key_data(key)).tolist(),
            },
            constants=[name for name in model.constants if name in model.observed],
            states=[name for name in large_states(model, plan) if name in keep],
            undefined=model._undefined(),
        )

    def labels(self) -> dict[str, list[str]]:
        """Each scalar's row in a summary."""

        def of(name: str, shape: tuple[int, ...]) -> list[str]:
            axes = zip(_dims(self.dims, name, len(shape)), shape, strict=True)
            return element_labels(name, [self.coords.get(dim, range(size)) for dim, size in axes])

        return {name: ["lp"] if name == LOG_DENSITY else of(name, shape) for name, shape in self.shapes.items()}

    def dataset(self, arrays: Mapping[str, np.ndarray], leading: tuple[str, ...] = ()) -> "xr.Dataset":
        import xarray as xr

        dims = {name: leading + _dims(self.dims, name, x.ndim - len(leading)) for name, x in arrays.items()}
        sizes = {dim: size for name, x in arrays.items() for dim, size in zip(dims[name], x.shape, strict=True)}
        coords = {dim: self.coords.get(dim, np.arange(size)) for dim, size in sizes.items()}
        attrs = {name: {HAS_UNDEFINED: 1} for name in self.undefined}
        return xr.Dataset({name: (dims[name], x, attrs.get(name)) for name, x in arrays.items()}, coords)

    def draw_groups(self, draws: State, leading: tuple[str, ...] = ("chain", "draw")) -> dict[str, "xr.Dataset"]:
        """From arrays with the `leading` axes and then one of scalars. Nothing is copied."""
        arrays = {name: draws[name].reshape(*draws[name].shape[:-1], *shape) for name, shape in self.shapes.items()}
        stats = {"lp": arrays.pop(LOG_DENSITY)} if LOG_DENSITY in arrays else {}
        groups = {"posterior": self.dataset(arrays, leading)}
        for name in filter(self.scales.get, arrays):
            groups["posterior"][name].attrs["monitoring_scale"] = self.scales[name]
        for name in set(self.states) & set(arrays):
            groups["posterior"][name].attrs["hidden_states"] = 1
        return groups | (
            {"sample_stats": replace(self, dims={}, undefined={}).dataset(stats, leading)} if stats else {}
        )

    def to_arviz(
        self,
        draws: State,
        chains: Sequence[int],
        table: "pd.DataFrame | None",
        attrs: dict[str, Any],
        averages: State | None = None,
    ) -> Any:
        """`draws` have the axes (draw, scalar, chain), and may be empty. `averages` are of states that have none."""
        numbered = replace(self, coords=self.coords | {"chain": np.asarray(chains)})
        groups = numbered.draw_groups({name: x.transpose(2, 0, 1) for name, x in draws.items()}) if draws else {}
        groups |= {} if table is None else {"summary": table_group(table)}
        if averages:
            groups["states"] = self.dataset(averages, (STATISTIC,)).assign_coords({STATISTIC: list(STATISTICS)})
        groups |= data_groups(self.dataset(self.observed), self.constants) if self.observed else {}
        groups |= {"modes": self.dataset(self.modes, ("mode",))} if self.modes else {}
        return as_arviz(groups, self.attrs | attrs | _information_criterion(draws.get("deviance")))


def _information_criterion(deviance: np.ndarray | None) -> dict[str, float]:
    """Gelman's form of DIC, which needs only the deviance's draws."""
    if deviance is None or deviance.shape[1] != 1 or not np.isfinite(deviance).all():
        return {}
    penalty = float(deviance.var(dtype=float)) / 2
    return {"dic": float(deviance.mean(dtype=float)) + penalty, "pd": penalty}


def table_group(table: "pd.DataFrame") -> "xr.Dataset":
    import xarray as xr

    columns = {name: np.asarray(column) for name, column in table.items()}
    return xr.Dataset({name: ("row", x.astype(str) if x.dtype == object else x) for name, x in columns.items()})


def as_arviz(groups: dict[str, "xr.Dataset"], attrs: dict[str, Any]) -> Any:
    import xarray as xr

    for name in {"posterior", "summary"} & set(groups):
        groups[name].attrs = attrs | {"key": np.array(attrs["key"], np.int64)}
    # ArviZ 1.x uses xarray's own type, and takes seconds to import.
    if not _arviz_version().startswith("0."):
        return xr.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its next version on import, which says nothing about these draws.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz as az
    # Built from data sets, because `az.from_dict` doubts many short chains.
    return az.InferenceData(**groups)


@cache
def _arviz_version() -> str:
    return metadata.version("arviz")
