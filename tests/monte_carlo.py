"""Assertions whose tolerances come from Monte Carlo error. Each fails by chance about once in 100,000."""

import numpy as np
from scipy import special, stats

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
STANDARD_ERRORS = 4.5


def assert_follows(draws, cdf):
    """For independent draws."""
    assert stats.kstest(np.asarray(draws, float).ravel(), cdf).pvalue > 1e-5


def assert_masses(draws, masses):
    """For independent draws of 0, 1, 2..."""
    counts = np.bincount(np.asarray(draws).ravel(), minlength=len(masses))
    assert len(counts) == len(masses)
    tails = np.minimum(stats.binom.cdf(counts, counts.sum(), masses), stats.binom.sf(counts - 1, counts.sum(), masses))
    assert tails.min() > 1e-5 / len(masses)


def assert_mean(draws, expected, slack=0.0):
    """The first axis holds independent draws. `slack` is the error in `expected`."""
    draws = np.asarray(draws, float)
    error = np.hypot(draws.std(0, ddof=1) / np.sqrt(len(draws)), slack)
    gap = abs(draws.mean(0) - expected)
    assert np.all(gap <= STANDARD_ERRORS * error), f"{draws.mean(0)} is not {expected} +- {error}"


def assert_chain_mean(draws, expected, slack=0.0):
    """For draws with the axes (chain, draw, ...): the chains' means are independent."""
    assert_mean(np.asarray(draws, float).mean(1), expected, slack)


def assert_quantiles(draws, quantiles, reference_draws=np.inf):
    """For draws with the axes (chain, draw, ...), against `quantiles` at LEVELS."""
    for level, quantile in zip(LEVELS, np.asarray(quantiles), strict=True):
        assert_chain_mean(np.asarray(draws) <= quantile, level, np.sqrt(level * (1 - level) / reference_draws))


def assert_matches(draws, reference, weights=None):
    """For chains against independent, perhaps weighted, draws of the same posterior."""
    reference = np.asarray(reference)
    weights = np.ones(len(reference)) if weights is None else weights
    effective = weights.sum() ** 2 / (weights**2).sum()
    assert effective > 2000, "the reference is too rough to tell anything"
    quantiles = np.quantile(reference, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    assert_quantiles(draws, quantiles, effective)


def grid_quantiles(grid, log_density):
    """Quantiles at LEVELS, by the trapezoid rule."""
    density = np.exp(log_density - np.max(log_density))
    cdf = np.concatenate([[0], np.cumsum((density[1:] + density[:-1]) * np.diff(grid))])
    return np.interp(LEVELS, cdf / cdf[-1], grid)


def assert_same_posterior(draws, other):
    """For two independent runs, each with the axes (chain, draw, ...)."""
    draws, other = np.asarray(draws), np.asarray(other)
    for quantile in np.quantile(other, LEVELS, axis=(0, 1)):
        assert_mean((draws <= quantile).mean(1) - (other <= quantile).mean(1), 0)


def random_walk(log_density, start, spread, walkers=4000, steps=1500):
    """Independent posterior draws that owe nothing to jgibbs: the last points of many Metropolis chains.

    `log_density` takes one row for each coordinate. The proposal follows the walkers for the first half.
    """
    generator = np.random.default_rng(0)
    x = np.array(start, float)[:, None] + np.reshape(spread, (-1, 1)) * generator.normal(size=(len(start), walkers))
    with np.errstate(all="ignore"):
        height = np.nan_to_num(log_density(x), nan=-np.inf)
        for step in range(steps):
            if step < steps / 2 and step % 20 == 0:
                root = np.linalg.cholesky(np.atleast_2d(np.cov(x))) * 2 / np.sqrt(len(x))
            scale = generator.choice([1, 0.3], walkers)
            trial = x + scale * (root @ generator.normal(size=x.shape))
            trial_height = log_density(trial)
            accept = trial_height - height > -generator.exponential(size=walkers)
            x[:, accept], height[accept] = trial[:, accept], trial_height[accept]
    return x


def obeys(x, order):
    """Whether each row is in the order."""
    size = x.shape[-1]
    if order is None:
        return np.ones(x.shape[:-1], bool)
    peak = {"increasing": size - 1, "decreasing": 0, "unimodal": x.argmax(-1)[..., None]}.get(order, order)
    return np.where(np.arange(size - 1) < peak, np.diff(x) >= 0, np.diff(x) <= 0).all(-1)


def rejection(draw, order, count):
    """Rows of `draw(n)` that are in the order. An unknown peak is uniform under an exchangeable prior."""
    kept, generator = [], np.random.default_rng(0)
    while sum(map(len, kept)) < count:
        x = draw(200_000)
        x = x[obeys(x, order)]
        if order == "unimodal":
            x = x[generator.random(len(x)) * special.comb(x.shape[1] - 1, x.argmax(1)) < 1]
        kept.append(x)
    return np.concatenate(kept)[:count]
