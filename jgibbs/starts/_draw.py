"""From a model to one start for each chain."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jgibbs._cache import cached_compiling
from jgibbs._core.model import Model
from jgibbs._problems import warn, whole_number
from jgibbs.dist._random import KeyLike, as_key, fold, split
from jgibbs.starts._mixture import TMixture, check_df, t_mixture
from jgibbs.starts._modes import SEARCHES, Modes, Peak, as_modes, climb_from, why_not_searchable
from jgibbs.starts._pilot import explore
from jgibbs.starts._resample import effective_size, resample
from jgibbs.starts._scouts import Sweeps, own_sweeps
from jgibbs.starts._space import Space
from jgibbs.starts._survey import Survey

_CANDIDATES_PER_CHAIN = 6
_FEWEST_CANDIDATES = 2000
_CAUTIOUS_BATCHES = 6
# Beyond this, Hessians are slow and importance weights collapse onto a few candidates.
_MOST_DIMENSIONS = 300
_MOST_REGIONS_TO_CLIMB = 8


@dataclass(frozen=True)
class Starts:
    """Starting values, which `jgibbs.sample` takes as `init`.

    Attributes:
        values: For each variable in the model's `init`, an array with the chains along its first axis.
        method: How they were made, in words.
        modes: The modes that they were drawn around, if any.
        log_weights: The log importance weights of all candidates, if they were resampled.
    """

    values: dict[str, np.ndarray]
    method: str
    modes: Modes | None = None
    log_weights: np.ndarray | None = None


def dispersed(key: KeyLike, model: Model, chains: int) -> Starts:
    """Starts straight from the model's `init`, with no search for modes."""
    chains = whole_number("chains", chains, 1)
    with jax.enable_x64(True), cached_compiling():
        return Starts(Space(model).scatter(as_key(key), chains)[1], "dispersed points")


def find_modes(key: KeyLike, model: Model, *, searches: int = SEARCHES, pilot: bool = True) -> Modes:
    """Climb the model's density by L-BFGS from `searches` dispersed points, and from wherever pilot chains settle.

    The density is `marginal_density` if the model has one, and otherwise `log_density`. An end point
    counts only if the gradient vanishes there and the Hessian is negative definite. Duplicates are
    merged, and modes with under a millionth of the largest mass are dropped. The result may be empty.
    With `pilot=False` the sweep is not compiled or run, and a mode far from `init` is missed.
    """
    key, searches = as_key(key), whole_number("searches", searches, 1)
    with jax.enable_x64(True), cached_compiling():
        space = Space(model)
        if reason := why_not_searchable(space.plan):
            raise ValueError(f"`model` cannot be searched for modes: {reason}.")
        peaks = climb_from(space, space.scatter(key, max(searches, SEARCHES))[0], searches)
        if pilot:
            peaks, _ = _climb_from_regions(space, peaks, explore(fold(key, 1), model, own_sweeps(model)), searches)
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
    show that dispersed points would miss a mode or strand in one, the starts are taken from those chains. `method` says
    what was done.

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
    with jax.enable_x64(True), cached_compiling():
        return choose(as_key(key), model, chains, own_sweeps(model) if pilot else None, searches, df, candidates)


