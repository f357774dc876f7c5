import numpy as np
import pytest
from scipy import stats

from experiments import check_device
from experiments.studies import coverage as coverage_study
from experiments.studies import priors as prior_study

pytestmark = pytest.mark.slow


def test_the_coverage_study():
    table = coverage_study.study(800)
    negative = stats.f.cdf(1 / (1 + 5 * table.index), 5, 24)
    assert (abs(table["ANOVA negative"] - negative) < 4.5 * np.sqrt(negative * (1 - negative) / 200)).all()
    assert table["converged"].all() and table.loc[1.0, "posterior covers"] > 0.95 - 4.5 * np.sqrt(0.05 / 200)


def test_the_prior_study_agrees_with_quadrature():
    p = np.linspace(0, 1, 200_001)[1:-1]
    for (mean, weight), row in prior_study.study().iterrows():
        if mean * weight >= 1:  # a smaller shape would need a finer grid near 0
            density = stats.beta.pdf(p, mean * weight, (1 - mean) * weight) * stats.binom.pmf(49, 1000, 0.03 + 0.96 * p)
            assert abs(row["mean"] - density @ p / density.sum()) < 4.5 * row["mcse"]


def test_the_device_check_can_pass_and_fail(monkeypatch, capsys):
    assert check_device.main(["heights", "bugs:screening"], 256)
    assert capsys.readouterr().out.count("| agrees |") == 4
    monkeypatch.setitem(check_device.cases.REFERENCE["heights"]["args"], "mean", 9.7)
    assert not check_device.main(["heights"], 256)
