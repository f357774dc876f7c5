"""From a model to one start for each chain."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jgibbs._cache.folder import cached_compiling
from jgibbs._core.model import Model
from jgibbs._problems import warn, whole_number
from jgibbs.dist._random import KeyLike, as_key, fold, split
from jgibbs.starts._blind import is_blind, widened
from jgibbs.starts._mixture import check_df
from jgibbs.starts._modes import SEARCHES, Modes, as_modes, climb_from, why_not_searchable
from jgibbs.starts._pilot import explore
from jgibbs.starts._scouts import Sweeps, own_sweeps
from jgibbs.starts._search import Search, Starts, climb_from_regions
from jgibbs.starts._space import Space
from jgibbs.starts._survey import Survey
from jgibbs.starts._tuning import tuned_from

# Beyond this, Hessians are slow and importance weights collapse onto a few candidates.
_MOST_DIMENSIONS = 300


def dispersed(key: KeyLike, model: Model, chains: int) -> Starts:
    """Starts straight from the model's `init`, with no search for modes."""
    chains = whole_number("chains", chains, 1)
    with jax.enable_x64(True), cached_compiling(model):
        return Starts(Space(model).scatter(as_key(key), chains)[1], "dispersed points")


def find_modes(key: KeyLike, model: Model, *, searches: int = SEARCHES, pilot: bool = True) -> Modes:
    """Climb the model's density by L-BFGS from `searches` dispersed points, and from wherever pilot chains settle.

    The density is `marginal_density` if the model has one, and otherwise `log_density`. An end point
    counts only if the gradient vanishes there and the Hessian is negative definite. Duplicates are
    merged, and modes with under a millionth of the largest mass are dropped. The result may be empty.
    With `pilot=False` the sweep is not compiled or run, and a mode far from `init` is missed.
    """
    key, searches = as_key(key), whole_number("searches", searches, 1)
    with jax.enable_x64(True), cached_compiling(model):
        space = Space(model)
        if reason := why_not_searchable(space.plan):
            raise ValueError(f"`model` cannot be searched for modes: {reason}.")
        peaks = climb_from(space, space.scatter(key, max(searches, SEARCHES))[0], searches)
        if pilot:
            peaks, _ = climb_from_regions(space, peaks, explore(fold(key, 1), model, own_sweeps(model)), searches)
        return as_modes(space, peaks)


def draw(
    key: KeyLike,
    model: Model,
    chains: int,
    *,
    searches: int = SEARCHES,
    df: float = 4,
    candidates: int | None = None,
    pilot: bool = True,
) -> Starts:
    """Find the modes, draw candidates from a mixture of t around them, and resample one for each chain.

    If the search finds no mode, this warns and returns dispersed points. It returns those too if the model
    has no density or has constraints, or starts from discrete variables or from over 300 numbers. But if pilot chains
    show that dispersed points would miss a mode or strand in one, the starts are taken from those chains. A derived
    model's `init` is only a guess, so its dispersed points are spread around the pilot chains, with no warning.
    `method` says what was done.

    Args:
        key: An int or a JAX key.
        model: The model.
        chains: How many starts to return.
        searches: How many points to climb from.
        df: The degrees of freedom of the t distributions.
        candidates: How many to choose among. By default 6 for each chain and at least 2,000. While their
            weights amount to fewer than two for each chain more are drawn, up to 28 times as many, most with `df=1`.
        pilot: Whether to run pilot chains, some from far out. Without them, a mode far from `init` is missed.
    """
    chains, searches = whole_number("chains", chains, 1), whole_number("searches", searches, 1)
    candidates = None if candidates is None else whole_number("candidates", candidates, chains)
    df = check_df(df)
    with jax.enable_x64(True), cached_compiling(model):
        return choose(as_key(key), model, chains, own_sweeps(model) if pilot else None, searches, df, candidates)


def choose(
    key: Array,
    model: Model,
    chains: int,
    sweeps: Sweeps | None,
    searches: int = SEARCHES,
    df: float = 4,
    candidates: int | None = None,
    is_in_haste: bool = False,
) -> Starts:
    """`draw`, for a caller that lends its own compiled sweep to the pilot.

    In haste, a derived model is not searched for modes: its pilot chains find the same places.
    """
    search_key, candidate_key, resample_key, fallback_key, pilot_key = split(key, 5)
    space, blind = Space(model), is_blind(model)
    reason = _why_not_resampled(space, blind and is_in_haste)
    search = Search(candidate_key, space, chains, searches, df, candidates, is_optional=blind)

    # The pilot seldom finds another peak, so the candidates are weighed while it runs.
    points = None if reason else space.scatter(search_key, max(searches, SEARCHES))[0]
    with ThreadPoolExecutor(1) as background:
        exploring = background.submit(_explored, pilot_key, model, sweeps, jax.default_device.value)
        if points is not None:
            search.begin(points)
        found = exploring.result()
    for doubt in found.doubts(chains):
        warn(doubt)

    outcome = reason or search.finish(resample_key, found)
    if isinstance(outcome, str):
        if not (reason or blind):
            warn(
                f"The chains start from {'dispersed points' if found.is_plain else 'pilot chains'}, because {outcome}."
            )
        outcome = _without_modes(fallback_key, model, space, chains, found, outcome)
    if not (sweeps and space.plan.has_gradient) or found.is_well_tuned:
        return replace(outcome, _learnt=found.learnt)
    tuned = tuned_from(key, model, sweeps, outcome.values)
    if blind and not found.regions:
        values = {name: np.resize(tuned.scouts[name], x.shape) for name, x in outcome.values.items()}
        outcome = Starts(values, "the last states of pilot chains")
    return replace(outcome, _learnt=tuned.shared)


def _why_not_resampled(space: Space, is_left_to_pilot: bool) -> str | None:
    if is_left_to_pilot:
        return "the search would take longer to compile than the whole run"
    too_many = f"{space.dimension} dimensions are too many for importance resampling"
    return why_not_searchable(space.plan) or (too_many if space.dimension > _MOST_DIMENSIONS else None)


def _without_modes(key: Array, model: Model, space: Space, chains: int, found: Survey, reason: str) -> Starts:
    if found.is_plain and not (found.regions and is_blind(model)):
        return Starts(space.scatter(key, chains)[1], f"dispersed points, because {reason}")
    states = found.starts(key, chains)
    values = {v.name: states[v.name].astype(v.dtype) for v in space.plan.start}
    if len(found.regions) == 1 and is_blind(model):
        method = "; ".join(filter(None, ["points dispersed around pilot chains", found.findings()]))
        return Starts(widened(model, [found], values, {}), method)
    return Starts(values, f"draws of pilot chains, because {found.findings()}")


def _explored(key: Array, model: Model, sweeps: Sweeps | None, device: Any) -> Survey:
    with jax.enable_x64(True), jax.default_device(device):  # JAX's settings are local to each thread
        return explore(key, model, sweeps) if sweeps else Survey.empty()
