"""Small models with exact answers, on which other samplers go wrong without a word."""

import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from tests.examples import sliced
from tests.monte_carlo import LEVELS, assert_chain_mean, assert_quantiles

UNIT_VARIANCE = dist.InverseGamma(1e9, 1e9)


def fit(model):
    return jg.sample(0, model, chains=256, draws=400)["posterior"]


@pytest.mark.slow
def test_a_response_censored_forty_sds_out():
    model = jg.models.censored_regression([40], [np.inf], priors={"beta": dist.Normal(0, 1), "sigma2": UNIT_VARIANCE})
    assert_chain_mean(fit(model)["beta"], 20.024938)


@pytest.mark.slow
def test_a_truncated_likelihood_is_not_conjugate():
    def log_density(state, data):
        return dist.Truncated(dist.Normal(state["x"], 1), 0).log_density(0.5) - state["x"] ** 2 / 2

    assert_chain_mean(fit(sliced(log_density))["x"], -0.275227)


def test_a_censored_exponential_time():
    kernel = jg.gibbs(
        time=lambda state, data: dist.Truncated(dist.Exponential(state["rate"]), 5),
        rate=lambda state, data: dist.Gamma(2 + 3, 1 + 1 + 2 + state["time"]),
    )
    assert_quantiles(fit(jg.Model(kernel=kernel, init={"rate": 1.0}))["rate"], stats.gamma(4, scale=1 / 9).ppf(LEVELS))


@pytest.mark.parametrize(
    ("y", "x", "mean", "variance"), [([1, 3, 2], [1, 2, 3], 13 / 15, 1 / 15), ([3], [3], 0.9, 0.1)]
)
@pytest.mark.slow
def test_each_coefficient_of_a_linear_link_counts(y, x, mean, variance):
    priors = {"beta": dist.Normal(0, [1e-6, 1]), "sigma2": UNIT_VARIANCE}
    slope = fit(jg.models.censored_regression(y, y, x, priors=priors))["beta"][..., 1]
    assert_quantiles(slope, stats.norm(mean, variance**0.5).ppf(LEVELS))
