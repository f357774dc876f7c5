"""Sorting scouts' tracks into the regions that they have settled in, and keeping those with any mass."""

from dataclasses import dataclass, replace

import numpy as np

from jgibbs.diagnostics._gaps import split_at_gaps
from jgibbs.starts._mass import LogDensity, Mass, rough_most, weigh
from jgibbs.starts._resample import normalise
from jgibbs.starts._scouts import Tracks

NEGLIGIBLE_MASS = 1e-6  # as a share of the largest
REACH = 3  # sds from a scout's mean
_ARRIVAL = 5  # sds from a region's mean, in the log density and in each of perhaps thousands of coordinates
_LEAST_FORGETTING = 0.3  # 1 less the correlation of one snapshot with the next
SLIGHT_SHARE = 1e-3


@dataclass(frozen=True)
class Region:
    scouts: np.ndarray
    tracks: Tracks
    is_settled: bool = True
    mass: Mass | None = None  # the only region is not weighed

    @property
    def points(self) -> np.ndarray:
        return self.tracks.points.reshape(self.tracks.heights.size, -1)

    @property
    def mixes(self) -> bool:
        """Whether the scouts forget where they were, in every coordinate, within a few snapshots."""
        steps = np.diff(self.tracks.points, axis=1)
        return bool(np.all(np.mean(steps**2, (0, 1)) > _LEAST_FORGETTING * 2 * self.points.var(0)))

    def holds(self, point: np.ndarray) -> bool:
        return bool(np.all(abs(point - self.points.mean(0)) <= REACH * self.points.std(0)))


def shares(regions: list[Region]) -> np.ndarray:
    """By the lower bounds, which come from importance sampling and are mostly the closer."""
    return normalise(np.array([region.mass.least if region.mass else 0.0 for region in regions]))


def regions_of(tracks: Tracks, usable: np.ndarray) -> list[Region]:
    """A scout that is still on its way stands alone, for its track would join regions that are apart.

    One that has just arrived counts among a region's scouts, and its track is left out.
    """
    readable = np.flatnonzero(usable)
    heights, quarter = tracks.heights[readable], tracks.heights.shape[1] // 4
    rise = heights[:, -quarter:].mean(1) - heights[:, :quarter].mean(1)
    # Among normal draws, the log density has a variance of half the dimension.
    is_moving = abs(rise) > 5 + 4 * np.sqrt((tracks.points.shape[2] + tracks.labels.shape[2]) / 2)
    settled = readable[~is_moving]
    features = np.concatenate([tracks.heights[..., None], tracks.points, tracks.labels], -1)
    centres, spreads = features[settled].mean(1), features[settled].std(1)
    regions, moving = [], readable[is_moving]
    for scouts in (settled[rows] for rows in split_at_gaps(centres, REACH * spreads) if len(rows)):
        centre, spread = features[scouts].mean((0, 1)), features[scouts].std((0, 1))
        has_arrived = (abs(features[moving, -1] - centre) <= _ARRIVAL * spread).all(1)
        regions.append(Region(np.append(scouts, moving[has_arrived]), tracks.some(scouts)))
        moving = moving[~has_arrived]
    lately = slice(-2 * quarter, None)
    return regions + [Region(scout, tracks.some((scout, lately)), is_settled=False) for scout in moving[:, None]]


def that_matter(regions: list[Region], log_density: LogDensity, seed: int) -> list[Region]:
    """Heaviest first. A region is dropped only if the most that it can weigh is negligible beside another's least."""
    if len(regions) < 2:
        return regions
    usual_sd = np.median(np.concatenate([region.tracks.points.std(1) for region in regions]), 0)
    usual_sd[usual_sd == 0] = 1
    ceilings = np.array([rough_most(region.tracks, usual_sd) for region in regions])
    generator, candidates = np.random.default_rng(seed), 2 * sum(len(region.scouts) for region in regions)
    masses: dict[int, Mass] = {}
    threshold = -np.inf
    for index in np.argsort(-ceilings):
        if ceilings[index] > threshold:
            masses[index] = weigh(regions[index].tracks, usual_sd, log_density, generator, candidates)
            threshold = max(threshold, masses[index].least + np.log(NEGLIGIBLE_MASS))
    kept = [index for index, mass in masses.items() if min(mass.most, ceilings[index]) > threshold]
    return [replace(regions[index], mass=masses[index]) for index in sorted(kept, key=lambda i: -masses[i].least)]


def without_tails(regions: list[Region]) -> list[Region]:
    """Scouts that mix in a region and never leave it show a mode. If they only creep, a slight one is a slow tail."""
    middles = np.array([np.mean(region.mass or 0) for region in regions])
    # With labels, the lower bound can be far too low.
    is_slight = (middles < middles[0] + np.log(SLIGHT_SHARE)) & (regions[0].tracks.labels.size == 0)
    return [region for region, slight in zip(regions, is_slight, strict=True) if region.mixes or not slight]
