"""What the draws say about convergence. These work on the output of any sampler.

Each function takes an array with the axes (chain, draw, ...), uses it whole, and gives one result for each
scalar. Discard warm-up first. A scalar that is constant, or not finite, has no R-hat: it gets NaN.
"""

from jgibbs.diagnostics._between_chains import coverage, functional
from jgibbs.diagnostics._ess import ess, mcse
from jgibbs.diagnostics._gelman_rubin import gelman_rubin
from jgibbs.diagnostics._rhat import nested_rhat, split_rhat
from jgibbs.diagnostics._strays import stray_chains

__all__ = ["coverage", "ess", "functional", "gelman_rubin", "mcse", "nested_rhat", "split_rhat", "stray_chains"]
