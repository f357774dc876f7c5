"""Every ready-made model through the checkers, densities, predictions and log likelihoods."""

from functools import cache

import numpy as np
import pytest

import jgibbs as jg
from tests.analysis.arviz_checks import run_checks
from tests.analysis.ready_made import CASES
from tests.monte_carlo import assert_chain_mean

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("name", CASES)]


@cache
def fitted(name):
    model = CASES[name].build()
    return model, jg.sample(0, model, chains=128, draws=400)


def test_the_list_is_complete_and_conditionals_agree_with_the_joint(name):
    assert set(CASES) == set(jg.models.__all__)
    assert "agrees" in set(jg.check(0, CASES[name].build())["verdict"])


def test_gewekes_test(name):
    case = CASES[name]
    assert jg.calibration.geweke(0, case.build(), case.prior, case.simulate).abs().max(axis=None) < 5


@pytest.mark.thorough
def test_simulation_based_calibration(name):
    case = CASES[name]
    assert jg.calibration.simulation_based(0, case.build(), case.prior, case.simulate).abs().max(axis=None) < 5


def test_densities_match_the_draws(name):
    model, idata = fitted(name)
    for variable, draws in idata["posterior"].data_vars.items():
        density = jg.density(model, idata, variable, max_draws=4000)
        grid, heights = density["value"].values, density.values.reshape(-1, density.sizes["value"])
        for x, height in zip(np.moveaxis(draws.values.reshape(128, 400, -1), -1, 0), heights, strict=True):
            cut = np.searchsorted(grid, np.median(x))
            below = np.trapezoid(height[: cut + 1], grid[: cut + 1]) if x.dtype.kind == "f" else height[: cut + 1].sum()
            # A share among 4,000 independent draws has an sd of 0.008, and averaging conditionals only lowers it.
            assert_chain_mean(x <= grid[cut], below, slack=0.008)


def test_predictions_and_log_likelihoods_describe_the_observations(name):
    model, idata = fitted(name)
    ((response, replicates),) = jg.predict(1, model, idata)["posterior_predictive"].data_vars.items()
    assert replicates.dims[2:] == idata["observed_data"][response].dims
    assert np.isfinite(replicates).all()
    if CASES[name].new_inputs:
        predictions = jg.predict(1, model, idata, **CASES[name].new_inputs)["predictions"][response]
        assert predictions.dims == ("chain", "draw", "prediction") and predictions.shape[2] == 2
        assert np.isfinite(predictions).all()
    if name in ("grouped_normal", "ordered_multinomial", "crossover"):
        return  # their terms are not the replicates' own densities, and have tests of their own
    observed, terms = model.observed[response], jg.log_likelihood(model, idata)["log_likelihood"][response].values
    if replicates.dtype.kind == "i":
        assert_chain_mean(np.exp(terms) - (replicates == observed), 0)
        return
    # The chance of landing near an exact observation, or inside a censored one, from replicates and from the terms.
    lower, upper = model.observed.get("lower", observed), model.observed.get("upper", observed)
    margin = np.where(lower == upper, 0.02, 0)
    hits = (replicates.values > lower) & (replicates.values < upper + margin)
    assert_chain_mean(np.exp(terms) * np.where(margin, margin, 1) - hits, 0, slack=0.01 * hits.mean((0, 1)))


def test_arviz_checks_the_response_and_the_rest_can_be_looked_up(name):
    model, idata = fitted(name)
    result = jg.predict(1, model, idata.isel(chain=slice(4), draw=slice(50), missing_dims="ignore"))
    assert list(result["observed_data"].data_vars) == list(result["posterior_predictive"].data_vars)
    if name not in ("prevalence", "grouped_normal", "ordered_multinomial"):  # these have no rows to leave out
        run_checks(result := jg.log_likelihood(model, result))
    for entry, values in model.observed.items():
        np.testing.assert_array_equal(result["observed_data"][entry], values)
    for entry in model.constants:
        np.testing.assert_array_equal(result["constant_data"][entry], model.observed[entry])
