"""Finding the few chains that disagree with the rest, which R-hat averages away."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jgibbs.diagnostics._draws import as_draws, chain_moments

LONG_ENOUGH_TO_FREEZE = 50  # draws
_MAD_TO_SD = 1.4826
_OUTLYING = 8  # robust sds of the chains' means: far enough that none of a million normal means gets there


def stray_chains(x: Any) -> list[int]:
    """The indices of chains that, in any scalar, are not finite, are frozen, or sit apart from the rest.

    A chain sits apart if its mean is an extreme outlier among the chains' means, and its median is more
    than one posterior sd from their centre. Put skewed draws on a log or logit scale first.
    """
    x = as_draws(x, chains=3, draws=2)
    x = x.reshape(*x.shape[:2], -1)
    stray = ~np.isfinite(x).all((1, 2))
    if np.sum(~stray) >= 3:
        rest = x[~stray] if stray.any() else x
        means, variances = chain_moments(rest)
        can_freeze = (rest % 1 != 0).any((0, 1)) & (rest.shape[1] >= LONG_ENOUGH_TO_FREEZE)
        stray[~stray] = find_strays(lambda i: rest[..., i], rest[0, 0] + means, variances, can_freeze).any(1)
    return np.flatnonzero(stray).tolist()


def find_strays(
    draws_of: Callable[[int], np.ndarray], means: np.ndarray, variances: np.ndarray, can_freeze: Any
) -> np.ndarray:
    """A flag for each chain and scalar. A discrete scalar cannot freeze: it may well keep one value for a whole run."""
    centre, within = np.median(means, 0), np.median(variances, 0)
    spread = _MAD_TO_SD * np.median(abs(means - centre), 0)
    stray = abs(means - centre) > _OUTLYING * spread
    # One excursion into a heavy tail moves a chain's mean, but not its median.
    for i in np.flatnonzero(stray.any(0)):
        distance = abs(np.median(draws_of(int(i))[stray[:, i]], axis=1) - centre[i])
        stray[stray[:, i], i] = distance > np.sqrt(within[i] + spread[i] ** 2)
    return stray | ((variances == 0) & (within > 0) & can_freeze)