def choose(
    key: Array,
    model: Model,
    chains: int,
    sweeps: Sweeps | None,
    searches: int = SEARCHES,
    df: float = 4,
    candidates: int | None = None,
) -> Starts:
    """`draw`, for a caller that lends its own compiled sweep to the pilot."""
    space = Space(model)
    search_key, candidate_key, resample_key, fallback_key, pilot_key = split(key, 5)
    reason = why_not_searchable(space.plan)
    if not reason and space.dimension > _MOST_DIMENSIONS:
        reason = f"{space.dimension} dimensions are too many for importance resampling"
    is_expected = bool(reason)

    def around(peaks: list[Peak]) -> tuple[Modes, np.ndarray, np.ndarray]:
        modes = as_modes(space, peaks)
        return modes, *_weigh_candidates(candidate_key, space, t_mixture(modes, df=df), chains, candidates)

    # The pilot seldom finds another peak, so the candidates are weighed while it runs.
    points = np.zeros(0) if reason else space.scatter(search_key, max(searches, SEARCHES))[0]
    with ThreadPoolExecutor(1) as background:
        exploring = background.submit(_explored, pilot_key, model, sweeps, jax.default_device.value)
        first_peaks = [] if reason else climb_from(space, points, searches)
        weighed = around(first_peaks) if first_peaks else None
        found = exploring.result()
    for doubt in found.doubts(chains):
        warn(doubt)

    if not reason:
        peaks, is_climbed = _climb_from_regions(space, first_peaks, found, searches)
        if peaks and (is_climbed or found.is_plain):
            modes, points, log_weights = weighed if weighed and len(peaks) == len(first_peaks) else around(peaks)
            if np.isfinite(log_weights).sum() >= chains:
                values = space.evaluate(points[resample(resample_key, log_weights, chains)])[0]
                method = f"importance resampling of {len(points)} candidates around {len(modes)} mode(s)"
                method += "" if found.is_plain else f"; {found.findings()}"
                return Starts(found.with_witnesses(values), method, modes, log_weights)
            reason = "the density is 0 at nearly all points around the modes; declare each `support`"
        else:
            reason = (
                f"no mode was found from {searches} points. A hierarchical model's joint density often "
                f"has none: give the model a `marginal_density` with the group effects integrated out"
            )
    if not is_expected:
        warn(f"The chains start from {'dispersed points' if found.is_plain else 'pilot chains'}, because {reason}.")
    if found.is_plain:
        return Starts(space.scatter(fallback_key, chains)[1], f"dispersed points, because {reason}")
    states = found.starts(fallback_key, chains)
    values = {v.name: states[v.name].astype(v.dtype) for v in space.plan.start}
    return Starts(values, f"draws of pilot chains, because {found.findings()}")


def _explored(key: Array, model: Model, sweeps: Sweeps | None, device: Any) -> Survey:
    with jax.enable_x64(True), jax.default_device(device):  # JAX's settings are local to each thread
        return explore(key, model, sweeps) if sweeps else Survey.empty()


def _climb_from_regions(space: Space, peaks: list[Peak], found: Survey, searches: int) -> tuple[list[Peak], bool]:
    """These peaks and those of the heaviest regions; and whether the very heaviest has one."""
    has_peak = []
    for region in found.regions[:_MOST_REGIONS_TO_CLIMB]:
        own = [peak for peak in peaks if region.holds(peak.location)] or climb_from(space, region.points, searches)
        peaks = peaks + [peak for peak in own if not peak.is_among(peaks)]
        has_peak.append(bool(own))
    return peaks, all(has_peak[:1])


def _weigh_candidates(
    key: Array, space: Space, mixture: TMixture, chains: int, candidates: int | None
) -> tuple[np.ndarray, np.ndarray]:
    batch = max(_FEWEST_CANDIDATES, _CANDIDATES_PER_CHAIN * chains)
    sizes = [candidates] if candidates else [batch, 3 * batch // 2, 3 * batch // 2, *[4 * batch] * _CAUTIOUS_BATCHES]
    cautious = t_mixture(mixture.modes, df=min(mixture.df, 1))
    points, target = np.zeros((0, space.dimension)), np.zeros(0)
    for number, size in enumerate(sizes):
        # Weights that stay uneven mean that the target's tails are the heavier, so later batches reach further.
        extra = max(number - 2, 0)
        new = (cautious if extra else mixture).sample(fold(key, number), size)
        points, target = np.vstack([points, new]), np.append(target, space.evaluate(new)[1])
        proposal = mixture.log_density(points)
        if extra:
            proposal = np.logaddexp(proposal, np.log(extra) + cautious.log_density(points)) - np.log(extra + 1)
        # Far out in the t's tails the density's arithmetic may overflow.
        log_weights = np.where(np.isfinite(target), target - proposal, -np.inf)
        if effective_size(log_weights) >= 2 * chains:
            break
    return points, log_weights
