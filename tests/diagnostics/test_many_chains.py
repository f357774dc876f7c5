"""Split and nested R-hat, effective sample size, and stray chains."""

import arviz as az
import numpy as np
import pytest
import xarray as xr

from jgibbs import diagnostics
from tests.examples import autoregressive


def by_arviz(function, x, method):
    return float(function(xr.Dataset({"x": (("chain", "draw"), x)}), method=method)["x"])


@pytest.mark.parametrize(
    "x",
    [
        autoregressive(4, 501, 0.8),
        autoregressive(8, 300, -0.4),
        np.exp(autoregressive(50, 100, 0.5) * 2),
        np.round(autoregressive(4, 400, 0.6)),
        autoregressive(4, 200, 0.3) + np.arange(4)[:, None],
    ],
    ids=["sticky", "antithetic", "skewed", "tied", "apart"],
)
def test_agrees_with_arviz(x):
    assert diagnostics.ess(x) == pytest.approx(by_arviz(az.ess, x, "bulk"), rel=1e-6)
    assert diagnostics.mcse(x) == pytest.approx(by_arviz(az.mcse, x, "mean"), rel=1e-6)
    assert diagnostics.split_rhat(x) == pytest.approx(by_arviz(az.rhat, x, "split"), rel=1e-9)


def test_ess_of_an_autoregression_is_known():
    # Over seeds, this estimate has a relative sd of 1.2%.
    assert diagnostics.ess(autoregressive(100, 4000, 0.8)) == pytest.approx(400_000 * 0.2 / 1.8, rel=0.055)


def test_nested_rhat_passes_short_stationary_chains_that_split_rhat_fails():
    x = autoregressive(2000, 50, 0.9)
    assert diagnostics.split_rhat(x) == pytest.approx(1.37, abs=0.04)
    assert diagnostics.nested_rhat(x, 10) < 1.003


def test_nested_rhat_fails_chains_that_remember_their_shared_starts():
    x = autoregressive(2000, 50, 0.99, start=np.repeat(np.linspace(-3, 3, 10), 200))
    assert diagnostics.nested_rhat(x, 10) > 2
    with pytest.raises(ValueError, match="`superchains` must divide the 2000 chains"):
        diagnostics.nested_rhat(x, 7)


def test_nested_rhat_by_hand():
    # Superchain means 2 and 7; within each, the chains' means have variance 2 and the chains variance 2.
    assert diagnostics.nested_rhat([[0, 2], [2, 4], [5, 7], [7, 9]], 2) == pytest.approx(np.sqrt(1 + 12.5 / 4))


def test_one_stray_chain_in_2000_is_named_though_rhat_misses_it():
    x = autoregressive(2000, 200, 0.3)
    assert diagnostics.stray_chains(x) == []
    x[1234] += 10
    assert diagnostics.gelman_rubin(x).rhat < 1.05
    assert diagnostics.stray_chains(x) == [1234]
    x[7], x[99, 5] = 0.25, np.nan
    assert diagnostics.stray_chains(x) == [7, 99, 1234]


def test_heavy_tails_and_rare_events_are_not_strays():
    generator = np.random.default_rng(0)
    assert diagnostics.stray_chains(generator.standard_cauchy((2000, 200))) == []
    assert diagnostics.stray_chains(generator.random((2000, 200)) < 0.002) == []


def test_constant_or_missing_draws_have_no_effective_size():
    assert np.isnan(diagnostics.ess(np.full((4, 100), 0.1)))
    assert np.isnan(diagnostics.ess(np.where(np.eye(4, 100), np.nan, autoregressive(4, 100, 0))))
    assert diagnostics.ess(np.repeat(np.arange(4.0)[:, None], 100, 1)) < 8
