"""Finding the modes of a model's density."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jgibbs._cache import cached_compiling
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan
from jgibbs._problems import whole_number
from jgibbs.dist._random import KeyLike, as_key
from jgibbs.starts._resample import normalise
from jgibbs.starts._space import Space

SEARCHES = 64
_EVALUATIONS = 1000
_NEGLIGIBLE_MASS = 1e-6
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


def find_modes(key: KeyLike, model: Model, *, searches: int = SEARCHES) -> Modes:
    """Climb the model's density by L-BFGS from `searches` dispersed points.

    The density is `marginal_density` if the model has one, and otherwise `log_density`. An end point
    counts only if the gradient vanishes there and the Hessian is negative definite. Duplicates are
    merged, and modes with under a millionth of the largest mass are dropped. The result may be empty.
    """
    searches = whole_number("searches", searches, 1)
    with jax.enable_x64(True), cached_compiling():
        space = Space(model)
        if reason := why_not_searchable(space.plan):
            raise ValueError(f"`model` cannot be searched for modes: {reason}.")
        return search(as_key(key), space, searches)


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


def search(key: Array, space: Space, searches: int) -> Modes:
    density = _Whitened(space, space.scatter(key, max(searches, SEARCHES))[0])
    ends, heights, _ = density.climb(density.points[:searches])

    found: list[tuple[np.ndarray, np.ndarray, float]] = []

    def is_new(point: np.ndarray) -> bool:
        return all(np.linalg.norm((point - centre) @ root) > 0.5 for centre, root, _ in found)

    for end in ends[np.argsort(-heights)]:
        if is_new(end) and (mode := _confirm(density, end)) and is_new(mode[0]):
            found.append(mode)

    size = space.dimension
    location = density.original(np.reshape([centre for centre, _, _ in found], (-1, size)))
    inverse_root = np.linalg.inv(np.reshape([root for _, root, _ in found], (-1, size, size))) @ density.basis
    log_density = np.array([height for _, _, height in found])
    if not found:
        values = {v.name: np.zeros((0, *v.shape)) for v in space.plan.start}
        return Modes(values, location, inverse_root, log_density, np.zeros(0))
    mass = normalise(log_density + np.linalg.slogdet(inverse_root).logabsdet)
    kept = np.argsort(-mass)[: np.sum(mass > _NEGLIGIBLE_MASS * mass.max())]
    covariance = (inverse_root.mT @ inverse_root)[kept]
    values = space.evaluate(location[kept])[0]
    return Modes(values, location[kept], covariance, log_density[kept], mass[kept] / mass[kept].sum())


def _confirm(density: _Whitened, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Polish by Newton's method. A mode gives its location, the root of minus its Hessian, and its height."""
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
            return None if (around >= heights[0]).any() else (point, root, heights[0])
        point, spacing = point + slope @ axes, 3e-3 / np.sqrt(np.diag(curvature))
    return None
