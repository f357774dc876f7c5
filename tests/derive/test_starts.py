"""Derived models whose first starts are far from the mass, or impossible."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from scipy import special, stats

import jgibbs as jg
from tests.monte_carlo import assert_chain_mean, assert_quantiles, grid_quantiles

pytestmark = pytest.mark.slow
# Efron and Morris's (1975) hits in 45 times at bat.
HITS = np.array([18, 17, 16, 15, 14, 14, 13, 12, 11, 11, 10, 10, 10, 10, 10, 9, 8, 7])


def test_a_prior_twenty_sds_from_the_data_wins():
    def program(y):
        precision = sample("precision", dist.Gamma(0.001, 0.001))
        sample("y", dist.Normal(sample("mu", dist.Normal(0, 100)), precision**-0.5), obs=y)

    idata = jg.sample(0, jg.from_numpyro(program, 2000.0 + np.tile([-2, -1, 0, 1, 2], 4)))
    grid = np.linspace(-600, 2100, 270_001)
    log_density = -(grid**2) / 2e4 - 10.001 * np.log(40.002 + 20 * (grid - 2000) ** 2)
    assert_quantiles(idata["posterior"]["mu"], grid_quantiles(grid, log_density))


def test_a_narrow_mode_at_a_heavy_tailed_prior_is_found():
    def program():
        sample("y", dist.Cauchy(sample("mu", dist.StudentT(5, 1e4, 0.01)), 1), obs=np.array([0.0, 1.0]))

    quantiles = stats.t(5, 1e4, 0.01).ppf([0.025, 0.25, 0.5, 0.75, 0.975])
    assert_quantiles(jg.sample(0, jg.from_numpyro(program))["posterior"]["mu"], quantiles)


@pytest.mark.filterwarnings("ignore:Do not rely on the mean and sd of size")
def test_rounding_in_the_density_of_huge_beta_shapes_is_taken_for_no_mode():
    def program(hits):
        mean, size = sample("mean", dist.Uniform(0, 1)), sample("size", dist.Pareto(1, 1.5))
        sample("y", dist.Binomial(45, sample("p", dist.Beta(mean * size, (1 - mean) * size).expand([18]))), obs=hits)

    mean, log_size = np.linspace(0.1, 0.5, 201)[:, None], np.linspace(0, 12, 1201)
    a, b = mean * np.exp(log_size), (1 - mean) * np.exp(log_size)
    log_fit = sum(stats.betabinom.logpmf(y, 45, a, b) for y in HITS) - 1.5 * log_size
    size = jg.sample(0, jg.from_numpyro(program, HITS), chains=128)["posterior"]["size"]
    assert_quantiles(np.log(size), grid_quantiles(log_size, special.logsumexp(log_fit, 0)))


def test_a_pilot_chain_that_meets_nan_does_not_end_the_run():
    def program(hits):
        loc, scale = sample("loc", dist.Normal(-1, 1)), sample("scale", dist.HalfCauchy(1))
        with plate("player", 18):
            sample("y", dist.Binomial(45, logits=sample("logit", dist.Normal(loc, scale))), obs=hits)

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    loc, scale = np.linspace(-1.7, -0.4, 61)[:, None, None], np.linspace(0, 1, 201)[:, None]
    chances = special.expit(loc + scale * nodes)
    log_fit = sum(np.log(stats.binom.pmf(y, 45, chances) @ weights) for y in HITS) - (loc[..., 0] + 1) ** 2 / 2
    quantiles = grid_quantiles(scale[:, 0], special.logsumexp(log_fit, 0) - np.log1p(scale[:, 0] ** 2))
    assert_quantiles(jg.sample(0, jg.from_numpyro(program, HITS), chains=128)["posterior"]["scale"], quantiles)


def occupancy(y):
    phi, p = sample("phi", dist.Uniform(0, 1)), sample("p", dist.Uniform(0, 1))
    with plate("site", y.shape[1]):
        first = sample("z1", dist.Bernoulli(0.7))
        second = sample("z2", dist.Bernoulli(phi * first + 0.2 * (1 - first)))
        sample("y1", dist.Binomial(3, p * first), obs=y[0])
        sample("y2", dist.Binomial(3, p * second), obs=y[1])


def test_labels_that_start_where_the_data_rule_them_out_are_drawn_before_all_else():
    y = np.tile([[2, 1, 0, 0], [1, 0, 3, 0]], 25)
    posterior = jg.sample(0, jg.from_numpyro(occupancy, y), chains=64)["posterior"]

    phi, p = np.meshgrid(*[np.linspace(0.0025, 0.9975, 200)] * 2, indexing="ij")
    log_fit = 0
    for seen in y.T[:4]:
        ways = (
            stats.bernoulli.pmf(z1, 0.7)
            * stats.bernoulli.pmf(z2, phi if z1 else 0.2)
            * stats.binom.pmf(seen[0], 3, p * z1)
            * stats.binom.pmf(seen[1], 3, p * z2)
            for z1, z2 in np.ndindex(2, 2)
        )
        log_fit += 25 * np.log(sum(ways))
    assert_chain_mean(posterior["phi"], np.sum(special.softmax(log_fit) * phi))
