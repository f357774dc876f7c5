"""`ordered_rates`, `ordered_multinomial`, `normal_means` and `shifted_exponential`."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs.models import normal_means, ordered_multinomial, ordered_rates, shifted_exponential
from jgibbs.models._parts.order import log_peak_weights
from tests.monte_carlo import (
    LEVELS,
    assert_chain_mean,
    assert_matches,
    assert_quantiles,
    assert_same_posterior,
    obeys,
    rejection,
)

slow = pytest.mark.slow


def fit(model, key=0, draws=500):
    return jg.sample(key, model, chains=256, draws=draws)["posterior"]


def peak_shares(x):
    """The share of rows that are unimodal with each peak."""
    return np.bincount(x[obeys(x, "unimodal")].argmax(1), minlength=x.shape[1]) / len(x)


def test_the_prior_mass_of_a_peak_for_two_unlike_normals():
    masses = np.exp(-log_peak_weights("x", "unimodal", 2, dist.Normal([0, 6], [1, 1.5])))
    np.testing.assert_allclose(masses, stats.norm.cdf(np.array([-6, 6]) / 3.25**0.5), rtol=1e-4)


@slow
def test_an_unknown_peak_under_an_uneven_dirichlet():
    alpha, counts, generator = np.array([3, 1, 0.5, 2, 1.5]), np.array([2, 2, 0, 2, 2]), np.random.default_rng(0)
    posterior = fit(
        ordered_multinomial(pd.Series(counts, list("edcba")), "unimodal", priors={"p": dist.Dirichlet(alpha)})
    )
    assert list(posterior["cell"].values) == list("edcba")
    prior_mass = peak_shares(generator.dirichlet(alpha, 3_000_000))
    p = generator.dirichlet(alpha + counts, 2_000_000)
    p = p[obeys(p, "unimodal")]
    weights = 1 / prior_mass[p.argmax(1)]
    assert_matches(posterior["p"], p, weights)
    want = np.bincount(p.argmax(1), weights) / weights.sum()
    error = np.sqrt(want * (1 - want) * np.sum(weights**2)) / weights.sum()
    assert_chain_mean(posterior["peak"].values[..., None] == np.arange(5), want, error)


@slow
@pytest.mark.parametrize("order", [None, "decreasing", "unimodal"])
def test_rates_with_a_gap_and_no_events(order):
    events, exposure = np.array([6, np.nan, 2.5, 0]), np.array([2, 1, 3, 1.5])
    theta = fit(ordered_rates(events, exposure, order, priors={"theta": dist.Gamma(0.5, 0.3)}))["theta"]
    free = stats.gamma(0.5 + np.nan_to_num(events), scale=1 / (0.3 + exposure * ~np.isnan(events)))
    generator = np.random.default_rng(0)
    assert_matches(theta, rejection(lambda n: free.rvs((n, 4), generator), order, 50_000))


@slow
def test_thirty_increasing_rates_against_integration_along_the_chain():
    if "JGIBBS_DATA" in os.environ:
        table = pd.read_csv(Path(os.environ["JGIBBS_DATA"]) / "mortality.csv")
        events, exposure = table["deaths"].to_numpy(), table["exposure"].to_numpy()
    else:
        print("No JGIBBS_DATA: the deaths are simulated.")
        exposure = np.linspace(2500, 600, 30)
        events = np.random.default_rng(0).poisson(exposure * np.geomspace(0.001, 0.02, 30))
    theta = fit(ordered_rates(events, exposure, "increasing", priors={"theta": dist.Gamma(1, 1)}))["theta"]

    grid = np.linspace(0, 0.08, 80_001)
    density = stats.gamma.pdf(grid, 1 + events[:, None], scale=1 / (1 + exposure[:, None]))
    below, above = np.ones_like(density), np.ones_like(density)
    for i in range(1, 30):
        below[i] = np.cumsum(joint := below[i - 1] * density[i - 1]) - joint / 2
        above[-1 - i] = np.cumsum((joint := above[-i] * density[-i])[::-1])[::-1] - joint / 2
    cdfs = np.cumsum(marginal := below * density * above, 1) - marginal / 2
    assert_quantiles(theta, np.array([np.interp(LEVELS, cdf / cdf[-1], grid) for cdf in cdfs]).T)


@slow
def test_normal_means_with_an_unknown_peak_against_importance_sampling():
    n, mean, sd = np.array([3, 1, 4, 0]), np.array([0.2, 1.5, 0.6, np.nan]), np.array([1.0, np.nan, 1.3, np.nan])
    priors = {"mu": dist.Normal(0, 1), "tau2": dist.InverseGamma(3, 2), "sigma2": dist.InverseGamma(3, [2, 2, 4, 2])}
    posterior = fit(normal_means(n=n, mean=mean, sd=sd, order="unimodal", priors=priors))

    generator, count = np.random.default_rng(0), 200_000
    mu, tau2 = generator.normal(size=count), 2 / generator.gamma(3, size=count)
    theta = mu[:, None] + np.sqrt(tau2)[:, None] * rejection(lambda k: generator.normal(size=(k, 4)), "unimodal", count)
    sigma2 = np.array([2, 2, 4, 2]) / generator.gamma(3, size=(count, 4))
    ss = np.nan_to_num((n - 1) * sd**2) + np.nan_to_num(n * (mean - theta) ** 2)
    weights = np.exp(-np.sum(n * np.log(sigma2) + ss / sigma2, 1) / 2)
    for name, reference in {"mu": mu, "tau2": tau2, "theta": theta, "sigma2": sigma2}.items():
        assert_matches(posterior[name], reference, weights)
    np.testing.assert_array_equal(posterior["peak"], posterior["theta"].argmax("group"))


@slow
@pytest.mark.parametrize("order", [None, "decreasing", "unimodal"])
def test_guarantee_times_against_importance_sampling(order):
    # Made-up lifetimes.
    y, group = np.array([2.9, 4.1, 3.3, 2.0, 3.8, np.nan, 3.1, 7.4]), np.array([0, 0, 0, 1, 1, 1, 2, 2])
    priors = {"theta": dist.Exponential(0.5), "sigma": dist.InverseGamma(3, 4)}
    posterior = fit(shifted_exponential(y, group, order, priors=priors))

    generator, count = np.random.default_rng(0), 300_000
    theta = rejection(lambda k: generator.exponential(2, (k, 3)), order, count)
    sigma = 4 / generator.gamma(3, size=(count, 3))
    weights = np.exp(np.nansum(stats.expon.logpdf(y, theta[:, group], sigma[:, group]), 1))
    assert_matches(posterior["theta"], theta, weights)
    assert_matches(posterior["sigma"], sigma, weights)


@slow
@pytest.mark.parametrize(
    ("build", "power"),
    [
        (
            lambda unit: normal_means(
                unit * np.array([1, 3, 2, 2.5, 0, 4, 7]), [0, 0, 0, 1, 1, 2, 2], order="increasing"
            ),
            1,
        ),
        (
            lambda unit: shifted_exponential(
                unit * np.array([1, 3, 2, 2.5, 4, 5, 7]), [0, 0, 0, 1, 1, 2, 2], "increasing"
            ),
            1,
        ),
        (lambda unit: ordered_rates([3, 0, 9], unit * np.array([1, 2, 3]), "increasing"), -1),
    ],
)
def test_the_defaults_follow_the_units(build, power):
    assert_same_posterior(fit(build(1e-7), 1)["theta"] / 1e-7**power, fit(build(1))["theta"])


def test_a_group_with_no_variation_gets_a_warning():
    for model in (normal_means, shifted_exponential):
        with pytest.warns(jg.SamplingWarning, match=r"The groups \['b'\] have no variation"):
            model([1, 2, 3], ["a", "a", "b"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ordered_rates([1, -2], 1, "increasing"), "`events` must be finite and at least 0"),
        (lambda: ordered_rates([1, 2], [1, 0], "increasing"), "`exposure` must be positive wherever there are events"),
        (lambda: ordered_rates([1, 2], 1, "up"), "`order` must be None"),
        (lambda: ordered_rates([0, 2], 1, None, priors={"theta": dist.Gamma(0, 0)}), "makes the posterior improper"),
        (lambda: ordered_multinomial([1, -2], 0), "`counts` must be whole and at least 0; got -2.0 at position 1"),
        (lambda: ordered_multinomial([1, 2], 2), "peak at 2, which is out of range: positions count from 0 to 1"),
        (lambda: ordered_multinomial([1, 2], -1), "out of range"),
        (lambda: ordered_multinomial([1, 2], True), "`order` must be None"),
        (lambda: normal_means([1, 2, 4, 7], [0, 0, 1, 1], priors={"tau2": dist.InverseGamma(0, 0)}), "improper"),
        (lambda: normal_means([1, 2, 4], [0, 0, 1], priors={"sigma2": dist.InverseGamma(0, 0)}), "improper"),
        (lambda: ordered_multinomial(pd.Series([1, 2, 2, 3]).value_counts(), "decreasing"), "its index is not sorted"),
        (lambda: ordered_rates(pd.Series([1, 2]), pd.Series([3, 4], [1, 0])), "the same index in different orders"),
        (
            lambda: ordered_rates([0, 0, 0], 1, "unimodal", priors={"theta": dist.Gamma(100, [4, 2, 1])}),
            "all but rules out",
        ),
        (lambda: shifted_exponential([1, -2], [0, 0]), "`y` must be positive"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
