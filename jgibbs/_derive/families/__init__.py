"""The families that a term of the log density can have. Each states its density here, once.

A formula holds within the support, which is a term of its own. It is exact in the tails, and has no clamp that would
bend its derivatives. In a `Program` the fields hold the numbers of outputs, and once evaluated they hold arrays.
"""

from jgibbs._derive.families.base import Equal, Factor, Family, Jacobian, Other, Support
from jgibbs._derive.families.continuous import (
    Beta,
    CensoredNormal,
    Exponential,
    Gamma,
    HalfNormal,
    InverseGamma,
    Laplace,
    LocationScale,
    Normal,
    Pareto,
    StudentT,
    Uniform,
)
from jgibbs._derive.families.discrete import Bernoulli, Binomial, Categorical, Multinomial, NegativeBinomial, Poisson
from jgibbs._derive.families.multivariate import (
    Dirichlet,
    InverseWishart,
    MultivariateNormal,
    NormalByCovariance,
    NormalByFactor,
    NormalByPrecision,
    Wishart,
)

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "CensoredNormal",
    "Dirichlet",
    "Equal",
    "Exponential",
    "Factor",
    "Family",
    "Gamma",
    "HalfNormal",
    "InverseGamma",
    "InverseWishart",
    "Jacobian",
    "Laplace",
    "LocationScale",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "NormalByCovariance",
    "NormalByFactor",
    "NormalByPrecision",
    "Other",
    "Pareto",
    "Poisson",
    "StudentT",
    "Support",
    "Uniform",
    "Wishart",
]
