"""Laplace's approximation to a censored regression's posterior. It is in NumPy, so that building compiles nothing.

A point is `beta` less the `origin`, followed by `log sigma2`.
"""

import numpy as np

from jgibbs.models._parts.priors import Data

_STEP = 1e-3  # for finite differences, in sds of the errors and in log sigma2
_CANDIDATES, _CANDIDATE_DF = 1000, 4
_MOST_TERMS = 2**20  # at once


def laplace(data: Data, root: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The mode and the covariance there, if the climb finds one. `root` is that of a rough covariance."""
    from scipy.optimize import minimize

    start = np.append(0 * data["origin"], np.log(data["guess"]["sigma2"]))

    def cost(z: np.ndarray) -> float:
        return np.nan_to_num(-log_posterior(data, start + root @ z), nan=np.inf, posinf=np.inf)

    def gradient(z: np.ndarray) -> np.ndarray:
        return -root.T @ _derivatives(data, start + root @ z)[0]

    def hessian(z: np.ndarray) -> np.ndarray:
        return -root.T @ _derivatives(data, start + root @ z)[1] @ root

    try:
        with np.errstate(all="ignore"):
            found = minimize(cost, 0 * start, jac=gradient, hess=hessian, method="trust-exact", tol=1e-3)
            factor = root @ np.linalg.inv(np.linalg.cholesky(found.hess)).T
            np.linalg.cholesky(covariance := factor @ factor.T)
    except ValueError:  # the curvature is not finite, or not that of a peak
        return None
    return start + root @ found.x, covariance


def is_close_to_t(data: Data, mode: np.ndarray, covariance: np.ndarray) -> bool:
    """Whether candidates from a t distribution around the mode are worth over half their number."""
    generator = np.random.default_rng(0)
    z = generator.standard_normal((_CANDIDATES, len(mode)))
    z /= np.sqrt(generator.chisquare(_CANDIDATE_DF, (_CANDIDATES, 1)) / _CANDIDATE_DF)
    log_proposal = -(_CANDIDATE_DF + len(mode)) / 2 * np.log1p(np.sum(z**2, 1) / _CANDIDATE_DF)
    points = mode + z @ np.linalg.cholesky(covariance).T
    with np.errstate(all="ignore"):
        parts = np.array_split(points, _CANDIDATES * len(data["X"]) // _MOST_TERMS + 1)
        log_weights = np.concatenate([log_posterior(data, part) for part in parts]) - log_proposal
        weights = np.nan_to_num(np.exp(log_weights - np.nanmax(log_weights)))
    return bool(weights.mean() ** 2 > np.mean(weights**2) / 2)


def log_posterior(data: Data, points: np.ndarray) -> np.ndarray:
    steps, log_sigma2, prior = points[..., :-1], points[..., -1], data["beta_prior"]
    fit = _row_terms(data, steps @ data["X"].T, log_sigma2[..., None]).sum(-1)
    gap = data["origin"] + steps - prior.mean
    shape, scale = data["sigma2_prior"].shape + data["exact_count"] / 2, data["sigma2_prior"].scale
    return fit - np.sum(gap @ prior.precision * gap, -1) / 2 - shape * log_sigma2 - scale * np.exp(-log_sigma2)


def _row_terms(data: Data, fitted: np.ndarray, log_sigma2: np.ndarray) -> np.ndarray:
    """Each row's log likelihood, without the exact rows' factors of `1 / sigma`."""
    from scipy.special import log_ndtr, stdtr

    df, exact, sd = data["df"], len(data["y"]), np.exp(log_sigma2 / 2)
    squares = ((data["y"] - fitted[..., :exact]) / sd) ** 2
    below, above = ((data[end] - fitted[..., exact:]) / sd for end in ("lower", "upper"))
    ends = np.where(below > -above, [-above, -below], [below, above])  # the lower tail keeps its digits
    if df is None:
        of_exact, (first, last) = -squares / 2, log_ndtr(ends)
    else:
        of_exact, (first, last) = -(df + 1) / 2 * np.log1p(squares / df), np.log(stdtr(df, ends))
    return np.concatenate([of_exact, last + np.log(-np.expm1(first - last))], -1)


def _derivatives(data: Data, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and Hessian. A row depends on two numbers, so nine evaluations serve any number of coefficients."""
    X, prior, sd, shifts = data["X"], data["beta_prior"], np.exp(point[-1] / 2), _STEP * np.array([-1, 0, 1])
    terms = _row_terms(data, X @ point[:-1] + sd * shifts[:, None, None], point[-1] + shifts[:, None])
    differences = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]]) / _STEP ** np.arange(3)[:, None]
    # Entry [i, j] is each row's derivative of order i in its fitted value, and j in log sigma2.
    by_row = np.einsum("ia,jb,abr->ijr", differences / sd ** np.arange(3)[:, None], differences, terms)

    shape, pull = data["sigma2_prior"].shape + data["exact_count"] / 2, data["sigma2_prior"].scale / sd**2
    beta_score = by_row[1, 0] @ X + prior.precision @ (prior.mean - data["origin"] - point[:-1])
    beta_curvature, mixed = X.T * by_row[2, 0] @ X - prior.precision, by_row[1, 1] @ X
    gradient = np.append(beta_score, by_row[0, 1].sum() - shape + pull)
    return gradient, np.block([[beta_curvature, mixed[:, None]], [mixed, by_row[0, 2].sum() - pull]])
