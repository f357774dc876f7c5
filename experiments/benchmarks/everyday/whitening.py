"""The QR parameterisation of a regression, which spares a diagonal mass matrix the covariates' correlations."""

import numpy as np


def whitening(X: np.ndarray) -> np.ndarray:
    """`X @ whitening(X)` has orthogonal columns, each with a mean square of 1."""
    return np.linalg.inv(np.linalg.qr(X / np.sqrt(len(X)), mode="r"))
