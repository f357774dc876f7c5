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
from jgibbs.starts._blind import is_blind, widened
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
    search_key, candidate_key, resample_key, fallback_key, pilot_key = split(key, 5)
    space, blind = Space(model), is_blind(model)
    reason = _why_not_resampled(space)
    search = _Search(candidate_key, space, chains, searches, df, candidates, is_optional=blind)

    # The pilot seldom finds another peak, so the candidates are weighed while it runs.
    points = None if reason else space.scatter(search_key, max(searches, SEARCHES))[0]
    with ThreadPoolExecutor(1) as background:
        exploring = background.submit(_explored, pilot_key, model, sweeps, jax.default_device.value)
        if points is not None:
            search.begin(points)
        found = exploring.result()
    for doubt in found.doubts(chains):
        warn(doubt)

    if not reason:
        outcome = search.finish(resample_key, found)
        if isinstance(outcome, Starts):
            return outcome
        reason = outcome
        if not blind:
            warn(f"The chains start from {'dispersed points' if found.is_plain else 'pilot chains'}, because {reason}.")
    return _without_modes(fallback_key, model, space, chains, found, reason)


def _why_not_resampled(space: Space) -> str | None:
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


@dataclass
class _Search:
    """For modes, and for candidates around them. One that `is_optional` gives up sooner than take uneven weights."""

    key: Array
    space: Space
    chains: int
    searches: int
    df: float
    candidates: int | None
    is_optional: bool

    def begin(self, points: np.ndarray) -> None:
        self._peaks = climb_from(self.space, points, self.searches)
        self._weighed = self._around(self._peaks) if self._peaks else None

    def finish(self, key: Array, found: Survey) -> Starts | str:
        """The starts, or why there are none."""
        peaks, is_climbed = _climb_from_regions(self.space, self._peaks, found, self.searches)
        if not (peaks and (is_climbed or (found.is_plain and not self.is_optional))):
            return (
                f"no mode was found from {self.searches} points. A hierarchical model's joint density often "
                f"has none: give the model a `marginal_density` with the group effects integrated out"
            )
        is_as_begun = self._weighed and len(peaks) == len(self._peaks)
        modes, points, log_weights = self._weighed if self._weighed and is_as_begun else self._around(peaks)
        if np.isfinite(log_weights).sum() < self.chains:
            return "the density is 0 at nearly all points around the modes; declare each `support`"
        if self.is_optional and not self.candidates and effective_size(log_weights) < self._wanted:
            return "the importance weights were uneven"
        values = self.space.evaluate(points[resample(key, log_weights, self.chains)])[0]
        method = f"importance resampling of {len(points)} candidates around {len(modes)} mode(s)"
        method += "" if found.is_plain else f"; {found.findings()}"
        return Starts(found.with_witnesses(values), method, modes, log_weights)

    @property
    def _wanted(self) -> int:
        """Effective candidates. Too few would say little of how good the modes are, however few the chains."""
        return 2 * max(self.chains, _FEWEST_CANDIDATES // 6 * self.is_optional)

    def _around(self, peaks: list[Peak]) -> tuple[Modes, np.ndarray, np.ndarray]:
        modes = as_modes(self.space, peaks)
        batch = max(_FEWEST_CANDIDATES, _CANDIDATES_PER_CHAIN * self.chains)
        sizes = [batch, 3 * batch // 2, 3 * batch // 2, *[4 * batch] * (0 if self.is_optional else _CAUTIOUS_BATCHES)]
        sizes = [self.candidates] if self.candidates else sizes
        return modes, *_weigh_candidates(self.key, self.space, t_mixture(modes, df=self.df), sizes, self._wanted)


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
    key: Array, space: Space, mixture: TMixture, sizes: list[int], wanted: int
) -> tuple[np.ndarray, np.ndarray]:
    """In batches of these sizes, until the weights amount to `wanted` candidates."""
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
        if effective_size(log_weights) >= wanted:
            break
    return points, log_weights
