import numpy as np
import pytest
from scipy import special, stats

import jgibbs as jg
from jgibbs import dist
from jgibbs.models import prevalence
from tests.monte_carlo import LEVELS, assert_chain_mean, assert_quantiles, grid_quantiles


def fit(model):
    return jg.sample(0, model, chains=256, draws=1000)["posterior"]["prevalence"]


@pytest.mark.parametrize(("positives", "tested"), [(0, 0), (0, 50), (50, 50), (3e8, 1e9)])
def test_a_perfect_test_gives_a_beta(positives, tested):
    draws = fit(prevalence(positives, tested, 1, 1, priors={"prevalence": dist.Beta(0.5, 2)}))
    assert_quantiles(draws, stats.beta(0.5 + positives, 2 + tested - positives).ppf(LEVELS))


@pytest.mark.filterwarnings("ignore:The importance weights are degenerate")
def test_a_prior_with_its_mass_at_the_ends():
    assert_chain_mean(fit(prevalence(1, 1, 0.9, 0.9, priors={"prevalence": dist.Beta(0.01, 0.01)})), 0.892157)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((11, 10, 0.9, 0.9), "`positives` must be at most `tested`"),
        ((0.05, 10, 0.9, 0.9), "`positives` must be whole"),
        ((1, 10, 99, 0.9), "`sensitivity` must be a probability"),
        (([1, 2], 10, 0.9, 0.9), "`positives` must be a single number"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        prevalence(*arguments)


def test_error_rates_in_place_of_accuracies_get_a_warning():
    with pytest.warns(jg.SamplingWarning, match="no better than chance"):
        prevalence(49, 1000, 0.01, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("positives", "tested", "shape"), [(49, 1000, 0.001), (60, 1000, 0.05), (0, 0, 1), (5 * 10**8, 10**10, 1)]
)
def test_the_proposal_suits_wide_narrow_and_two_humped_posteriors(positives, tested, shape):
    model = jg.models.prevalence(positives, tested, 0.99, 0.97, priors={"prevalence": jg.dist.Beta(shape, 1)})
    log_odds = jg.sample(0, model, chains=256, draws=200, keep="_log_odds", max_rhat=1.1)["posterior"]["_log_odds"]
    grid = np.log(0.02 / 0.94) + 1e-6 * np.sinh(np.linspace(-26, 26, 400_001))
    prior = shape * special.log_expit(grid) + special.log_expit(-grid)
    log_density = prior + stats.binom.logpmf(positives, tested, 0.03 + 0.96 * special.expit(grid))
    assert_quantiles(log_odds, grid_quantiles(grid, log_density))
    assert jg.diagnostics.ess(log_odds) > log_odds.size / 4


def test_a_chain_that_starts_on_the_plateau_near_zero_leaves_at_once():
    model = prevalence(70, 1000, 0.99, 0.97)
    drawn = jg.sample(0, model, init={"prevalence": 1e-6}, chains=256, warmup=10, draws=200)["posterior"]["prevalence"]
    assert np.mean(drawn[:, 0].values < 0.005) < 0.05
