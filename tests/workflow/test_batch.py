import arviz as az
import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs._workflow import batch
from tests.examples import pair
from tests.monte_carlo import LEVELS, assert_chain_mean, assert_quantiles

SAMPLES = np.random.default_rng(0).normal(size=(40, 9)) * np.geomspace(1e-3, 1e3, 40)[:, None] + np.arange(40)[:, None]


def test_each_case_gets_its_own_exact_posterior():
    idata = jg.sample_batch(0, jg.models.normal_sample, SAMPLES, chains=64, draws=100)
    mu = idata["posterior"]["mu"]
    assert mu.dims == ("chain", "draw", "case") and idata["verdicts"]["converged"].all()
    exact = stats.t(8, SAMPLES.mean(1), stats.sem(SAMPLES, 1))
    assert_quantiles(mu, exact.ppf(LEVELS[:, None]))
    standard = (mu.values - exact.mean()) / exact.std()
    assert_chain_mean(standard[..., 1:] * standard[..., :-1], 0)  # the cases share no noise


def test_slabs_change_nothing_and_compile_nothing_more(monkeypatch, compilations):
    whole = jg.sample_batch(0, jg.models.normal_sample, SAMPLES)["posterior"]["mu"]
    monkeypatch.setattr(batch, "_MOST_CHAINS_IN_SLAB", 7 * 8)
    jg.sample_batch(0, jg.models.normal_sample, SAMPLES[:7])
    compilations.clear()
    np.testing.assert_allclose(jg.sample_batch(0, jg.models.normal_sample, SAMPLES)["posterior"]["mu"], whole, 1e-9)
    assert not compilations


@pytest.mark.parametrize("summary_only", [False, True])
def test_bad_cases_are_flagged_and_spoil_no_other(summary_only, tmp_path):
    def build(rho):
        return pair(float(rho), log_density=None)

    cases = {"good": 0.5, "text": "a", "a/b": 1.5, "slow": 0.9999, "fine": 0.1}
    with pytest.warns(jg.SamplingWarning, match="3 of 5 cases failed .* text: ValueError"):
        idata = jg.sample_batch(0, build, cases, summary_only=summary_only)
    idata.to_netcdf(tmp_path / "batch.nc")
    idata = az.from_netcdf(tmp_path / "batch.nc")
    assert idata["verdicts"]["converged"].values.tolist() == [True, False, False, False, True]
    problems = idata["verdicts"]["problem"]
    assert "gibbs(x) gave NaN" in problems.sel(case="a/b").item() and "R-hat" in problems.sel(case="slow").item()
    healthy = jg.summary(jg.sample_batch(0, build, cases | {"text": 0, "a/b": 0, "slow": 0}))
    table = jg.summary(idata)
    for case in ("good", "fine"):
        assert list(table.loc[case].index) == ["x", "y"]
        np.testing.assert_allclose(table.loc[case].iloc[:, :-1], healthy.loc[case].iloc[:, :-1], 1e-9)


def test_a_case_with_no_start_is_flagged():
    with pytest.warns(jg.SamplingWarning, match="1: `init` gives no start"):
        idata = jg.sample_batch(0, pair, [0.5, np.nan])
    assert (
        np.isnan(idata["posterior"]["x"].sel(case=1)).all() and np.isfinite(idata["posterior"]["x"].sel(case=0)).all()
    )


@pytest.mark.slow
def test_cases_may_differ_in_their_labels_and_shapes():
    def build(labels):
        return jg.models.variance_components(SAMPLES[20], list(labels))

    idata = jg.sample_batch(0, build, ["aaabbbccc", "xxyyyyzzz"])
    assert idata["posterior"]["group_label"].values.tolist() == [list("abc"), list("xyz")]
    with pytest.raises(ValueError, match="differ in shape"):
        jg.sample_batch(0, build, ["aaabbbccc", "aabbccddd"])
    table = jg.summary(jg.sample_batch(0, build, ["aaabbbccc", "aabbccddd"], summary_only=True), "theta")
    assert list(table.loc[1].index) == [f"theta[{label}]" for label in "abcd"] and len(table) == 7


@pytest.mark.parametrize(
    ("build", "cases", "options", "message"),
    [
        (pair(), [0.5], {}, "`build` must be a function"),
        (pair, 3, {}, "`cases` must be a list"),
        (pair, [], {}, "`cases` must number at least"),
        (str, [0.5], {}, "must be a jgibbs.Model"),
        (pair, [0.5], {"keep": "z"}, "`keep` must name"),
        (pair, [0.5] * 1000, {"draws": 10**9}, "Use `summary_only=True`"),
    ],
)
def test_mistakes_are_named_before_anything_compiles(build, cases, options, message, compilations):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        jg.sample_batch(0, build, cases, **options)
    assert not compilations
