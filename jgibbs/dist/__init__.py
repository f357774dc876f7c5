"""Distributions with the textbook's parameters: exact, safe in the tails, and pytrees.

Parameters that are known when a distribution is built are checked at once. Under `jit` they are not
known, so an invalid one gives a NaN draw (the most negative integer, for a discrete distribution),
which `jgibbs.sample` reports with its block and sweep.
"""

from jgibbs.dist._base import Distribution
from jgibbs.dist._beta import Beta, Dirichlet
from jgibbs.dist._binomial import Binomial
from jgibbs.dist._categorical import Bernoulli, Categorical
from jgibbs.dist._gamma import Exponential, Gamma, InverseGamma
from jgibbs.dist._multivariate_normal import MultivariateNormal
from jgibbs.dist._normal import Flat, Normal, StudentT
from jgibbs.dist._random import split
from jgibbs.dist._truncated import Truncated, TruncatedUnion
from jgibbs.dist._wishart import InverseWishart, Wishart

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Dirichlet",
    "Distribution",
    "Exponential",
    "Flat",
    "Gamma",
    "InverseGamma",
    "InverseWishart",
    "MultivariateNormal",
    "Normal",
    "StudentT",
    "Truncated",
    "TruncatedUnion",
    "Wishart",
    "split",
]
