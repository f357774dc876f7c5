"""From a model to one start for each chain."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jgibbs._cache import cached_compiling
from jgibbs._core.model import Model
from jgibbs._problems import warn, whole_number
from jgibbs.dist._random import KeyLike, as_key, fold, split
from jgibbs.starts._mixture import TMixture, check_df, t_mixture
from jgibbs.starts._modes import SEARCHES, Modes, search, why_not_searchable
from jgibbs.starts._resample import effective_size, resample
from jgibbs.starts._space import Space

_CANDIDATES_PER_CHAIN = 6
_FEWEST_CANDIDATES = 2000
_CAUTIOUS_BATCHES = 6
# Beyond this, Hessians are slow and importance weights collapse onto a few candidates.
_MOST_DIMENSIONS = 300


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


def draw(
    key: KeyLike, model: Model, chains: int, *, searches: int = SEARCHES, df: float = 4, candidates: int | None = None
) -> Starts:
    """Find the modes, draw candidates from a mixture of t around them, and resample one for each chain.

    If the search finds no mode, this warns and returns dispersed points. It returns those too if the model
    has no density or has constraints, or starts from discrete variables or from over 300 numbers. `method` then
    says so.

    Args:
        key: An int or a JAX key.
        model: The model.
        chains: How many starts to return.
        searches: How many points to climb from.
        df: The degrees of freedom of the t distributions.
        candidates: How many to choose among. By default 6 for each chain and at least 2,000. While their
            weights amount to fewer than two for each chain more are drawn, up to 28 times as many, most with `df=1`.
    """
    chains, searches = whole_number("chains", chains, 1), whole_number("searches", searches, 1)
    candidates = None if candidates is None else whole_number("candidates", candidates, chains)
    df = check_df(df)
    with jax.enable_x64(True), cached_compiling():
        space = Space(model)
        search_key, candidate_key, resample_key, fallback_key = split(key, 4)
        reason = why_not_searchable(space.plan)
        if not reason and space.dimension > _MOST_DIMENSIONS:
            reason = f"{space.dimension} dimensions are too many for importance resampling"
        if not reason:
            if len(modes := search(search_key, space, searches)):
                mixture = t_mixture(modes, df=df)
                points, log_weights = _weigh_candidates(candidate_key, space, mixture, chains, candidates)
                if np.isfinite(log_weights).sum() >= chains:
                    values = space.evaluate(points[resample(resample_key, log_weights, chains)])[0]
                    method = f"importance resampling of {len(points)} candidates around {len(modes)} mode(s)"
                    return Starts(values, method, modes, log_weights)
                reason = "the density is 0 at nearly all points around the modes; declare each `support`"
            else:
                reason = (
                    f"no mode was found from {searches} points. A hierarchical model's joint density often "
                    f"has none: give the model a `marginal_density` with the group effects integrated out"
                )
            warn(f"The chains start from dispersed points, because {reason}.")
        return Starts(space.scatter(fallback_key, chains)[1], f"dispersed points, because {reason}")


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
