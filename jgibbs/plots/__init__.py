"""Plots that ArviZ lacks, readable with thousands of chains.

Each draws on `ax`, or else on a new figure, and returns the axes. `name` is a scalar as `jgibbs.summary` labels it,
such as "mu[slope]". To watch chains converge, sample with `warmup=0`.
"""

from jgibbs.plots._convergence import conservative_interval, fan, log_density, overlay, qq, rhat, running_mean
from jgibbs.plots._results import bands, density, weights

__all__ = [
    "bands",
    "conservative_interval",
    "density",
    "fan",
    "log_density",
    "overlay",
    "qq",
    "rhat",
    "running_mean",
    "weights",
]
