"""Student's t errors, as normal errors whose precisions are multiplied by gamma weights."""

from typing import Any

from jax import Array

from jgibbs import dist
from jgibbs.models._inputs import require, scalar


def check_df(df: Any) -> float | None:
    if df is None:
        return None
    df = scalar("df", df)
    require("df", df, (df > 0) & (df < float("inf")), "positive and finite, or None for normal errors")
    return float(df)


def error_weights(df: Array, residual: Array, sigma2: Array) -> dist.Gamma:
    return dist.Gamma((df + 1) / 2, (df + residual**2 / sigma2) / 2)
