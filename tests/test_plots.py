import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import jgibbs as jg
from jgibbs import plots
from tests.examples import autoregressive, pair

NAME = r"x[$\oops$]"  # would fail to draw, were it taken for mathematics


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def x():
    return autoregressive(2000, 40, 0.8, start=np.linspace(-6, 6, 2000))


@pytest.fixture(scope="module")
def draws(x):
    return xr.Dataset({"x": (("chain", "draw", "site"), x[..., None])}, {"site": [r"$\oops$"], "draw": range(40)})


@pytest.mark.parametrize("plot", ["overlay", "qq", "fan", "running_mean", "rhat", "conservative_interval"])
def test_each_draws_a_few_lines_on_the_given_axes(draws, plot):
    ax = plt.subplots()[1]
    assert getattr(plots, plot)(draws, NAME, ax=ax) is ax
    assert 1 <= len(ax.lines) + len(ax.collections) <= 5
    assert NAME in ax.get_xlabel() + ax.get_ylabel()


def test_the_lines_show_the_draws(draws, x):
    np.testing.assert_allclose(plots.fan(draws, NAME).lines[0].get_ydata(), np.median(x, 0))
    assert plots.running_mean(draws, NAME).lines[-1].get_ydata()[-1] == pytest.approx(x.mean())
    assert plots.rhat(draws, NAME).lines[1].get_ydata()[-1] == pytest.approx(
        jg.diagnostics.gelman_rubin(x[:, 20:]).rhat
    )
    late, first = plots.qq(draws, NAME, [1, 40]).lines[1].get_data()
    assert (np.ptp(first), np.ptp(late)) == pytest.approx((12 * 0.99, np.ptp(np.quantile(x[:, -1], [0.005, 0.995]))))
    first, last = (line.get_ydata().max() for line in plots.overlay(draws, NAME, [1, 40]).lines)
    assert (first, last) == pytest.approx((1 / 12, 0.4), rel=0.15)


def test_sweeps_count_warmup_and_thinning_and_survive_a_selection():
    idata = jg.sample(0, pair(), chains=100, warmup=7, thin=3, draws=100)
    sweeps = plots.fan(idata.isel(draw=slice(2, 5), missing_dims="ignore"), "x").lines[0].get_xdata()
    assert sweeps.tolist() == [16, 19, 22]
    with pytest.raises(ValueError, match="`sweeps` must be among those stored, 10 to 307"):
        plots.overlay(idata, "x", [1])


def test_a_stray_chain_is_named_in_the_log_density():
    lp = autoregressive(2000, 100, 0) - 30 * (np.arange(2000) == 1234)[:, None]
    idata = xr.DataTree.from_dict({"sample_stats": xr.Dataset({"lp": (("chain", "draw"), lp)})})
    assert [text.get_text() for text in plots.log_density(idata).texts] == ["1234"]


def test_weights():
    assert sum(bar.get_height() for bar in plots.weights(jg.starts.draw(0, pair(), 10)).patches) == 2000
    with pytest.raises(ValueError, match="in which candidates were resampled"):
        plots.weights(jg.starts.dispersed(0, pair(), 10))


def test_bands_run_along_the_named_input(x):
    predictions = xr.Dataset(
        {"y": (("chain", "draw", "prediction"), x[..., None] + [30, 10, 20])}, {"day": ("prediction", [3, 1, 2])}
    )
    line = plots.bands(xr.DataTree.from_dict({"predictions": predictions}), "day").lines[0]
    np.testing.assert_allclose(line.get_xydata(), np.array([[1, 10], [2, 20], [3, 30]]) + np.array([0, np.median(x)]))


def test_a_density_is_labelled_by_element(draws):
    ax = plots.density(jg.density(None, draws, "x"), label="all")
    assert ax.get_legend().get_texts()[0].get_text() == r"all $\oops$"
