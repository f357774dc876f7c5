import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from tests.examples import autoregressive
from tests.monte_carlo import assert_mean

MU = stats.t(5, 0, 6**-0.5)


def test_a_derived_quantity_has_its_own_diagnostics(student):
    idata = jg.with_derived(
        student[1], z=lambda d: d["mu"] / np.sqrt(d["sigma2"] / 6), drift=lambda d: d["z"] + d["draw"] / 30
    )
    table = jg.summary(idata)
    assert table.loc["z", "sd"] == pytest.approx(1, abs=4.5 / np.sqrt(2 * 100_000))
    assert table.loc[["z", "drift"], "status"].tolist() == ["ok", "not converged"]
    assert "z" not in student[1]["posterior"] and idata["observed_data"]["n"] == 6


def test_the_probability_of_an_event(student):
    row = jg.probability(student[1], lambda d: d["mu"] > 0.5).iloc[0]
    assert row["probability"] == pytest.approx(MU.sf(0.5), abs=4.5 * row["mcse"]) and row["mcse"] < 0.002
    with pytest.warns(jg.SamplingWarning, match="the same in all 100000 draws"):
        jg.probability(student[1], lambda d: d["mu"] > 1e6)


@pytest.mark.parametrize(("bound", "levels"), [("both", [0.05, 0.95]), ("upper", [0, 0.9]), ("lower", [0.1, 1])])
def test_intervals(student, bound, levels):
    ends = jg.interval(student[1], "mu", 0.9, bound=bound).loc["mu"]
    assert MU.cdf(ends) == pytest.approx(levels, abs=4.5 * np.sqrt(0.09 / 50_000))


@pytest.mark.parametrize("chains", [10, 2000])
def test_a_functionals_interval_covers_the_truth_at_its_level(chains):
    results = [
        jg.diagnostics.functional(
            lambda x: np.quantile(x, 0.75), autoregressive(chains, 10_000 // chains, 0.5, seed), level=0.9
        )
        for seed in range(300)
    ]
    assert_mean([lower < stats.norm.ppf(0.75) < upper for _, lower, upper in results], 0.9)


def test_coverage_tells_overdispersed_starts_from_bunched_ones():
    late = autoregressive(200, 50, 0)
    wide, bunched = (autoregressive(200, 4, 0.99, start=np.linspace(-reach, reach, 200)) for reach in (4, 0.1))
    assert jg.diagnostics.coverage(wide, late) > 0.99 and jg.diagnostics.coverage(bunched, late) < 0.5


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda idata: jg.with_derived(idata, mu=lambda d: d["mu"]), "already has `mu`"),
        (lambda idata: jg.with_derived(idata, m=lambda d: d["mu"].mean()), "keeps its chain and draw"),
        (lambda idata: jg.probability(idata, lambda d: d["mu"]), "must give True or False"),
        (lambda idata: jg.probability(idata, lambda d: d["nu"] > 0), "the variables are"),
        (lambda idata: jg.interval(idata, "mu", 95), "`level` must be between"),
        (lambda idata: jg.interval(idata, "mu", bound="left"), "`bound` must be"),
    ],
)
def test_mistakes_are_named(student, ask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ask(student[1])
