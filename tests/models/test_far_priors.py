import re
import warnings

import numpy as np
import pytest

import jgibbs as jg
from jgibbs import dist
from jgibbs._analysis.groups import find_scalar
from tests.models import far_priors
from tests.monte_carlo import assert_matches, assert_quantiles, grid_quantiles

SEEDS = range(6)


def trusted_draws(model, seed):
    """None if the run gave any sign of doubt."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", jg.SamplingWarning)
        idata = jg.sample(seed, model, chains=128)
    doubts = [warning for warning in seen if warning.category is jg.SamplingWarning]
    assert doubts or idata["posterior"].attrs["converged"]
    return None if doubts else idata


@pytest.mark.slow
@pytest.mark.parametrize("case", far_priors.CASES)
def test_no_trusted_answer_is_contradicted(case):
    trusted = 0
    for seed in SEEDS:
        model, log_density, names = case(far_priors.Conflict(seed))
        if (idata := trusted_draws(model, seed)) is None:
            continue
        trusted += 1
        z, weights = far_priors.weighted_draws(log_density, len(names))
        for column, name in enumerate(filter(None, names)):
            assert_matches(np.log(find_scalar(idata, name)), z[:, column], weights)
    assert trusted >= len(SEEDS) / 2, "a sampler that always warned would pass"


def test_a_prior_twenty_sds_from_the_data_wins():
    y = 2000 + np.tile([-2, -1, 0, 1, 2], 4)
    model = jg.models.censored_regression(y, y, priors={"beta": dist.Normal(0, 100)})
    grid = np.linspace(-600, 2100, 270_001)
    quantiles = grid_quantiles(grid, -(grid**2) / 2e4 - 10 * np.log(40 + 20 * (grid - 2000) ** 2))
    idata = jg.sample(0, model, chains=128)
    assert_quantiles(idata["posterior"]["beta"][..., 0], quantiles)
    assert idata["modes"]["beta"].item() == pytest.approx(105.6, abs=0.1)


@pytest.mark.slow
def test_a_tight_prior_on_a_variance_makes_two_modes_that_both_count():
    """The data's side has 0.07% of the mass, and gives the variance between groups over half its mean of 0.027."""
    y = np.add.outer(np.arange(-15, 16, 6), [-0.01, 0, 0.01]).ravel()
    model = jg.models.mixed_effects(y, {"g": np.arange(18) // 3}, priors={"sigma2_g": dist.InverseGamma(12, 0.12)})
    with pytest.warns(jg.SamplingWarning, match="stopped falling.* 2 separate modes.* 1023 near .*, 1 near"):
        posterior = jg.sample(0, model)["posterior"]
    assert re.search(r"about 99\.9%, 0\.0[678]\d*% of the mass", posterior.attrs["starts"])
    # One chain in 1,024 is the nearest that whole chains can come to that share.
    assert posterior["sigma2"].mean() == pytest.approx(125.9, abs=0.5)
    assert posterior["sigma2_g"].mean() == pytest.approx(0.027, abs=23.4 / 1024)


@pytest.mark.slow
def test_rare_visits_to_a_minor_mode_are_not_called_ok():
    group = np.arange(18) // 6
    y = np.random.default_rng(1).normal(np.array([9, 1, 5])[group], 0.5)
    with pytest.warns(jg.SamplingWarning, match=r"Do not rely on the mean and sd of theta\[1\]"):
        idata = jg.sample(1, jg.models.normal_means(y, group, order="increasing"))
    row = jg.summary(idata, "theta").loc["theta[1]"]
    assert row["rhat"] > 1.02 and row["status"] == "heavy tails" and "mean and sd are unreliable" in row["note"]
