"""`Model`'s `observed` and `dims` for a NumPyro program. Plates name the axes that they span."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jgibbs._derive.names import Names, unused_name

Axis = tuple[str, int]  # the name that it would like, and its length


def _axes(site: Any, name: str) -> list[Axis]:
    shape = np.shape(site["value"])
    axes = [(f"{name}_dim_{axis}", size) for axis, size in enumerate(shape)]
    for frame in site["cond_indep_stack"] if site["type"] == "sample" else ():
        axis = len(shape) + frame.dim - site["fn"].event_dim
        fits = axis >= 0 and shape[axis] == frame.size
        if fits and frame.name not in ("chain", "draw", "mode") and (frame.name, frame.size) not in axes:
            axes[axis] = frame.name, frame.size
    return axes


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


def labels(trace: Any, names: Names, latent: dict[str, np.ndarray]) -> dict[str, Any]:
    """Every site of the user's gets `dims`, and so does each of ours that is public."""
    observed, posterior_axes, observed_axes = {}, {}, {}
    for site in trace.values():
        if site["type"] not in ("sample", "deterministic"):
            continue
        name, value = names[site["name"]], np.asarray(site["value"])
        if not site.get("is_observed"):
            posterior_axes[name] = _axes(site, name)
        elif value.size and not any(np.array_equal(value, x) for x in latent.values()):
            observed[name], observed_axes[name] = value, _axes(site, name)
    for name in latent:
        if name not in posterior_axes and not name.startswith("_"):
            posterior_axes[name] = [(f"{name}_dim_0", len(latent[name]))]
    axis_names = _axis_names([posterior_axes, observed_axes])
    dims = {name: [axis_names[axis] for axis in axes] for name, axes in (posterior_axes | observed_axes).items()}
    return {"observed": observed, "dims": dims}
