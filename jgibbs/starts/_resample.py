"""Importance resampling without replacement."""

from typing import Any

import numpy as np

from jgibbs._problems import warn, whole_number
from jgibbs.dist._random import KeyLike
from jgibbs.starts._space import host_generator


def normalise(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's effective number of candidates."""
    return float(1 / (normalise(log_weights) ** 2).sum()) if np.isfinite(log_weights).any() else 0.0


def resample(key: KeyLike, log_weights: Any, count: int) -> np.ndarray:
    """The indices of `count` distinct candidates, each drawn in proportion to its weight among those left.

    It warns if the weights amount to fewer than `count` effective candidates.
    """
    count, log_weights = whole_number("count", count, 1), np.asarray(log_weights, float)
    if log_weights.ndim != 1 or not (log_weights < np.inf).all():
        raise ValueError("`log_weights` must be a vector with no NaN or +inf; use -inf for a weight of 0.")
    usable = np.isfinite(log_weights).sum()
    if usable < count:
        raise ValueError(
            f"`log_weights` has {usable} finite values, too few for {count} distinct draws. Draw more "
            f"candidates, from where the target's density is positive."
        )
    if round(effective := effective_size(log_weights)) < count:
        warn(
            f"The importance weights are degenerate: {len(log_weights)} candidates are worth {effective:.1f}, "
            f"fewer than the {count} starts. The starts are distinct, but some lie far out, so check that the "
            f"chains converge. More `candidates` in jgibbs.starts.draw would help."
        )
    # The largest Gumbel-perturbed log weights are a weighted sample without replacement.
    perturbed = log_weights - log_weights.max() + host_generator(key, purpose=1).gumbel(size=len(log_weights))
    return np.argsort(-perturbed)[:count]
