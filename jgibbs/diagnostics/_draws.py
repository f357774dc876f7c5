"""Checking arrays of draws, and the scales and moments that diagnostics are built on."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")


def _logit(x: Any) -> Any:
    """In one array: a second takes longer to allocate than the arithmetic."""
    odds = np.asarray(1.0 - x)
    return np.log(np.divide(x, odds, out=odds), out=odds)


SCALES: dict[str | None, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    None: (lambda x: x, lambda x: x),
    "log": (np.log, np.exp),
    "logit": (_logit, lambda x: 1 / (1 + np.exp(-x))),
}


def as_draws(x: Any, chains: int, draws: int) -> np.ndarray:
    try:
        array = np.asarray(x, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"`x` must be one array of numbers with the axes (chain, draw, ...), such as "
            f"idata['posterior']['mu']; got {type(x).__name__}."
        ) from None
    if array.ndim < 2 or array.shape[0] < chains or array.shape[1] < draws:
        raise ValueError(
            f"`x` must have the axes (chain, draw, ...), with at least {chains} chain(s) of {draws} draw(s); "
            f"got shape {array.shape}."
        )
    return array


def chain_moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's mean, measured from the very first draw, and its variance.

    Both are exactly 0 for constant draws, and neither loses digits to a large offset.
    """
    deviation = x - x[:, :1]
    mean = deviation.mean(1)
    deviation -= mean[:, None]
    variance = np.einsum("ij...,ij...->i...", deviation, deviation) / max(x.shape[1] - 1, 1)
    return mean + (x[:, 0] - x[0, 0]), variance


def halves(x: np.ndarray) -> np.ndarray:
    """Each chain's first and last half, as chains of their own."""
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """Map over threads, which NumPy's loops leave free to run. NaN is a result here, not a warning."""

    def quietly(item: Any) -> Result:
        with np.errstate(all="ignore"):
            return function(item)

    with ThreadPoolExecutor(min(cores(), 8)) as pool:
        return list(pool.map(quietly, items))


def for_each_scalar(function: Callable[[np.ndarray], Any], x: np.ndarray) -> Any:
    """For a function of arrays with the axes (scalar, chain, draw)."""
    results = in_parallel(lambda index: function(np.ascontiguousarray(x[(None, ..., *index)])), np.ndindex(x.shape[2:]))
    return np.reshape(results, x.shape[2:])[()]
