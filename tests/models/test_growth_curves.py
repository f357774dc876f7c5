import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs.models import growth_curves
from tests.monte_carlo import assert_matches, assert_same_posterior

# Subjects with four, three, two, one and no observations, and one measured twice at the same time.
SUBJECT = np.array([0, 0, 0, 0, 1, 1, 1, 2, 2, 3, 4, 5, 5])
X = np.array([0, 1, 2, 4, 0, 2, 3, 1, 4, 2, 1, 3, 3.0])
Y = np.array([1.2, 1.9, 3.4, 5.1, 0.1, 3.3, 3.9, 2.8, 4.0, 1.5, np.nan, 4.4, 5.6])


def fit(model, key=0):
    return jg.sample(key, model, chains=256, draws=500)["posterior"]


@pytest.mark.slow
def test_ragged_subjects_against_importance_sampling():
    scale, mu_covariance = np.array([[2, -0.3], [-0.3, 0.5]]), np.array([[2, 0.5], [0.5, 1]])
    priors = {
        "mu": dist.MultivariateNormal([0, 1], mu_covariance),
        "Sigma": dist.InverseWishart(4, scale),
        "sigma2": dist.InverseGamma(2, 1),
    }
    posterior = fit(growth_curves(Y, X, SUBJECT, priors=priors))

    generator, count, seen = np.random.default_rng(0), 60_000, ~np.isnan(Y)
    Sigma = stats.invwishart(4, scale).rvs(count, generator)
    sigma2 = stats.invgamma(2, scale=1).rvs(count, generator)
    mu = generator.multivariate_normal([0, 1], mu_covariance, count)
    design = np.column_stack([np.ones(seen.sum()), X[seen]])
    covariance = design @ Sigma @ design.T * (SUBJECT[seen] == SUBJECT[seen, None])
    covariance += sigma2[:, None, None] * np.eye(seen.sum())
    residual = Y[seen] - mu @ design.T
    distance = np.sum(residual * np.linalg.solve(covariance, residual[..., None])[..., 0], 1)
    weights = np.exp(-(distance + np.linalg.slogdet(covariance)[1]) / 2)
    for name, reference in {"mu": mu, "Sigma": Sigma, "sigma2": sigma2}.items():
        assert_matches(posterior[name], reference, weights)


@pytest.mark.slow
def test_the_defaults_follow_the_units_and_origins():
    rats = jg.datasets.rats()
    plain = fit(growth_curves(rats["weight"], rats["day"], rats["rat"]))
    moved = fit(growth_curves(1e8 + rats["weight"] / 10, 2000 + rats["day"] / 7, rats["rat"]), 1)
    intercept, slope = moved["mu"][..., 0].values, moved["mu"][..., 1].values
    assert_same_posterior(np.stack([(intercept + 2000 * slope - 1e8) * 10, slope * 10 / 7], -1), plain["mu"])
    assert_same_posterior(moved["Sigma"][..., 1, 1] * (10 / 7) ** 2, plain["Sigma"][..., 1, 1])
    assert_same_posterior(moved["sigma2"] * 100, plain["sigma2"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"priors": {"Sigma": dist.InverseWishart(2, np.zeros((2, 2)))}}, "makes the posterior improper"),
        ({"priors": {"Sigma": dist.InverseWishart(4, np.eye(3))}}, "2 x 2 `scale`"),
        ({"y": 2 * X + SUBJECT, "priors": {"sigma2": dist.InverseGamma(0, 0)}}, "no residual variation"),
        ({"x": np.ones(13)}, "`x` barely varies"),
        ({"x": np.where(X == 4, np.nan, X)}, "`x` must be finite wherever `y` is observed"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        growth_curves(**{"y": Y, "x": X, "subject": SUBJECT} | changes)
