from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jgibbs as jg
from jgibbs._workflow.results import FORMAT_VERSION

Y = [1.0, 2.5, 2.0, 4.0, np.nan, 5.5, 0.5, 1.0, -1.0]
LABELS = ["b", "b", "b", "01", "01", "01", "é/1", "é/1", "é/1"]
GROUPS = ["posterior", "sample_stats", "observed_data", "modes"]


@pytest.fixture(scope="module")
def idata():
    priors = {"sigma2_between": jg.dist.InverseGamma(3, 4), "sigma2_within": jg.dist.InverseGamma(2, 1)}
    return jg.sample(0, jg.models.variance_components(Y, LABELS, priors=priors), chains=8, draws=300)


def test_the_result_has_dimensions_labels_data_and_its_provenance(idata):
    assert isinstance(idata, az.InferenceData if az.__version__.startswith("0.") else xr.DataTree)
    assert idata["posterior"]["theta"].dims == ("chain", "draw", "group")
    assert list(idata["posterior"]["group"].values) == ["01", "b", "é/1"]
    np.testing.assert_array_equal(idata["observed_data"]["y"], Y)
    assert idata["modes"]["mode_weight"].values.tolist() == [1]
    attrs = idata["posterior"].attrs
    assert (attrs["model"], attrs["warmup"], attrs["sweeps"], attrs["thin"]) == ("variance_components", 500, 800, 1)
    assert attrs["starts"].startswith("importance resampling")
    assert attrs["inference_library_version"] == jg.__version__


def test_lp_is_the_joint_density_up_to_a_constant(idata):
    mu, between, within = (idata["posterior"][name].values for name in ("mu", "sigma2_between", "sigma2_within"))
    theta = idata["posterior"]["theta"]
    joint = (
        np.nansum(stats.norm.logpdf(Y, theta.sel(group=LABELS), np.sqrt(within)[..., None]), -1)
        + stats.norm.logpdf(theta, mu[..., None], np.sqrt(between)[..., None]).sum(-1)
        + stats.invgamma.logpdf(between, 3, scale=4)
        + stats.invgamma.logpdf(within, 2, scale=1)
    )
    assert np.ptp(idata["sample_stats"]["lp"].values - joint) < 1e-9


def test_arviz_summarises_and_plots_it(idata):
    theirs = az.summary(idata, round_to="none")
    np.testing.assert_allclose(theirs["mean"].astype(float), jg.summary(idata).loc[theirs.index, "mean"])
    az.plot_trace(idata, var_names=["mu", "icc"])
    assert sum(len(axes.lines) for axes in plt.gcf().axes) >= 16
    plt.close("all")


def test_it_survives_netcdf(idata, tmp_path):
    idata.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    for group in [*GROUPS, "constant_data"]:
        for name in idata[group].variables:
            np.testing.assert_array_equal(loaded[group][name], idata[group][name])
    assert jg.summary(loaded).equals(jg.summary(idata))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_results_saved_in_every_format_open_whole(version):
    loaded = az.from_netcdf(Path(__file__).with_name(f"result_format_{version}.nc"))
    assert loaded["posterior"].attrs["jgibbs_format_version"] == version
    assert all(loaded[group].data_vars for group in GROUPS)
    assert list(loaded["observed_data"]["group"].values) == LABELS
    if version > 1:
        assert list(loaded["observed_data"].data_vars) == ["y"]
        assert list(loaded["constant_data"]["group"].values) == LABELS
    table = jg.summary(loaded)
    assert "theta[é/1]" in table.index
    log_rhat = jg.diagnostics.gelman_rubin(loaded["posterior"]["sigma2_within"], transform="log").rhat
    assert table.loc["sigma2_within", "rhat"] == pytest.approx(log_rhat)
