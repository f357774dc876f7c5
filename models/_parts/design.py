"""Design matrices: checking covariates, and whether the data determine their coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jgibbs.models._parts.inputs import numbers, require


def design_matrix(X: Any, used: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """`X` behind a column of ones, and the coefficients' labels. Only the `used` rows need be complete."""
    covariates = np.zeros((len(used), 0)) if X is None else numbers("X", X)
    covariates = covariates[:, None] if covariates.ndim == 1 else covariates
    if covariates.ndim != 2 or len(covariates) != len(used):
        raise ValueError(f"`X` must have one row for each of the {len(used)} responses; got shape {covariates.shape}.")
    require("X", covariates, np.isfinite(covariates) | ~used[:, None], "finite wherever there is a response")
    given = X.columns if hasattr(X, "columns") else [X.name] if getattr(X, "name", None) is not None else None
    names = [f"x{j + 1}" for j in range(covariates.shape[1])] if given is None else [str(name) for name in given]
    if len({"intercept", *names}) <= len(names):
        raise ValueError(f"`X` must have distinct column names, and no intercept, which is added; got {names}.")
    return np.column_stack([np.ones(len(used)), covariates]), ["intercept", *names]


def unit_columns(X: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(X, axis=0)
    return X / np.where(lengths > 0, lengths, 1)


def null_space(X: np.ndarray) -> np.ndarray:
    """In rows, the directions that X barely sees. Its columns should have lengths near 1.

    The samplers work with X'X, so a singular value below 1e-6 is all but lost to them.
    """
    _, sizes, directions = np.linalg.svd(np.linalg.qr(X, mode="r") if len(X) else X)
    return directions[np.sum(sizes > 1e-6) :]


def collinear(X: np.ndarray, names: Sequence[str], flat: np.ndarray) -> list[str]:
    """Among the columns with `flat` priors, those that are combinations of each other."""
    involved = (abs(null_space(unit_columns(X[:, flat]))) > 1e-4).any(0)
    return np.array(names)[flat][involved].tolist()


def require_independent(X: np.ndarray, names: Sequence[str], flat: np.ndarray) -> None:
    if tangled := collinear(X, names, flat):
        raise ValueError(
            f"`X` has collinear columns, {tangled}, so a flat prior on `beta` makes the posterior improper. Drop one "
            f"(the intercept is added for you), centre one that barely varies, or give `priors['beta']` a Normal."
        )


def rough_covariance(X: np.ndarray, variance: float, prior_precision: np.ndarray) -> np.ndarray:
    """Of the coefficients, if the errors had this variance."""
    precision = X.T @ X / variance + prior_precision
    unit = np.diag(precision) ** -0.5
    if np.linalg.eigvalsh(scaled := precision * np.outer(unit, unit))[0] < 1e-13:
        raise ValueError(
            "`X` is too nearly collinear for floats, under so wide a prior on `beta`. Centre any column that barely "
            "varies for its size, such as a timestamp, and drop any that is a combination of others."
        )
    return np.linalg.inv(scaled) * np.outer(unit, unit)


def least_squares(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float, int]:
    """The coefficients, the residual sum of squares (0 if it is mere rounding), and its degrees of freedom."""
    lengths = np.linalg.norm(X, axis=0)
    scaled, _, rank, _ = np.linalg.lstsq(unit_columns(X), y, rcond=1e-10)
    coefficients = scaled / np.where(lengths > 0, lengths, 1)
    rss = float(np.sum((y - X @ coefficients) ** 2))
    return coefficients, rss if rss > 1e-26 * np.sum(y**2) and len(y) > rank else 0.0, len(y) - int(rank)
