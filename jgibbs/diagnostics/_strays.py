"""Finding the few chains that disagree with the rest, which R-hat averages away."""

from typing import Any

import numpy as np

from jgibbs.diagnostics._draws import as_draws, chain_moments, in_parallel, scalars

_MAD_TO_SD = 1.4826
_OUTLYING = 8  # robust sds of the chains' means: far enough that none of a million normal means gets there


def stray_chains(x: Any) -> list[int]:
    """The indices of chains that, in any scalar, are not finite, are frozen, or sit apart from the rest.

    A chain sits apart if its mean is an extreme outlier among the chains' means, and its median is more
    than one posterior sd from their centre. Put skewed draws on a log or logit scale first.
    """
    found = in_parallel(strays_of_scalar, scalars(as_draws(x, chains=3, draws=2)))
    return sorted({chain for chains in found for chain in chains})


def strays_of_scalar(x: np.ndarray, moments: tuple[np.ndarray, np.ndarray] | None = None) -> list[int]:
    finite = np.isfinite(x).all(1)
    if not finite.all():
        rest = np.flatnonzero(finite)
        among_rest: Any = rest[strays_of_scalar(x[rest])] if len(rest) >= 3 else []
        return sorted(map(int, [*np.flatnonzero(~finite), *among_rest]))
    means, variances = moments or chain_moments(x)
    centre, within = np.median(means), np.median(variances)
    spread = _MAD_TO_SD * np.median(abs(means - centre))
    stray = abs(means - centre) > _OUTLYING * spread
    # One excursion into a heavy tail moves a chain's mean, but not its median.
    stray[stray] = abs(np.median(x[stray], axis=1) - x[0, 0] - centre) > np.sqrt(within + spread**2)
    # A discrete variable may well keep one value for a whole run.
    if within > 0 and not variances.all() and (x != np.round(x)).any() and x.shape[1] >= 50:
        stray |= variances == 0
    return np.flatnonzero(stray).tolist()
