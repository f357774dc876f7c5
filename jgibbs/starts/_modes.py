"""Finding the modes of a model's density."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jgibbs._core.plan import Plan
from jgibbs.starts._regions import NEGLIGIBLE_MASS
from jgibbs.starts._resample import normalise
from jgibbs.starts._space import Space

SEARCHES = 64
_EVALUATIONS = 1000
_NEWTON_STEPS = 5


@dataclass(frozen=True)
class Modes:
    """Local maxima of the density on the unconstrained scale, heaviest first. `len` counts them.

    Attributes:
        values: For each variable, its values at the modes, on its own scale.
        location: The modes on the unconstrained scale, one a row.
        covariance: At each, the inverse of minus the Hessian.
        log_density: At each, the log density with its Jacobian.
        weight: Each one's share of the mass, by the normal approximation.
    """

    values: dict[str, np.ndarray]
    location: np.ndarray
    covariance: np.ndarray
    log_density: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return len(self.weight)


def why_not_searchable(plan: Plan) -> str | None:
    if not plan.start_density:
        return "the model does not search for modes" if plan.log_density else "the model has no log density"
    if constrained := [block.label for block in plan.kernel.blocks if block.is_constrained]:
        return f"the modes may lie on the boundary of {constrained[0]}"
    discrete = [variable.name for variable in plan.start if not variable.is_continuous]
    return f"`init` has the discrete {discrete}; sum them out in a `marginal_density`" if discrete else None


class _Whitened:
    """The density in coordinates in which the scattered points are uncorrelated, with a spread of 1."""

    def __init__(self, space: Space, points: np.ndarray) -> None:
        self._space, self._centre = space, points.mean(0)
        # A coordinate that `init` leaves fixed still varies by rounding, which is no measure of its scale.
        varies = points.std(0) > 1e-13 * abs(points).max(0)
        unit = np.where(varies, points.std(0), 1)
        standard = (points - self._centre) / unit
        correlation = np.eye(space.dimension)
        if 4 * space.dimension <= len(points):
            correlation = standard.T @ standard / len(points) * np.outer(varies, varies) + np.diag(~varies + 1e-12)
        root = np.linalg.cholesky(correlation).T
        self.basis, self.points = root * unit, standard @ np.linalg.inv(root)

    def original(self, points: np.ndarray) -> np.ndarray:
        return self._centre + points @ self.basis

    def climb(self, points: np.ndarray, evaluations: int = _EVALUATIONS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._space.climb(self._centre, self.basis, points, evaluations)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The heights and gradients."""
        return self.climb(points, 1)[1:]


class Peak(NamedTuple):
    """On the unconstrained scale."""

    location: np.ndarray
    axes: np.ndarray  # rows are steps of one sd
    height: float

    def is_among(self, others: Iterable["Peak"]) -> bool:
        return any(other.is_near(self.location) for other in others)

    def is_near(self, point: np.ndarray) -> bool:
        return bool(np.linalg.norm(np.linalg.solve(self.axes.T, point - self.location)) <= 0.5)


def climb_from(space: Space, points: np.ndarray, searches: int) -> list[Peak]:
    """The distinct peaks above the first `searches` of these points. All of them set the scale."""
    density = _Whitened(space, points)
    ends, heights, _ = density.climb(density.points[:searches])
    found: list[Peak] = []
    for end in ends[np.argsort(-heights)]:
        if not any(peak.is_near(density.original(end)) for peak in found) and (mode := _confirm(density, end)):
            peak = Peak(density.original(mode.location), mode.axes @ density.basis, mode.height)
            found += [] if peak.is_among(found) else [peak]
    return found


def as_modes(space: Space, peaks: list[Peak]) -> Modes:
    size = space.dimension
    location = np.reshape([peak.location for peak in peaks], (-1, size))
    axes = np.reshape([peak.axes for peak in peaks], (-1, size, size))
    log_density = np.array([peak.height for peak in peaks])
    if not peaks:
        values = {v.name: np.zeros((0, *v.shape)) for v in space.plan.start}
        return Modes(values, location, axes, log_density, np.zeros(0))
    mass = normalise(log_density + np.linalg.slogdet(axes).logabsdet)
    kept = np.argsort(-mass)[: np.sum(mass > NEGLIGIBLE_MASS * mass.max())]
    covariance = (axes.mT @ axes)[kept]
    values = space.evaluate(location[kept])[0]
    return Modes(values, location[kept], covariance, log_density[kept], mass[kept] / mass[kept].sum())


def _confirm(density: _Whitened, point: np.ndarray) -> Peak | None:
    """Polish by Newton's method, in the whitened coordinates."""
    spacing = np.full(len(point), 1e-4)
    for attempt in range(_NEWTON_STEPS):
        # Differences of gradients reuse a compiled program; an exact Hessian would need another.
        above, below = point + np.diag(spacing), point - np.diag(spacing)
        heights, gradients = density(np.vstack([point, above, below]))
        if not np.isfinite(gradients).all():
            return None
        at_above, at_below = np.split(gradients[1:], 2)
        curvature = (at_below - at_above) / (2 * spacing[:, None])
        try:
            root = np.linalg.cholesky((curvature + curvature.T) / 2)
        except np.linalg.LinAlgError:
            return None
        axes = np.linalg.inv(root)  # rows are steps of one sd
        slope = axes @ gradients[0]
        if attempt and np.linalg.norm(slope) < 1e-3:
            # A plateau has no slope either, but only around a mode does the density fall on every side.
            around = density(np.vstack([point + axes / 2, point - axes / 2]))[0]
            return None if (around >= heights[0]).any() else Peak(point, axes, heights[0])
        point, spacing = point + slope @ axes, 3e-3 / np.sqrt(np.diag(curvature))
    return None
