"""A Pareto prior on the upper end of uniforms."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jgibbs as jg
from tests.monte_carlo import assert_follows

Y = np.array([0.5, 2.0, 3.0, 0.8, 4.0])
GROUP = np.array([0, 1, 1, 0, 1])
EXACT = "exact draw: Pareto"


def grouped():
    with numpyro.handlers.scale(scale=1.5):
        theta = numpyro.sample("theta", dist.Pareto(np.array([1.0, 1.0, 1.5]), 2.0))
    numpyro.sample("y", dist.Uniform(0, jnp.where(Y < 4, theta[GROUP], 5.0)), obs=Y)
    numpyro.sample("masked", dist.Uniform(0, theta[0]).mask(False), obs=9.0)
    numpyro.sample("half_masked", dist.Uniform(0, theta[0]).mask(Y[:2] < 1), obs=Y[:2])
    numpyro.sample("x", dist.Uniform(0, theta[2]))


@pytest.mark.slow
def test_draws_follow_the_closed_form():
    model = jg.from_numpyro(grouped)
    assert EXACT in str(model)
    theta = np.asarray(jg.sample(0, model, chains=2000, draws=200)["posterior"]["theta"])[:, -1]
    prior_shape = 1.5 * (2 + 1) - 1
    assert_follows(theta[:, 0], stats.pareto(prior_shape + 3, scale=1).cdf)  # its data are below the minimum
    assert_follows(theta[:, 1], stats.pareto(prior_shape + 2, scale=3).cdf)  # the 4 has a constant upper end
    assert_follows(theta[:, 2], stats.pareto(prior_shape, scale=1.5).cdf)  # x integrates out


@pytest.mark.slow
def test_a_start_is_found_above_observations_that_are_far_from_the_prior():
    def program():
        theta = numpyro.sample("theta", dist.Pareto(1.0, 2.0).expand([5]))
        numpyro.sample("y", dist.Uniform(0, theta), obs=1e4 * Y)

    theta = jg.sample(0, jg.from_numpyro(program), chains=500, draws=100)["posterior"]["theta"].values[:, -1]
    assert_follows((theta / (1e4 * Y)).ravel(), stats.pareto(3).cdf)


def single(likelihood, y=Y):
    theta = numpyro.sample("theta", dist.Pareto(1.0, 2.0))
    numpyro.sample("y", likelihood(theta), obs=y)


@pytest.mark.parametrize(
    ("likelihood", "y", "reason"),
    [
        (lambda theta: dist.Uniform(0.1, theta), Y, "is not known to be 0"),
        (lambda theta: dist.Uniform(0, 2 * theta), Y, "is a function of it"),
        (lambda theta: dist.Uniform(-theta, theta), Y, "lower bound and upper bound of `y`"),
        (lambda theta: dist.Normal(theta, 1), Y, "the mean of `y`"),
        (lambda theta: dist.Uniform(0, theta), np.where(Y < 4, Y, np.nan), "value and upper bound of `y`"),
    ],
    ids=["shifted", "scaled", "symmetric", "normal", "missing"],
)
def test_declines(likelihood, y, reason):
    description = str(jg.from_numpyro(single, likelihood, y))
    assert EXACT not in description
    assert reason in " ".join(description.split())


def test_new_data_are_asked_for_their_lower_end():
    def program(lower):
        single(lambda theta: dist.Uniform(lower, theta))

    assert EXACT in str(jg.from_numpyro(program, np.zeros(5)))
    assert EXACT not in str(jg.from_numpyro(program, 0.1 * GROUP))
