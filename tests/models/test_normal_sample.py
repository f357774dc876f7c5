import jax
import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs.models import normal_sample
from tests.monte_carlo import LEVELS, assert_chain_mean, assert_quantiles, grid_quantiles


def fit(model):
    return jg.sample(0, model, chains=256, draws=300)["posterior"]


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e8, 1), (0, 1e-9), (0, 1e12)])
def test_the_default_is_students_t_at_any_offset_and_in_any_units(offset, unit):
    posterior = fit(normal_sample(offset + unit * np.array([1, 2, np.nan, 3])))
    assert not jax.config.jax_enable_x64
    assert_quantiles((posterior["mu"] - offset) / unit, stats.t(2, 2, 3**-0.5).ppf(LEVELS))
    assert_quantiles(posterior["sigma2"] / unit**2, stats.invgamma(1, scale=1).ppf(LEVELS))


def test_a_vague_prior_that_swamps_the_data_gets_a_warning():
    priors = {"mu": dist.Normal(0, 1e-9), "sigma2": dist.InverseGamma(0.001, 0.001)}
    with pytest.warns(jg.SamplingWarning, match="swamps the data"):
        model = normal_sample(n=10, mean=0, sd=(1e-8 / 9) ** 0.5, priors=priors)
    assert_chain_mean(1 / fit(model)["sigma2"], 5001)


@pytest.mark.parametrize(("y", "priors"), [([0.1] * 3, None), ([5.0], None), ([1, 2, 3], {"sigma2": dist.Flat()})])
def test_improper_posteriors_are_refused(y, priors):
    with pytest.raises(ValueError, match=r"`priors\['sigma2'\]` .* makes the posterior improper"):
        normal_sample(y, priors=priors)


def test_one_observation_is_enough_under_a_proper_prior():
    posterior = fit(normal_sample([5.0], priors={"sigma2": dist.InverseGamma(3, 3)}))
    assert_quantiles(posterior["mu"], stats.t(6, 5).ppf(LEVELS))


@pytest.mark.slow
def test_a_prior_far_from_the_data_is_met_by_a_huge_variance():
    model = normal_sample(n=8, mean=2000, sd=1, priors={"mu": dist.Normal(0, 100)})
    grid = np.linspace(-5, 22, 5000)
    log_mass = stats.norm.logpdf(2000, 0, np.sqrt(1e4 + np.exp(grid) / 8)) - 3.5 * (grid + np.exp(-grid))
    assert_quantiles(np.log(jg.sample(0, model)["posterior"]["sigma2"]), grid_quantiles(grid, log_mass))
