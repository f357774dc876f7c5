"""What the benchmarks share: timing, ArviZ's effective sample size, and checking that samplers agree."""

import platform
import time
from collections.abc import Callable, Mapping
from functools import partial
from importlib import metadata
from typing import Any

import jax
import numpy as np
import xarray as xr

import jgibbs as jg
from jgibbs.diagnostics._draws import cores


def machine() -> str:
    return (
        f"Python {platform.python_version()}, JAX {jax.__version__} on {jax.default_backend()}, "
        f"ArviZ {metadata.version('arviz')}, {cores()} cores"
    )


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def _flat(draws: Mapping[str, Any]) -> xr.Dataset:
    columns = [np.reshape(np.asarray(x), (*x.shape[:2], -1)) for x in draws.values()]
    return xr.Dataset({"x": (("chain", "draw", "scalar"), np.concatenate(columns, -1))})


def smallest_ess(draws: Mapping[str, Any]) -> float:
    """Of any scalar, in its bulk or its tails. Overrelaxation flatters the bulk."""
    import arviz as az

    flat, tails = _flat(draws), {"method": "tail", "prob": (0.05, 0.95)}
    return float(min(az.ess(flat, method="bulk")["x"].min(), az.ess(flat, **tails)["x"].min()))


def later_rate(model: "jg.Model", names: list[str]) -> tuple[Any, float]:
    """The posterior and the effective draws a second of the median of three calls, after one that compiles."""
    jg.sample(0, model, progress=False)
    runs = [timed(partial(jg.sample, key, model, progress=False)) for key in (1, 2, 3)]
    idata, seconds = sorted(runs, key=lambda run: run[1])[1]
    return idata["posterior"], smallest_ess(only(idata["posterior"], names)) / seconds


def only(draws: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    return {name: np.asarray(draws[name]) for name in names}


def require_agreement(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> None:
    """A speed means nothing unless both samplers have the same posterior."""
    import arviz as az

    pair = _flat(ours), _flat(theirs)
    means, errors = [d["x"].mean(("chain", "draw")).values for d in pair], [az.mcse(d)["x"].values for d in pair]
    gap = np.max(abs(means[0] - means[1]) / np.hypot(*errors))
    if not gap < 5:
        raise SystemExit(f"The samplers disagree by {gap:.1f} standard errors: {means}.")
