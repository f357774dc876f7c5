"""ArviZ's predictive checks, with no options, and the layout of the groups that they read."""

from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import polars as pl
import pytest
import xarray as xr
from scipy import stats

import jgibbs as jg
from jgibbs._workflow.results import as_arviz
from tests.analysis.arviz_checks import IS_OLD, loo_pit, run_checks
from tests.analysis.ready_made import CASES, GROUP, Y

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def with_both(model, idata):
    return jg.log_likelihood(model, jg.predict(0, model, idata))


def with_draws(model, **draws):
    """A result in format 1, whose one chain has these draws."""
    posterior = xr.Dataset({name: (("draw", name + "_axis")[: np.ndim(x)], x) for name, x in draws.items()})
    observed = xr.Dataset({name: (model.dims[name], x) for name, x in model.observed.items()})
    observed = observed.assign_coords({dim: range(size) for dim, size in observed.sizes.items()})
    return as_arviz({"posterior": posterior.expand_dims("chain"), "observed_data": observed}, {"key": [0, 0]})


def fit_rats(missing):
    rats = jg.datasets.rats().astype({"weight": float})
    rats.loc[missing, "weight"] = np.nan
    model = jg.models.growth_curves(rats["weight"], rats["day"], rats["rat"])
    return rats, model, jg.sample(0, replace(model, search_modes=False), chains=2, draws=30)


@pytest.mark.slow
def test_the_rats_have_their_covariates_in_both_places(tmp_path):
    rats, model, idata = fit_rats([])
    run_checks(with_both(model, idata))
    idata.to_netcdf(tmp_path / "fit.nc")
    for result in (idata, az.from_netcdf(tmp_path / "fit.nc")):
        assert list(result["observed_data"].data_vars) == ["y"]
        assert set(result["constant_data"].data_vars) == {"x", "subject"}
        for group in ("observed_data", "constant_data"):
            np.testing.assert_array_equal(result[group]["x"], rats["day"])
            np.testing.assert_array_equal(result[group]["subject"], rats["rat"])

    later = jg.predict(0, model, idata, subject=pl.Series(["new"] * 2), x=pl.Series([Decimal("1.5"), Decimal(9)]))
    later.to_netcdf(tmp_path / "later.nc")
    assert az.from_netcdf(tmp_path / "later.nc")["predictions"]["x"].values.tolist() == [1.5, 9]


def test_missing_responses_are_left_out_of_the_checks_and_nothing_else(tmp_path):
    rats, model, idata = fit_rats([0, 7])
    replicates, seen = jg.predict(0, model, idata)["posterior_predictive"]["y"].values, rats["weight"].notna().values
    with_both(model, idata).to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    # In the other order, and over again.
    for result in (loaded, jg.predict(0, model, jg.log_likelihood(model, idata)), jg.predict(0, model, loaded)):
        np.testing.assert_array_equal(result["observed_data"]["y"], rats["weight"])
        np.testing.assert_array_equal(result["observed_data"]["x"], rats["day"])
        np.testing.assert_array_equal(result["posterior_predictive"]["y"], replicates)
        np.testing.assert_array_equal(result["observed_data"]["y_checked"], rats["weight"][seen])
        np.testing.assert_array_equal(result["posterior_predictive"]["y_checked"], replicates[..., seen])
        np.testing.assert_array_equal(result["log_likelihood"]["y_checked"], result["log_likelihood"]["y"])
        assert loo_pit(result).shape == (148,)
    assert "y_checked" not in idata["observed_data"]


def test_censored_responses_are_imputed_so_that_a_true_model_passes(monkeypatch):
    monkeypatch.setattr("jgibbs.models._censored_regression._MOST_COEFFICIENTS_TO_JUMP", 0)  # tuning compiles
    rng = np.random.default_rng(0)
    y = rng.normal(size=200)
    lower, upper = np.minimum(y, 0), np.where(y > 0, np.inf, y)
    lower[:2], upper[:2] = (np.nan, 9), (np.nan, 10)  # one is missing, and no replicate reaches the other
    model = jg.models.censored_regression(lower, upper)
    result = with_both(model, with_draws(model, beta=rng.normal(0, 0.01, (400, 1)), sigma2=np.ones(400)))
    checked = result["observed_data"]["y_checked"].values
    assert np.all((lower[1:] <= checked) & (checked <= upper[1:]))
    assert stats.kstest(loo_pit(result), "uniform").pvalue > 0.01
    np.testing.assert_array_equal(result["observed_data"]["y"], np.where(lower == upper, lower, np.nan))
    np.testing.assert_array_equal(result["constant_data"]["lower"], lower)


def test_counts_are_whole_numbers_beside_their_replicates():
    model = CASES["ordered_rates"].build()
    result = jg.predict(0, model, with_draws(model, theta=np.ones((50, 4))))
    events = result["observed_data"]["events"]
    assert events.dtype.kind == "i" and events.values.tolist() == [1, 0, 4, 3]
    if not IS_OLD:
        az.plot_ppc_rootogram(result)
        plt.close("all")
    halves = jg.models.ordered_rates([1, 0.5, 4, 3], 2)
    result = jg.predict(0, halves, with_draws(halves, theta=np.ones((50, 4))))
    assert result["observed_data"]["events"][1] == 0.5


def test_a_factor_named_sample_does_not_split_the_observations():
    model = jg.models.mixed_effects(Y, {"sample": GROUP})
    draws = {"beta": np.ones((50, 1)), "sigma2": np.ones(50), "sigma2_sample": np.ones(50)}
    result = jg.predict(0, model, with_draws(model, **draws, effect_sample=np.zeros((50, 3))))
    if not IS_OLD:
        az.plot_ppc_dist(result, num_samples=5)
        assert len(plt.gca().lines) == 6
        plt.close("all")
    observed = jg.log_likelihood(model, result)["observed_data"]
    assert observed["sample"].dims == observed["y"].dims and observed["sample"].values.tolist() == GROUP.tolist()
    assert "sample" not in observed["y_checked"].coords


def test_a_result_from_the_first_release_can_be_checked():
    old = az.from_netcdf(Path(__file__).parents[1] / "workflow" / "result_format_1.nc")
    y, group = (old["observed_data"][name].values for name in ("y", "group"))
    result = with_both(jg.models.variance_components(y, group), old)
    for name in ("observed_data", "posterior_predictive", "log_likelihood"):
        assert {key: x.shape[-1] for key, x in result[name].data_vars.items()} == {"y_checked": 8}
    assert result["observed_data"]["group"].values.tolist() == result["constant_data"]["group"].values.tolist()
    assert jg.summary(result).equals(jg.summary(old))


def test_a_constant_that_is_not_observed_gets_a_warning():
    with pytest.raises(jg.SamplingWarning, match=r"`constants` names \['size'\]"):
        jg.sample(0, replace(jg.models.normal_sample([1, 2, 4]), constants="size"))
