"""Student's t errors, as normal errors whose precisions are multiplied by gamma weights."""

import math
from typing import Any

import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs.models._parts.design import least_squares
from jgibbs.models._parts.inputs import require, scalar


def check_df(df: Any) -> float | None:
    if df is None:
        return None
    df = scalar("df", df)
    require("df", df, (df > 0) & (df < float("inf")), "positive and finite, or None for normal errors")
    return float(df)


def errors(df: Array | None, location: Any, sigma2: Array) -> dist.Distribution:
    return dist.Normal(location, sigma2**0.5) if df is None else dist.StudentT(df, location, sigma2**0.5)


def error_weights(df: Array, residual: Array, sigma2: Array) -> dist.Gamma:
    return dist.Gamma((df + 1) / 2, (df + residual**2 / sigma2) / 2)


def collapses(X: np.ndarray, y: np.ndarray, df: float | None) -> bool:
    """Whether so many rows fit exactly that, with the rest as outliers, nothing keeps the scale from 0.

    That takes k of the n rows, where `k - p >= (n - k) df`. A robust fit finds the likeliest k.
    """
    if df is None or not len(y):
        return False
    coefficients, rss, residual_df = least_squares(X, y)
    needed, weights = math.ceil(len(y) - residual_df / (df + 1)), np.ones(len(y))
    for _ in range(30):
        squares = (y - X @ coefficients) ** 2
        if rss == 0 or least_squares(*(x[np.argsort(squares)[:needed]] for x in (X, y)))[1] == 0:
            return residual_df > 0
        weights = (df + 1) / (df + squares * residual_df / (weights @ squares))
        coefficients = least_squares(X * weights[:, None] ** 0.5, y * weights**0.5)[0]
    return False
