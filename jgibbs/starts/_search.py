"""Searching for modes, and resampling starts from candidates around them."""

from dataclasses import dataclass, field

import numpy as np
from jax import Array

from jgibbs.dist._random import fold
from jgibbs.starts._mixture import TMixture, t_mixture
from jgibbs.starts._modes import Modes, Peak, as_modes, climb_from
from jgibbs.starts._resample import effective_size, resample
from jgibbs.starts._space import Space
from jgibbs.starts._survey import Survey

_CANDIDATES_PER_CHAIN = 6
_FEWEST_CANDIDATES = 2000
_CAUTIOUS_BATCHES = 6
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
    _learnt: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # for gradient kernels


@dataclass
class Search:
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
        peaks, is_climbed = climb_from_regions(self.space, self._peaks, found, self.searches)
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


def climb_from_regions(space: Space, peaks: list[Peak], found: Survey, searches: int) -> tuple[list[Peak], bool]:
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
