import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs.models import variance_components
from tests.monte_carlo import assert_chain_mean, assert_quantiles, assert_same_posterior, grid_quantiles

# Unbalanced, with a group of one, a missing response, and a group whose only response is missing.
Y = np.array([3.1, 4.0, 2.2, 5.3, 3.9, 7.5, 1.0, 2.4, np.nan, 5.5, 6.9, 4.8, np.nan])
GROUP = np.array(list("aaaaabcccddde"))


def fit(model, key=0):
    return jg.sample(key, model, chains=256, draws=500)["posterior"]


@pytest.mark.slow
def test_unbalanced_groups_against_quadrature():
    priors = {"mu": dist.Normal(1, 2), "sigma2_between": dist.InverseGamma(1.5, 2), "sigma2_within": dist.Flat()}
    posterior = fit(variance_components(Y, GROUP, priors=priors))

    y, group = Y[~np.isnan(Y)], GROUP[~np.isnan(Y)]
    grid = np.exp(np.linspace(-4, 7, 300))
    between, within = grid[:, None], grid[None, :]
    covariance = 4 + between[..., None, None] * (group == group[:, None]) + within[..., None, None] * np.eye(len(y))
    solved = np.linalg.solve(covariance, y - 1)
    log_mass = -(solved @ (y - 1) + np.linalg.slogdet(covariance)[1]) / 2
    mass = np.exp(log_mass) * stats.invgamma.pdf(between, 1.5, scale=2) * between * within
    mass /= mass.sum()
    for name, axis in (("sigma2_between", 1), ("sigma2_within", 0)):
        assert_quantiles(np.log(posterior[name]), grid_quantiles(np.log(grid), np.log(mass.sum(axis))))
    theta = [np.sum(mass * (1 + ((4 + between[..., None] * (group == g)) * solved).sum(-1))) for g in "abcde"]
    assert_chain_mean(posterior["theta"], theta)
    total = posterior["sigma2_between"] + posterior["sigma2_within"]
    np.testing.assert_allclose(posterior["icc"], posterior["sigma2_between"] / total)


@pytest.mark.slow
def test_a_prior_far_from_the_data_is_met_by_a_huge_variance():
    group = np.repeat(np.arange(8), 5)
    y = 2000 + np.random.default_rng(0).normal(size=40) + np.linspace(-1, 1, 8)[group]
    priors = {"mu": dist.Normal(0, 100), "sigma2_between": dist.InverseGamma(1, 1)}
    posterior = fit(variance_components(y, group, priors=priors))
    # Beside such a variance, the groups' means are as good as exact and equal.
    grid = np.linspace(10, 22, 2000)
    log_mass = stats.norm.logpdf(y.mean(), 0, np.sqrt(1e4 + np.exp(grid) / 8)) - 4.5 * grid
    assert_quantiles(np.log(posterior["sigma2_between"]), grid_quantiles(grid, log_mass))


def test_the_table_is_not_relied_on_if_only_the_prior_on_mu_makes_the_posterior_proper():
    priors = {"mu": dist.Normal(0, 1e4), "sigma2_between": dist.Flat(), "sigma2_within": dist.Flat()}
    assert variance_components([0, 1, 3, -2, 5], [0, 0, 1, 2, 3], priors=priors).data["slicing_period"] == 1


@pytest.mark.slow
def test_the_defaults_follow_the_units():
    plain, moved = fit(variance_components(Y, GROUP)), fit(variance_components(1e4 + 1e-4 * Y, GROUP), 1)
    assert_same_posterior((moved["theta"] - 1e4) * 1e4, plain["theta"])
    assert_same_posterior(moved["sigma2_between"] * 1e8, plain["sigma2_between"])


@pytest.mark.parametrize(
    ("y", "group", "priors", "name"),
    [
        (Y, GROUP, {"sigma2_between": dist.InverseGamma(0, 0)}, "sigma2_between"),
        (Y[:8], GROUP[:8], {"sigma2_between": dist.Flat()}, "sigma2_between"),
        ([1, 1, 2, 2], [0, 0, 1, 1], {"sigma2_within": dist.InverseGamma(0, 0)}, "sigma2_within"),
        ([1, 1, 1, 1], [0, 0, 1, 1], None, "sigma2_within"),
    ],
)
def test_improper_posteriors_are_refused(y, group, priors, name):
    with pytest.raises(ValueError, match=rf"`priors\['{name}'\]` .* makes the posterior improper"):
        variance_components(y, group, priors=priors)


def test_a_single_group_gets_a_warning():
    with pytest.warns(jg.SamplingWarning, match="too few groups to say anything about `sigma2_between`"):
        variance_components([1, 2, 4], [0, 0, 0])


def test_groups_of_one_get_a_warning():
    with pytest.warns(jg.SamplingWarning, match="no residual variation"):
        variance_components([1, 2, 4], [0, 1, 2])


@pytest.mark.slow
def test_a_chain_that_starts_with_all_variance_within_groups_leaves_at_once():
    group = np.repeat(np.arange(6), 5)
    model = variance_components(np.random.default_rng(0).normal(size=30) + 2.0 * group, group)
    start = {"mu": 5.0, "sigma2_between": 0.03, "sigma2_within": 12.0}
    posterior = jg.sample(0, model, init=start, chains=256, warmup=10, draws=200)["posterior"]
    assert np.mean(posterior["variance_ratio"][:, 0].values < 0.5) < 0.05
