import numpy as np
import pytest
import xarray as xr

import jgibbs as jg
from tests.examples import autoregressive


def draws_of(**variables):
    return xr.Dataset({name: (("chain", "draw"), x) for name, x in variables.items()})


def test_one_row_for_each_scalar_under_its_label():
    x = np.random.default_rng(0).gamma(2, size=(4, 500, 2))
    table = jg.summary(xr.Dataset({"theta": (("chain", "draw", "site"), x)}, coords={"site": ["01", "a/b"]}))
    assert list(table.index) == ["theta[01]", "theta[a/b]"]
    flat = x.reshape(-1, 2)
    expected = [flat.mean(0), flat.std(0, ddof=1), *np.quantile(flat, [0.025, 0.5, 0.975], axis=0)]
    np.testing.assert_allclose(table[["mean", "sd", "2.5%", "50%", "97.5%"]].T, expected)
    np.testing.assert_allclose(table["rhat"], jg.diagnostics.gelman_rubin(x).rhat)
    np.testing.assert_allclose(table["ess"], jg.diagnostics.ess(x))
    np.testing.assert_allclose(table["mcse"], jg.diagnostics.mcse(x))


def test_the_status_tells_failures_apart():
    good, chain = autoregressive(20, 400, 0), np.arange(20.0)[:, None]
    cases = {
        "ok": good,
        "constant": 0 * good + 0.1,
        "stuck apart": 0 * good + chain,
        "not converged": good + np.linspace(0, 2, 400),
        "stray chains": good + 10 * (chain == 3),
        "not finite": np.where(good == good.max(), np.nan, good),
    }
    table = jg.summary(draws_of(**cases))
    assert list(table["status"]) == list(cases)
    assert table.loc[["constant", "not finite"], ["ess", "rhat"]].isna().all(axis=None)
    assert jg.summary(draws_of(x=good[:, :2]))["status"].item() == "too few draws"


def test_a_row_that_passes_beside_a_high_rhat_says_why():
    generator = np.random.default_rng(0)
    table = jg.summary(
        draws_of(rare=generator.random((1000, 200)) < 2e-5, heavy=generator.standard_cauchy((1000, 200)))
    )
    assert (table["rhat"] > 1.01).all() and table["status"].tolist() == ["ok", "heavy tails"]
    assert table["note"].str.startswith("mean and sd are unreliable").all()
    assert "note" not in jg.summary(draws_of(x=generator.normal(size=(100, 400))))


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="`idata` must be the result"):
        jg.summary(np.zeros((4, 100)))
    with pytest.raises(ValueError, match=r"`var_names` must name one or more of \['x'\]"):
        jg.summary(draws_of(x=np.zeros((4, 100))), "y")
