import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs._analysis import predict as predict_module
from jgibbs._analysis.groups import with_group
from tests.analysis.ready_made import CASES, GROUP, TREATMENT, X, Y
from tests.monte_carlo import LEVELS, assert_follows, assert_mean, assert_quantiles


def fixed(student, **values):
    """A result whose 20,000 draws all have these values."""
    arrays = {name: xr.DataArray(x, dims=[f"{name}_{i}" for i in range(np.ndim(x))]) for name, x in values.items()}
    return with_group(student[1], "posterior", xr.Dataset(arrays).expand_dims(chain=range(20), draw=range(1000)))


def rows_of(idata, group="predictions", name="y"):
    return np.concatenate(idata[group][name].values)


def test_a_new_observation_follows_students_t(student):
    assert_quantiles(
        jg.predict(0, *student, n=1)["predictions"]["y"][..., 0], stats.t(5, 0, (7 / 6) ** 0.5).ppf(LEVELS)
    )


def test_arviz_loo_and_predictive_checks(tmp_path):
    y = np.append(np.random.default_rng(0).normal(size=30), np.nan)
    model = jg.models.normal_sample(y)
    idata = jg.predict(0, model, jg.log_likelihood(model, jg.sample(0, model, chains=8, draws=1000)))
    others = np.array([np.delete(y[:30], i) for i in range(30)])
    exact = stats.t.logpdf(y[:30], 28, others.mean(1), others.std(1, ddof=1) * (30 / 29) ** 0.5).sum()
    loo = az.loo(idata)
    # The estimate's Monte Carlo error is about sqrt(2 parameters / 8,000 draws).
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(exact, abs=0.1)
    az.plot_ppc(idata, num_pp_samples=20) if hasattr(az, "plot_ppc") else az.plot_ppc_dist(idata, num_samples=20)
    assert sum(len(axes.lines) for axes in plt.gcf().axes) > 20
    plt.close("all")
    idata.to_netcdf(tmp_path / "fit.nc")
    assert az.from_netcdf(tmp_path / "fit.nc")["log_likelihood"]["y"].shape == (8, 1000, 30)


def test_rows_of_one_new_subject_share_its_line(student):
    Sigma, model = np.array([[2, 0.3], [0.3, 0.5]]), CASES["growth_curves"].build()
    idata = fixed(student, mu=[1.0, 2], Sigma=Sigma, sigma2=0.25, theta=np.arange(6.0).reshape(3, 2))
    result = jg.predict(0, model, idata, x=[0, 2, 2, 2], subject=["p", "p", "q", "r"])
    assert result["predictions"]["x"].values.tolist() == [0, 2, 2, 2]
    residuals, design = rows_of(result) - [1, 5, 5, 5], np.array([[1, 0], [1, 2]])
    assert_mean(residuals[:, :2, None] * residuals[:, None, :2], design @ Sigma @ design.T + 0.25 * np.eye(2))
    assert_mean(residuals[:, 1] * residuals[:, 2], 0)
    assert_follows(rows_of(jg.predict(0, model, idata, x=3, subject=1)), stats.norm(2 + 3 * 3, 0.5).cdf)


def test_new_covariates_are_matched_by_name(student):
    model = jg.models.censored_regression(Y, Y, pd.DataFrame({"a": X, "b": GROUP}))
    idata = fixed(student, beta=[1.0, 10, 100], sigma2=1.0)
    assert_mean(rows_of(jg.predict(0, model, idata, X=pd.DataFrame({"b": [2], "a": [3]}))), 231)
    with pytest.raises(ValueError, match=r"`X` must have the columns \['a', 'b'\]"):
        jg.predict(0, model, idata, X=pd.DataFrame({"b": [2], "c": [3]}))


