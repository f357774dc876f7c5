import subprocess
import sys

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jgibbs as jg
from jgibbs._core.plan import plan_of

MODEL = """model {
  for (i in 1:N) { y[i] ~ dnorm(b[g[i] + 2], 1); fitted[i] <- b[g[i] + 2] }
  b[1] <- 0
  for (k in 3:4) { b[k] ~ dnorm(0, 0.01) }
  lp <- b[3] - b[4]
}"""
Y = np.append(np.random.default_rng(0).normal(size=119), np.nan)
DATA = {"N": 120, "y": Y, "g": 1 + np.arange(120) % 2}
RUN = {"chains": 16, "draws": 200}


@pytest.fixture(scope="module")
def model():
    return jg.from_bugs(MODEL, DATA)


@pytest.fixture(scope="module")
def idata(model):
    return jg.sample(0, model, **RUN)


def test_the_summary_has_the_users_names_from_1_and_no_undefined_element(idata):
    table = jg.summary(idata)
    assert dict(table["status"]) == {"lp": "ok", "deviance": "ok", "b[1]": "constant", "b[3]": "ok", "b[4]": "ok"}
    assert idata["posterior"].attrs["converged"] and idata["posterior"]["b"].sel(b_dim_0=2).isnull().all()


def test_the_log_likelihood_the_deviance_and_dic_agree(model, idata):
    found = jg.log_likelihood(model, idata)
    expected = stats.norm.logpdf(Y[:-1], idata["posterior"]["b"].values[..., DATA["g"][:-1] + 1])
    np.testing.assert_allclose(found["log_likelihood"]["y"], expected)
    np.testing.assert_allclose(idata["posterior"]["deviance"], -2 * expected.sum(-1))
    # The deviance is its least value and a chi-squared of 2 degrees, whose variance has an error of 0.2 here.
    attrs = idata["posterior"].attrs
    assert attrs["pd"] == pytest.approx(2, abs=0.5)
    assert attrs["dic"] == pytest.approx(-2 * expected.sum(-1).mean() + attrs["pd"])
    loo = az.loo(found)
    assert (loo.p_loo if hasattr(loo, "p_loo") else loo.p) == pytest.approx(2, abs=1)


@pytest.mark.slow
def test_replicates_are_drawn_and_new_inputs_are_refused(model, idata):
    replicates = jg.predict(1, model, idata)["posterior_predictive"]["y"].values[..., :-1]
    residuals = replicates - idata["posterior"]["b"].values[..., DATA["g"][:-1] + 1]
    assert stats.kstest(residuals.ravel(), stats.norm.cdf).pvalue > 1e-5
    with pytest.raises(ValueError, match="NA as responses"):
        jg.predict(1, model, idata, g=[1])


@pytest.mark.slow
def test_any_variable_can_be_kept_and_be_given_a_start(model):
    found = jg.sample(0, model, keep=["y", "fitted"], init={"b": [0, np.nan, 1, 1]}, **RUN)["posterior"]
    assert (found["y"][..., :-1] == Y[:-1]).all() and found["y"][..., -1].std() > 0.9
    assert found["fitted"].shape == (16, 200, 120)


@pytest.mark.slow
def test_checkpoints_and_saved_results_keep_the_undefined_elements_out(model, idata, tmp_path):
    jg.sample(0, model, checkpoint=tmp_path / "run", **RUN)
    resumed = jg.sample(0, jg.from_bugs(MODEL, DATA), checkpoint=tmp_path / "run", **RUN)
    resumed.to_netcdf(str(tmp_path / "draws.nc"), engine="h5netcdf")
    stored = xr.load_dataset(tmp_path / "draws.nc", group="posterior", engine="h5netcdf")
    for found in (resumed, jg.load_checkpoint(tmp_path / "run"), stored):
        assert jg.summary(found).equals(jg.summary(idata))
    assert list(jg.summary(jg.sample(0, model, summary_only=True, **RUN)).index) == list(jg.summary(idata).index)


@pytest.mark.slow
def test_data_sets_of_one_shape_share_a_program_in_a_batch(x64):
    def build(shift):
        return jg.from_bugs(MODEL, DATA | {"y": Y + shift})

    assert plan_of(build(0)) == plan_of(build(5))
    found = jg.sample_batch(0, build, [0, 5], chains=4, draws=100)
    means = jg.summary(found).xs("b[3]", level="scalar")["mean"]
    assert found["verdicts"]["converged"].all() and means[1] - means[0] == pytest.approx(5, abs=0.05)


def test_ten_times_the_data_give_the_same_operations():
    text = """model { s ~ dunif(0, 1); x[1] ~ dnorm(0, 1); for (t in 2:N) { x[t] <- tanh(x[t - 1]) + s * y[t - 1] }
    for (t in 1:N) { y[t] ~ dnorm(x[t] + sum(w[1:t]), 1); w[t] ~ dnorm(0, 1)
    for (j in 1:n[t]) { k[t, j] ~ dbern(s) } } }"""
    programs = [
        jg.from_bugs(text, {"N": n, "y": np.arange(n), "n": 1 + np.arange(n) % 3, "k": np.ones((n, 3))})._whole
        for n in (20, 200)
    ]
    assert [step.name for step in programs[0].graph.steps] == [step.name for step in programs[1].graph.steps]


@pytest.mark.slow
def test_it_needs_no_numpyro():
    code = "import sys, jgibbs; jgibbs.from_bugs('model { x ~ dnorm(0, 1) }'); assert 'numpyro' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


ROWS = np.arange(150)
DOSE, COUNT = np.sin(ROWS), ROWS % 3


@pytest.mark.parametrize(
    ("law", "y", "expected"),
    [
        ("dnorm(a * x[i], 4)", COUNT, lambda a: stats.norm.logpdf(COUNT, a * DOSE, 0.5)),
        ("dbin(ilogit(a), 2)", COUNT, lambda a: stats.binom.logpmf(COUNT, 2, 1 / (1 + np.exp(-a)))),
        ("dpois(exp(a * x[i] + b))", COUNT, lambda a: stats.poisson.logpmf(COUNT, np.exp(a * DOSE))),
        (
            "dnorm(a, 1) T(-1,)",
            np.where(ROWS < 9, np.nan, COUNT),
            lambda a: stats.truncnorm.logpdf(COUNT[9:], -1 - a, np.inf, a),
        ),
    ],
    ids=["compressed", "merged", "padded", "truncated"],
)
@pytest.mark.parametrize("known", [False, True], ids=["", "with a constant term"])
def test_the_deviance_is_that_of_the_rows_as_given(law, y, expected, known, x64):
    text = f"for (i in 1:150) {{ y[i] ~ {law}; t[i] <- x[i] }}; w ~ dnorm({0 if known else 'a'}, 1)"
    text += "; a ~ dnorm(0, 1); b ~ dnorm(0, 1)"
    model = jg.from_bugs(f"model {{ {text} }}", {"x": DOSE, "y": y, "w": 2.0})
    deviance = -2 * (expected(0.3).sum() + stats.norm.logpdf(2, 0 if known else 0.3))
    state = {name: np.zeros(x.shape) for name, x in model._whole.shapes.items()} | {"a": np.array(0.3)}
    assert float(model.derived(state, model.data)["deviance"]) == pytest.approx(deviance, rel=1e-12)
