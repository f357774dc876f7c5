"""Variants of R-hat that catch a drift, and that suit many short chains."""

from typing import Any

import numpy as np

from jgibbs._problems import whole_number
from jgibbs.diagnostics._draws import as_draws, chain_moments, halves
from jgibbs.diagnostics._tally import Moments

_DRIFT = 5  # standard errors


def split_rhat(x: Any) -> Any:
    """R-hat over the halves of each chain, which also notices a drift that all chains share.

    Even at stationarity it exceeds 1.01 until each chain is worth about 100 independent draws.
    """
    x = halves(as_draws(x, chains=1, draws=4))
    with np.errstate(all="ignore"):
        return plain_rhat(*chain_moments(x), x.shape[1])


def plain_rhat(means: np.ndarray, variances: np.ndarray, n: int) -> Any:
    return np.sqrt((n - 1) / n + means.var(0, ddof=1) / variances.mean(0))


def nested_rhat(x: Any, superchains: int) -> Any:
    """The nested R-hat of Margossian and others (2024), for many short chains.

    The chains must come in `superchains` equal, consecutive groups, and **the chains of a group must share
    one start**, as with `jgibbs.sample(..., superchains=...)`. Otherwise it is near 1 whatever they do.
    """
    x = as_draws(x, chains=2, draws=1)
    check_superchains(superchains, len(x))
    with np.errstate(all="ignore"):
        return rhat_of_groups(*chain_moments(x), superchains)


def rhat_of_groups(means: np.ndarray, variances: np.ndarray, superchains: int) -> Any:
    means, variances = (a.reshape(superchains, -1, *a.shape[1:]) for a in (means, variances))
    within = means.var(1, ddof=1) + variances.mean(1)
    return np.sqrt(1 + means.mean(1).var(0, ddof=1) / within.mean(0))


def have_drifted(first: Moments, last: Moments, superchains: int) -> np.ndarray:
    """For each scalar, whether its mean or spread differs between the chains' halves.

    Nested R-hat cannot see a drift that all groups share. The groups are independent, so a t test can.
    """
    centre = first.mean.mean(0)
    early, late = (np.stack([x.mean - centre, (x.mean - centre) ** 2 + x.ss / x.n], 1) for x in (first, last))
    changes = (late - early).reshape(superchains, -1, *early.shape[1:]).mean(1)
    return (abs(changes.mean(0)) > _DRIFT * changes.std(0, ddof=1) / np.sqrt(superchains)).any(0)


def check_superchains(superchains: int, chains: int) -> None:
    if chains % whole_number("superchains", superchains, 2) or superchains == chains:
        raise ValueError(
            f"`superchains` must divide the {chains} chains into equal groups of two or more; got {superchains}."
        )
