"""Gelman and Rubin's (1992) analysis of several chains."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jgibbs._problems import check_level
from jgibbs.diagnostics._draws import SCALES, as_draws, chain_moments


@dataclass(frozen=True)
class GelmanRubin:
    """One number for each scalar in each field.

    Attributes:
        rhat: The factor by which the interval might still shrink if the chains ran for ever.
        rhat_upper: Its 97.5% upper limit.
        mean: The centre of the conservative Student t estimate of the posterior.
        scale: That t's scale.
        df: That t's degrees of freedom.
        lower: The lower end of its central interval.
        upper: The upper end.
    """

    rhat: Any
    rhat_upper: Any
    mean: Any
    scale: Any
    df: Any
    lower: Any
    upper: Any


def gelman_rubin(
    x: Any,
    correction: Literal["brooks-gelman", "1992"] = "brooks-gelman",
    *,
    transform: Literal["log", "logit"] | None = None,
    level: float = 0.95,
) -> GelmanRubin:
    """R-hat with its upper limit, and the conservative t interval.

    Chains that are each constant but differ get an infinite R-hat.

    Args:
        x: Draws with the axes (chain, draw, ...).
        correction: The allowance for the t's degrees of freedom: Brooks and Gelman's `(df+3)/(df+1)`, as
            in R's coda, or the original `df/(df-2)`, which makes R-hat infinite when df is at most 2.
        transform: The scale on which the draws are nearly normal. `mean` and `scale` are on that scale;
            `lower` and `upper` are transformed back.
        level: The interval's probability.
    """
    if correction not in ("brooks-gelman", "1992"):
        raise ValueError(f'`correction` must be "brooks-gelman" or "1992"; got {correction!r}.')
    if transform not in SCALES:
        raise ValueError(f'`transform` must be None, "log" or "logit"; got {transform!r}.')
    level = check_level(level)
    x = as_draws(x, chains=2, draws=2)
    if transform and ((x <= 0).any() or (transform == "logit" and (x >= 1).any())):
        domain = "positive draws" if transform == "log" else "draws strictly between 0 and 1"
        raise ValueError(f'`transform="{transform}"` needs {domain}, but `x` runs from {x.min()} to {x.max()}.')

    from scipy.special import stdtrit

    forward, back = SCALES[transform]
    with np.errstate(all="ignore"):
        x = forward(x)
        means, variances = chain_moments(x)
        rhat, rhat_upper, scale, df = scale_reduction(means, variances, x.shape[1], correction)
        mean, half_width = x[0, 0] + means.mean(0), scale * stdtrit(df, (1 + level) / 2)
        return GelmanRubin(rhat, rhat_upper, mean, scale, df, back(mean - half_width), back(mean + half_width))


def scale_reduction(
    means: np.ndarray, variances: np.ndarray, n: int, correction: str = "brooks-gelman"
) -> tuple[Any, Any, Any, Any]:
    """R-hat, its upper limit, and the t's scale and degrees of freedom, from chains of `n` draws."""
    from scipy.special import fdtri

    m = len(means)
    squares = (means - means.mean(0)) ** 2
    between_weight, within_weight = (m + 1) / m, (n - 1) / n
    pooled = within_weight * variances.mean(0) + between_weight * squares.sum(0) / (m - 1)
    # In units of the pooled variance, so that fourth powers can neither overflow nor vanish.
    unit = np.where(pooled > 0, pooled, 1)
    squares, variances = squares / unit, variances / unit
    within, between = variances.mean(0), squares.sum(0) / (m - 1)

    within_variance = variances.var(0, ddof=1) / m
    # The paper's cov(s^2, x^2) - 2 mean(x) cov(s^2, x), centred before squaring.
    covariance = ((variances - within) * squares).sum(0) / (m - 1) / m
    pooled_variance = (
        within_weight**2 * within_variance
        + between_weight**2 * 2 * between**2 / (m - 1)
        + 2 * between_weight * within_weight * covariance
    )
    # The estimate of a variance can be negative, which says that it is too small to matter.
    df = 2 / np.maximum(pooled_variance, 0)
    factor = 1 + 2 / np.maximum(df - 2, 0) if correction == "1992" else 1 + 2 / (df + 1)

    within_df = np.where(within_variance > 0, 2 * within**2 / within_variance, np.inf)
    quantile = fdtri(m - 1, np.minimum(within_df, 1e10), 0.975)  # fdtri has no infinite df
    rhat, upper = (np.sqrt(factor * (within_weight + q * between_weight * between / within)) for q in (1, quantile))
    return rhat, upper, np.sqrt(pooled), df
