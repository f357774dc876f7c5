import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs.models import censored_regression
from tests.monte_carlo import LEVELS, assert_matches, assert_quantiles, assert_same_posterior

inf = np.inf
# Exact, left-censored, right-censored, grouped and missing responses; the fourth is an outlier.
X = np.array([-1.5, -1, 0, 0.3, 1, -2, -0.5, 1.5, 2, 0.5, -0.2, np.nan])
LOWER = np.array([-1.2, -0.4, 0.3, 4.0, 1.1, -inf, -inf, 1.0, 2.5, 0, -1, np.nan])
UPPER = np.array([-1.2, -0.4, 0.3, 4.0, 1.1, -1.0, 0.0, inf, inf, 1, 0, np.nan])
TIED = [5] * 40 + [4, 6, 6, 7, 3, 4, 6, 4]


def fit(model, key=0):
    return jg.sample(key, model, chains=256, draws=500)["posterior"]


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 3])
def test_every_kind_of_censoring_at_once_against_importance_sampling(df):
    priors = {"beta": dist.Normal([0, 1], 0.7), "sigma2": dist.InverseGamma(2, 1.5)}
    posterior = fit(censored_regression(LOWER, UPPER, pd.DataFrame({"dose": X}), df=df, priors=priors))
    assert list(posterior["coefficient"].values) == ["intercept", "dose"]

    generator = np.random.default_rng(0)
    beta, sigma2 = generator.normal([0, 1], 0.7, (200_000, 2)), 1.5 / generator.gamma(2, size=200_000)
    mean, sd = beta[:, :1] + beta[:, 1:] * X[:11], np.sqrt(sigma2)[:, None]
    y = stats.t(df, mean, sd) if df else stats.norm(mean, sd)
    weights = np.where(np.arange(11) < 5, y.pdf(LOWER[:11]), y.cdf(UPPER[:11]) - y.cdf(LOWER[:11])).prod(1)
    assert_matches(posterior["beta"], beta, weights)
    assert_matches(posterior["sigma2"], sigma2, weights)


@pytest.mark.slow
def test_with_no_censoring_it_is_least_squares():
    generator = np.random.default_rng(0)
    x = 2000 + generator.normal(size=30)
    y = 1e6 + 2 * x + generator.normal(size=30)
    line = stats.linregress(x, y)
    assert_quantiles(
        fit(censored_regression(y, y, x))["beta"][..., 1], stats.t(28, line.slope, line.stderr).ppf(LEVELS)
    )


@pytest.mark.slow
def test_it_mixes_with_95_of_100_responses_censored():
    x, noise = np.random.default_rng(0).normal(size=(2, 100))
    limit = np.sort(y := 1 + x + noise)[5]
    idata = jg.sample(
        0, censored_regression(np.minimum(y, limit), np.where(y < limit, y, inf), x), chains=256, draws=500
    )
    assert jg.summary(idata)["ess"].min() > 256 * 500 / 15


@pytest.mark.slow
def test_the_defaults_follow_the_units():
    plain, moved = (
        fit(censored_regression(LOWER, UPPER, X)),
        fit(censored_regression(1e-6 * LOWER, 1e-6 * UPPER, 1e3 * X), 1),
    )
    assert_same_posterior(moved["beta"] * [1e6, 1e9], plain["beta"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lower": LOWER + 1}, "`lower` must be at most `upper`; got .* at position 0"),
        ({"upper": np.where(np.isinf(UPPER), np.nan, UPPER)}, "`upper` must be inf for an open end"),
        ({"X": np.column_stack([X, 2 * X, X**2])}, r"`X` has collinear columns, \['x1', 'x2'\]"),
        ({"X": np.column_stack([X, np.ones(12)])}, r"collinear columns, \['intercept', 'x2'\]"),
        ({"X": X + 1e9, "priors": {"beta": dist.Normal(0, 1e12)}}, "too nearly collinear for floats"),
        ({"lower": TIED, "upper": TIED, "X": None, "df": 4, "priors": {"sigma2": dist.InverseGamma(0, 0)}}, "improper"),
        ({"X": X[:5]}, "`X` must have one row for each of the 12"),
        ({"X": X[::-1]}, "`X` must be finite wherever there is a response"),
        ({"lower": np.ones(12), "upper": np.full(12, inf), "X": None}, "wholly censored"),
        ({"X": np.column_stack([X, np.isinf(UPPER)])}, r"bear on \['x2'\] are wholly censored"),
        (
            {"lower": [-inf, 1, -inf, 0], "upper": [0, inf, 1, inf], "X": None},
            "too few responses that are not censored",
        ),
        ({"lower": [0] * 4, "upper": [1] * 4, "X": None, "priors": {"sigma2": dist.InverseGamma(0, 0)}}, "improper"),
    ],
)
def test_mistakes_are_named_before_anything_compiles(changes, message, compilations):
    with pytest.raises(ValueError, match=message):
        censored_regression(**{"lower": LOWER, "upper": UPPER, "X": X} | changes)
    assert not compilations
