"""Starts for a model whose `init` does not know where the posterior lies. They are spread around the pilot chains."""

from collections.abc import Sequence

import numpy as np

from jgibbs._core.kernel import State
from jgibbs._core.model import Model
from jgibbs.starts._scouts import weighing_space
from jgibbs.starts._space import BlindInit
from jgibbs.starts._survey import Survey

_WIDENING, _LESSER_WIDENINGS = 2.5, (1.1, 1.5)
_REACH = 4.0  # in robust sds. A long tail is not lengthened beyond this, since chains would be slow to come back


def is_blind(model: Model) -> bool:
    return isinstance(model.init, BlindInit)


def widened(model: Model, surveys: Sequence[Survey], states: State, own: State) -> State:
    """These draws of pilot chains, moved further from their region's centre wherever the density allows.

    Each survey has one region, and an equal share of the rows. `own` has the rows' data, where those differ.
    """
    space = weighing_space(model)
    points = space.locate(states)
    low, centre, high = np.stack([np.quantile(s.regions[0].points, [0.16, 0.5, 0.84], 0) for s in surveys], 1)[
        :, :, None
    ]
    deviations = points.reshape(len(surveys), len(points) // len(surveys), space.dimension) - centre
    limit = np.maximum(_REACH * (high - low) / 2, abs(deviations))
    labels = {v.name: states[v.name].astype(v.dtype) for v in space.plan.start if not v.is_continuous}
    # A gradient is slow to come back from where a product of widened sites has gone, so there less must do.
    widenings, lowest = [_WIDENING], np.full(len(points), -np.inf)
    if space.plan.has_gradient:
        usual = np.repeat([np.median(s.regions[0].tracks.heights) for s in surveys], deviations.shape[1])
        widenings, lowest = [*_LESSER_WIDENINGS, _WIDENING], usual - _WIDENING**2 * (space.dimension + 4)
    for widening in widenings:
        moved = (centre + np.clip(widening * deviations, -limit, limit)).reshape(points.shape)
        found, heights = space.evaluate(moved, labels | own)
        is_possible = np.isfinite(heights) & (heights > lowest) & np.isfinite(space.locate(found)).all(1)
        moved_to = states | found
        states = {name: np.where(is_possible, moved_to[name].T, x.T).T for name, x in states.items()}
    return states
