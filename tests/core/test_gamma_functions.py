"""The arithmetic that stands in for XLA's `lgamma` and `digamma`."""

import numpy as np
import pytest
from scipy import special

from jgibbs._core.lanes.gamma_functions import digamma, lgamma

pytestmark = pytest.mark.usefixtures("x64")
EPSILON = np.finfo(float).eps
SIZES = 10 ** np.append(np.linspace(-300, 300, 5001), np.random.default_rng(0).uniform(-3, 3, 20_000))
POINTS = np.concatenate([SIZES, -SIZES[SIZES < 1e6], [0, 1, 2, -1, -2, 0.5, -0.5, np.inf, np.nan]])


def test_lgamma_is_exact_to_the_rounding_of_its_terms_and_infinite_at_its_poles():
    np.testing.assert_allclose(lgamma(POINTS), special.gammaln(POINTS), 30 * EPSILON, 100 * EPSILON)


def test_digamma_is_exact_and_undefined_at_its_poles():
    is_pole = (POINTS <= 0) & (np.floor(POINTS) == POINTS)
    np.testing.assert_allclose(digamma(POINTS), np.where(is_pole, np.nan, special.psi(POINTS)), 1e-12, 1e-12)
