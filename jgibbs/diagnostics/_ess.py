"""Effective sample size and Monte Carlo error, as defined by Vehtari and others (2021)."""

from functools import lru_cache
from typing import Any

import numpy as np

from jgibbs.diagnostics._draws import as_draws, for_each_scalar, halves


def ess(x: Any) -> Any:
    """The bulk effective sample size over all chains: that of the draws' normal scores.

    It is NaN for constant draws, and about the number of chains if they are stuck apart.
    """
    return for_each_scalar(bulk_ess, as_draws(x, chains=1, draws=4))


def mcse(x: Any) -> Any:
    """The Monte Carlo standard error of the mean over all chains."""
    return for_each_scalar(error_of_mean, as_draws(x, chains=1, draws=4))


def bulk_ess(x: np.ndarray) -> float:
    return _ess_of_mean(normal_scores(halves(x))) if np.isfinite(x).all() else np.nan


def error_of_mean(x: np.ndarray) -> float:
    return x.std(ddof=1) / np.sqrt(_ess_of_mean(halves(x)))


def _scores_at(ranks: np.ndarray, size: int) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri((ranks - 3 / 8) / (size + 1 / 4))


@lru_cache(maxsize=1)
def _untied_scores(size: int) -> np.ndarray:
    return _scores_at(np.arange(1, size + 1), size)


def normal_scores(x: np.ndarray) -> np.ndarray:
    order = np.argsort(x, axis=None)
    ordered = x.ravel()[order]
    differs = ordered[1:] != ordered[:-1]
    scores = np.empty(x.size)
    if differs.all():
        scores[order] = _untied_scores(x.size)
    else:
        edges = np.flatnonzero(np.concatenate([[True], differs, [True]]))
        scores[order] = np.repeat(_scores_at((edges[:-1] + edges[1:] + 1) / 2, x.size), np.diff(edges))
    return scores.reshape(x.shape)


def _ess_of_mean(x: np.ndarray) -> float:
    from scipy import fft

    n = x.shape[1]
    x = x - x[0, 0]
    means = x.mean(1)
    # Averaging the chains' spectra first leaves a single inverse transform.
    length = fft.next_fast_len(2 * n, real=True)
    spectra = fft.rfft(x - means[:, None], length).view(float)
    power = np.einsum("ij,ij->j", spectra, spectra).reshape(-1, 2).sum(1)
    autocovariance = fft.irfft(power, length)[:n] / x.size
    variance = autocovariance[0] + means.var(ddof=1)
    if not 0 < variance < np.inf:
        return np.nan
    correlation = 1 - (autocovariance[0] * n / (n - 1) - autocovariance) / variance
    correlation[0] = 1

    # Geyer's rule: add pairs of lags while they are positive, and never let one exceed the one before.
    pairs = correlation[: max((n - 1) // 2, 1) * 2].reshape(-1, 2).sum(1)
    stop = np.argmax(np.append(pairs[:-1] <= 0, True))
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + max(correlation[2 * stop], 0)
    return x.size / max(time, 1 / np.log10(x.size))
