"""Two further uses of independent chains, from Gelman and Rubin (1992)."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from jgibbs._problems import check_level
from jgibbs.diagnostics._draws import as_draws
from jgibbs.diagnostics._gelman_rubin import gelman_rubin

_MOST_GROUPS = 20


class Estimate(NamedTuple):
    estimate: Any
    lower: Any
    upper: Any


def functional(function: Callable[..., Any], *draws: Any, level: float = 0.95) -> Estimate:
    """A summary of the posterior, such as a quantile or a correlation, with an interval for its Monte Carlo error.

    It is computed in each chain, and the result is a t interval for the mean of those values. Beyond 20 chains, they
    are pooled into 20 groups first: otherwise the bias from short chains would swamp the interval.

    Args:
        function: Takes one array for each of `draws`, with draws along the first axis.
        draws: Arrays with the axes (chain, draw, ...).
        level: The interval's confidence.
    """
    from scipy.special import stdtrit

    level, arrays = check_level(level), [as_draws(x, chains=2, draws=1) for x in draws]
    if len({x.shape[:2] for x in arrays}) != 1:
        raise ValueError(
            f"`draws` must be one or more arrays with the same chains and draws; got {[x.shape for x in arrays]}."
        )
    groups = np.array_split(np.arange(len(arrays[0])), min(len(arrays[0]), _MOST_GROUPS))
    values = np.array([function(*(np.concatenate(x[chains]) for x in arrays)) for chains in groups], float)
    half_width = stdtrit(len(values) - 1, (1 + level) / 2) * values.std(0, ddof=1) / np.sqrt(len(values))
    return Estimate(values.mean(0), values.mean(0) - half_width, values.mean(0) + half_width)


def coverage(early: Any, late: Any, *, transform: Literal["log", "logit"] | None = None, level: float = 0.95) -> Any:
    """The share of the `late` draws that lie in the conservative interval from the `early` ones.

    If the starts were overdispersed it is about `level` or more. Both have the axes (chain, draw, ...); take `early`
    from a run with `warmup=0`. `transform` is as for `gelman_rubin`.
    """
    result, late = gelman_rubin(early, transform=transform, level=level), as_draws(late, chains=1, draws=1)
    if np.shape(result.lower) != late.shape[2:]:
        raise ValueError(
            f"`early` and `late` must hold the same variable; got shapes {np.shape(early)} and {late.shape}."
        )
    return np.mean((result.lower <= late) & (late <= result.upper), (0, 1))