def test_counts_in_cells(student):
    p, model = np.array([0.1, 0.5, 0.3, 0.1]), CASES["ordered_multinomial"].build()
    idata = fixed(student, p=p)
    counts = rows_of(jg.predict(0, model, idata, total=50), name="counts")
    assert_mean(counts, 50 * p)
    assert_mean((counts - 50 * p) ** 2, 50 * p * (1 - p))
    terms = rows_of(jg.log_likelihood(model, idata), "log_likelihood", "individual")[0]
    np.testing.assert_allclose(terms, np.log(p).repeat([1, 4, 0, 3]))


def test_grouped_tables(student):
    model, idata = jg.models.grouped_normal([3, 5, 2], [-1, 0, 1, np.inf]), fixed(student, mu=[0.2], Sigma=[[4.0]])
    masses = np.diff(stats.norm(0.2, 2).cdf([-1, 0, 1, np.inf]))
    assert_mean(rows_of(jg.predict(0, model, idata), "posterior_predictive", "counts"), 10 * masses)
    terms = rows_of(jg.log_likelihood(model, idata), "log_likelihood", "individual")[0]
    np.testing.assert_allclose(terms, np.log(masses).repeat([3, 5, 2]))


def test_crossover_pairs(student):
    model, pair = CASES["crossover"].build(), np.array([[3, 2], [2, 3]])
    idata = fixed(student, mu=1.0, treatment_effect=2.0, period_effect=0.5, sigma2_within=1.0, sigma2_between=2.0)
    mean = 1 + 2 * (0.5 - TREATMENT) + 0.5 * (0.5 - np.arange(8) % 2)
    residuals = rows_of(jg.predict(0, model, idata), "posterior_predictive") - mean
    assert_mean(residuals[:, :, None] * residuals[:, None], np.kron(np.eye(4), pair))
    terms, alone = (
        rows_of(jg.log_likelihood(model, idata), "log_likelihood")[0],
        stats.norm(mean[:7], 3**0.5).logpdf(Y[:7]),
    )
    assert terms[0] == pytest.approx(stats.multivariate_normal(mean[:2], pair).logpdf(Y[:2]) - alone[1])
    assert len(terms) == 7 and terms[6] == pytest.approx(alone[6])


def test_your_own_model_predicts_from_its_data(student):
    def predictive(key, draw, data):
        return {"y": dist.Normal(draw["b"] * data["x"], 1).sample(key)}

    model = jg.Model(
        kernel=jg.gibbs(b=lambda state, data: dist.Normal(0, 1)),
        init={"b": 0.0},
        data={"x": [1, 2]},
        predictive=predictive,
    )
    assert_mean(rows_of(jg.predict(0, model, fixed(student, b=3.0), x=[5, 6, 7])), [15, 18, 21])
    with pytest.raises(ValueError, match="must be entries of the model's `data`"):
        jg.predict(0, model, student[1], z=1)
    with pytest.raises(ValueError, match="has no `log_likelihood`"):
        jg.log_likelihood(model, student[1])


@pytest.mark.parametrize(
    ("name", "inputs", "message"),
    [
        ("growth_curves", {"x": [1]}, r"predicts at the inputs \['subject', 'x'\]"),
        ("growth_curves", {"x": [1, 2], "subject": [0, 1, 2]}, "`x` has 2 values"),
        ("growth_curves", {"x": 1, "subject": "1"}, "`subject` must be among the fitted labels"),
        ("growth_curves", {"x": 1, "subject": 1}, "looked up 'Sigma'"),
        ("normal_means", {"group": 9}, "`group` must be among the fitted labels"),
    ],
)
def test_mistakes_are_named(student, name, inputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.predict(0, CASES[name].build(), student[1], **inputs)


def test_summaries_have_no_replicates_and_huge_requests_are_refused(student, monkeypatch):
    with pytest.raises(ValueError, match="was given summaries"):
        jg.predict(0, *student)
    monkeypatch.setattr(predict_module, "_MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="Pass fewer draws"):
        jg.predict(0, *student, n=5)
