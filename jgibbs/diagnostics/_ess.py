"""Effective sample size and Monte Carlo error, as defined by Vehtari and others (2021)."""

from functools import lru_cache
from typing import Any

import numpy as np

from jgibbs.diagnostics._draws import as_draws, for_each_scalar

_MANY = 2**15  # draws


def ess(x: Any) -> Any:
    """The bulk effective sample size over all chains: that of the draws' normal scores.

    It is NaN for constant draws, and about the number of chains if they are stuck apart.
    """
    return for_each_scalar(bulk_ess, as_draws(x, chains=1, draws=4))


def mcse(x: Any) -> Any:
    """The Monte Carlo standard error of the mean over all chains."""
    return for_each_scalar(error_of_mean, as_draws(x, chains=1, draws=4))


# From here on, x has the axes (scalar, chain, draw).


def bulk_ess(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x).all((1, 2)), _ess_of_mean(normal_scores(_halves(x))), np.nan)


def tail_ess(x: np.ndarray) -> np.ndarray:
    """The smaller of those for the 5% and 95% quantiles. A tail that no draw tells from the rest gives NaN."""
    ordered, halves = np.sort(x.reshape(len(x), -1)), _halves(x)
    ends = (ordered[:, int(level * (ordered.shape[1] - 1)), None, None] for level in (0.05, 0.95))
    return np.fmin(*(_ess_of_mean(1.0 * (halves <= end)) for end in ends))


def error_of_mean(x: np.ndarray) -> np.ndarray:
    return x.std((1, 2), ddof=1) / np.sqrt(_ess_of_mean(_halves(x)))


def errors_and_sizes(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`error_of_mean` and `bulk_ess`. Draws of at most two values, as most hidden states have, need no ranks."""
    least, most = x.min((1, 2), keepdims=True), x.max((1, 2), keepdims=True)
    moves, sizes = np.ravel(least != most), np.full(len(x), np.nan)
    sizes[moves] = _ess_of_mean(_halves(x if moves.all() else x[moves])) if moves.any() else ()
    errors, first = x.std((1, 2), ddof=1) / np.sqrt(sizes), x[:, :1]
    has_more = ~np.all((first == least) | (first == most), (1, 2))
    if not has_more.all():
        has_more = ~np.all((x == least) | (x == most), (1, 2))
    if has_more.any():
        sizes[has_more] = bulk_ess(x if has_more.all() else x[has_more])
    return errors, sizes


def _halves(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], 1) if x.shape[2] % 2 else x.reshape(len(x), -1, half)


def _scores_at(ranks: np.ndarray, size: int) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri((ranks - 3 / 8) / (size + 1 / 4))


@lru_cache(maxsize=1)
def _untied_scores(size: int) -> np.ndarray:
    return _scores_at(np.arange(1, size + 1), size)


def _order(row: np.ndarray) -> np.ndarray:
    """A radix sort into many bins leaves little to do. On some processors NumPy's own takes twice as long."""
    low, high = np.quantile(row[::64], [0.001, 0.999]) if len(row) >= _MANY else (0, 0)
    if not 0 < high - low < np.inf:
        return np.argsort(row)
    rough = np.argsort(((row - low) / (high - low) * 65_535).clip(0, 65_535).astype(np.uint16), kind="stable")
    return rough[np.argsort(row[rough], kind="stable")]


def normal_scores(x: np.ndarray) -> np.ndarray:
    rows = x.reshape(len(x), -1)
    scores, size = np.empty(rows.shape), rows.shape[1]
    for row, found in zip(rows, scores, strict=True):
        ordered = row[order := _order(row)]
        differs = ordered[1:] != ordered[:-1]
        if differs.all():
            found[order] = _untied_scores(size)
        else:
            edges = np.flatnonzero(np.concatenate([[True], differs, [True]]))
            found[order] = np.repeat(_scores_at((edges[:-1] + edges[1:] + 1) / 2, size), np.diff(edges))
    return scores.reshape(x.shape)


def _ess_of_mean(x: np.ndarray) -> np.ndarray:
    from scipy import fft

    (count, _, n), size = x.shape, x[0].size
    x = x - x[:, :1, :1]
    means = x.mean(2)
    x -= means[..., None]
    # Averaging the chains' spectra first leaves a single inverse transform.
    length = fft.next_fast_len(2 * n, real=True)
    spectra = fft.rfft(x, length).view(float)
    power = np.einsum("kij,kij->kj", spectra, spectra).reshape(count, -1, 2).sum(2)
    autocovariance = fft.irfft(power, length)[:, :n] / size
    variance = autocovariance[:, 0] + means.var(1, ddof=1)
    correlation = 1 - (autocovariance[:, :1] * n / (n - 1) - autocovariance) / variance[:, None]
    correlation[:, 0] = 1

    # Geyer's rule: add pairs of lags while they are positive, and never let one exceed the one before.
    pairs = correlation[:, : max((n - 1) // 2, 1) * 2].reshape(count, -1, 2).sum(2)[:, :-1]
    pairs = np.minimum.accumulate(pairs, 1).clip(0)
    time = 2 * pairs.sum(1) - 1 + correlation[np.arange(count), 2 * (pairs > 0).sum(1)].clip(0)
    return np.where((variance > 0) & (variance < np.inf), size / np.maximum(time, 1 / np.log10(size)), np.nan)
