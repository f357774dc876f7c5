"""Bounds on the mass of a region, from draws that stay in it.

For any normalised q, the mean of log(p / q) is at least the log mass over draws of p, and the log of the mean of p / q
over draws of q is, on average, at most that. The closer q is to p, the closer the two.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jgibbs.starts._scouts import Tracks

_FEWEST_POINTS, _MOST_POINTS, _MOST_NUMBERS = 64, 512, 2**21
_POINTS_PER_AXIS = 8
_WORST_LOSS = 1.0  # in a dimension's entropy, from taking a constrained distribution to be normal

LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of points and their labels


class Mass(NamedTuple):
    """On the log scale."""

    least: float
    most: float


class _Normal:
    """A normal distribution like the points, with `rank` axes of their own and one variance for all others."""

    def __init__(self, points: np.ndarray, rank: int, usual_sd: np.ndarray) -> None:
        count, dimension = points.shape
        self.centre = points.mean(0)
        deviations = points - self.centre
        # A coordinate that has not moved says nothing of its own spread.
        moved = np.ptp(points, axis=0) > 0
        self.unit, self.axes, self.sds = np.where(moved, deviations.std(0), usual_sd), np.zeros((0, dimension)), []
        self.rest = 1.0
        if rank and moved.all():
            if rank < dimension:
                axes = np.linalg.svd(deviations / self.unit, full_matrices=False)[2][:rank]
                residuals = deviations / self.unit - deviations / self.unit @ axes.T @ axes
                self.unit = self.unit * np.maximum(residuals.std(0), 1e-12)
            _, lengths, axes = np.linalg.svd(deviations / self.unit, full_matrices=False)
            sds = np.maximum(lengths, 1e-14 * lengths[0]) / np.sqrt(count)
            self.axes, self.sds = axes[:rank], sds[:rank]
            self.rest = np.sqrt(np.sum(sds[rank:] ** 2) / (dimension - rank)) if rank < dimension else 1.0
        others = dimension - len(self.axes)
        self._log_scale = np.log(self.unit).sum() + np.log(self.sds).sum() + others * np.log(self.rest)
        self.entropy = self._log_scale + dimension * np.log(2 * np.pi * np.e) / 2
        # What a fit gains on its own points: a nat for each parameter, over their effective number.
        self.optimism = (dimension * (2 + len(self.axes)) - len(self.axes) ** 2 / 2) / (count / 2)

    def sample(self, generator: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points, and their log densities."""
        noise = generator.standard_normal((count, len(self.centre)))
        scaled = self.rest * noise + (noise @ self.axes.T * np.subtract(self.sds, self.rest)) @ self.axes
        log_density = -(np.sum(noise**2, 1) + len(self.centre) * np.log(2 * np.pi)) / 2 - self._log_scale
        return self.centre + self.unit * scaled, log_density


def _label_entropy(labels: np.ndarray) -> float:
    """If the columns were independent, which is the most that it can be."""
    total = 0.0
    for value in np.unique(labels):
        share = np.mean(labels == value, 0)
        total -= np.sum(share[share > 0] * np.log(share[share > 0]))
    return total


def _label_optimism(tracks: Tracks) -> float:
    labels = _pooled(tracks.labels)
    return labels.shape[1] / (len(labels) / 2)


def _shuffled(labels: np.ndarray, generator: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows whose columns are drawn independently from these, and their log probabilities."""
    drawn = np.take_along_axis(labels, generator.integers(len(labels), size=(count, labels.shape[1])), 0)
    chances = np.zeros(drawn.shape)
    for value in np.unique(labels):
        chances += (drawn == value) * np.mean(labels == value, 0)
    return drawn, np.log(chances).sum(1)


def _pooled(x: np.ndarray) -> np.ndarray:
    rows = x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])
    most = np.clip(_MOST_NUMBERS // max(rows.shape[1], 1), _FEWEST_POINTS, _MOST_POINTS)
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]


def rough_most(tracks: Tracks, usual_sd: np.ndarray) -> float:
    """An upper bound that costs next to nothing."""
    normal = _Normal(_pooled(tracks.points), 0, usual_sd)
    of_labels = _label_entropy(_pooled(tracks.labels)) + _label_optimism(tracks)
    return tracks.heights.mean() + normal.entropy + normal.optimism + of_labels


def weigh(
    tracks: Tracks,
    usual_sd: np.ndarray,
    log_density: LogDensity,
    generator: np.random.Generator,
    candidates: int,
) -> Mass:
    points = _pooled(tracks.points)
    dimension = points.shape[1]
    normal = _Normal(points, min(len(points) // _POINTS_PER_AXIS, dimension), usual_sd)
    continuous_part, label_entropy = tracks.heights.mean() + normal.entropy, _label_entropy(_pooled(tracks.labels))
    guess, least = continuous_part + label_entropy, continuous_part - _WORST_LOSS * dimension
    drawn, proposal = normal.sample(generator, candidates)
    drawn_labels, label_proposal = _shuffled(_pooled(tracks.labels), generator, candidates)
    log_weights = log_density(drawn, drawn_labels) - proposal - label_proposal
    # Under many hard constraints no candidate may be possible, and labels that are tied together are far from q.
    if len(possible := log_weights[np.isfinite(log_weights)]):
        sampled = min(np.logaddexp.reduce(possible) - np.log(candidates), guess)
        least = max(sampled, least) if tracks.labels.size else sampled
    return Mass(least, guess + normal.optimism + _label_optimism(tracks))
