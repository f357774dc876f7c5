"""Finding the few chains that disagree with the rest, which R-hat averages away."""

from typing import Any

import numpy as np

from jgibbs.diagnostics._draws import as_draws, chain_moments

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
        stray[~stray] = find_strays(rest, *chain_moments(rest)).any(1)
    return np.flatnonzero(stray).tolist()


def find_strays(x: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """For draws with the axes (chain, draw, scalar) and their `chain_moments`: a flag for each chain and scalar."""
    centre, within = np.median(means, 0), np.median(variances, 0)
    spread = _MAD_TO_SD * np.median(abs(means - centre), 0)
    stray = abs(means - centre) > _OUTLYING * spread
    # One excursion into a heavy tail moves a chain's mean, but not its median.
    chain, scalar = np.nonzero(stray)
    distance = abs(np.median(x[chain, :, scalar], axis=1) - (x[0, 0] + centre)[scalar])
    stray[chain, scalar] = distance > np.sqrt(within + spread**2)[scalar]
    # A discrete variable may well keep one value for a whole run.
    frozen = (variances == 0) & (within > 0) & (x.shape[1] >= 50)
    return stray | (frozen & (x % 1 != 0).any((0, 1))) if frozen.any() else stray
