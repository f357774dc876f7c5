"""The data of each case, as the arguments of its programs."""

from typing import Any

import numpy as np
from numpy.random import Generator

Data = dict[str, Any]


def _covariates(random: Generator, rows: int, columns: int, correlation: float) -> np.ndarray:
    """An intercept's column comes first. The others are equally correlated, and not quite centred."""
    own, common = random.normal(size=(rows, columns - 1)), random.normal(size=(rows, 1))
    shift = random.uniform(-0.5, 0.5, columns - 1)
    return np.column_stack([np.ones(rows), shift + np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common])


def linear(random: Generator) -> Data:
    X = _covariates(random, 1200, 13, 0.8)
    return {"X": X, "y": random.normal(X @ random.normal(size=13), 1.7)}


def robust(random: Generator) -> Data:
    X = _covariates(random, 600, 6, 0.3)
    return {"X": X, "y": X @ random.normal(size=6) + 0.8 * random.standard_t(3.5, 600)}


def logistic(random: Generator) -> Data:
    X = _covariates(random, 3000, 8, 0.3)
    return {"X": X, "y": (random.logistic(size=3000) < X @ random.normal(0, 0.6, 8)).astype(int)}


def nested_counts(random: Generator) -> Data:
    """Cases in 60 clinics of unequal sizes, five to each of 12 districts."""
    district_of_clinic = np.arange(12).repeat(5)
    clinic = np.arange(60).repeat(random.integers(3, 14, 60))
    X, exposure = _covariates(random, len(clinic), 3, 0.2), random.uniform(0.5, 2, len(clinic))
    effects = random.normal(0, 0.5, 12)[district_of_clinic] + random.normal(0, 0.3, 60)
    y = random.poisson(exposure * np.exp(X @ [1.0, 0.3, -0.2] + effects[clinic]))
    return {"X": X, "exposure": exposure, "district": district_of_clinic[clinic], "clinic": clinic, "y": y}


def crossed_probit(random: Generator) -> Data:
    """Each of 70 judges sees about half of 40 wines."""
    judge, wine = np.nonzero(random.random((70, 40)) < 0.5)
    X = _covariates(random, len(judge), 3, 0.2)
    liking = X @ [0.2, 0.4, -0.3] + random.normal(0, 0.5, 70)[judge] + random.normal(0, 0.7, 40)[wine]
    return {"X": X, "judge": judge, "wine": wine, "y": (random.normal(liking) > 0).astype(int)}


def varying_slopes(random: Generator) -> Data:
    """An intercept and two slopes for each of 35 groups."""
    group = np.arange(35).repeat(random.integers(6, 20, 35))
    X, sds = _covariates(random, len(group), 3, 0.2), np.array([1.0, 0.6, 0.4])
    correlations = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
    lines = random.multivariate_normal([2, 1, -0.5], np.outer(sds, sds) * correlations, 35, method="cholesky")
    return {"X": X, "group": group, "y": random.normal((X * lines[group]).sum(1), 0.9)}


def horseshoe(random: Generator) -> Data:
    """Five of 40 covariates matter."""
    X = _covariates(random, 150, 41, 0.2)[:, 1:]
    return {"X": X, "y": random.normal(1 + X[:, ::8] @ [1.5, -1.2, 0.8, -0.5, 0.3], 1)}


def beta_binomial(random: Generator) -> Data:
    trials = random.integers(10, 120, 50)
    return {"trials": trials, "y": random.binomial(trials, random.beta(3, 17, 50))}
