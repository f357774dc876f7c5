import numpy as np
import pytest
from scipy import special

import jgibbs as jg
from jgibbs import dist
from jgibbs.models import two_way_layout
from tests.monte_carlo import assert_matches, obeys, random_walk

# One cell is empty and two have replicates, one of them an outlier.
ROW, COLUMN = np.array([0, 0, 0, 0, 1, 1, 1, 1, 1]), np.array([0, 1, 1, 2, 0, 1, 1, 1, 2])
Y = np.array([0.3, 1.4, 1.0, 0.9, -0.5, 0.2, 0.6, 5.0, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("df", "orders"), [(None, (None, None)), (None, (1, "unimodal")), (3, ("decreasing", "unimodal"))]
)
def test_unbalanced_cells_against_a_random_walk(df, orders):
    priors = {"alpha": dist.Normal([1, 0], 1.5), "beta": dist.Normal(0, 1), "sigma2": dist.InverseGamma(2, 1)}
    posterior = jg.sample(0, two_way_layout(Y, ROW, COLUMN, *orders, df=df, priors=priors), chains=256, draws=500)[
        "posterior"
    ]

    def log_density(x):
        alpha, beta, sigma2 = x[:2], x[2:5], np.exp(x[5])
        squares = (Y[:8, None] - alpha[ROW[:8]] - beta[COLUMN[:8]]) ** 2 / sigma2
        fit = -np.sum((df + 1) * np.log1p(squares / df) if df else squares, 0) / 2 - 4 * x[5]
        prior = -((alpha[0] - 1) ** 2 + alpha[1] ** 2) / 4.5 - (beta**2).sum(0) / 2 - 2 * x[5] - 1 / sigma2
        peak = -np.log(special.comb(2, beta.argmax(0))) if orders[1] else 0
        return np.where(obeys(alpha.T, orders[0]) & obeys(beta.T, orders[1]), fit + prior + peak, -np.inf)

    x = random_walk(log_density, [0.5, 0.5, 0, 0.5, 0, 0], 0.3)
    for name, reference in {"alpha": x[:2].T, "beta": x[2:5].T, "sigma2": np.exp(x[5])}.items():
        assert_matches(posterior[name], reference)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"column_order": 3}, "`column_order` puts the peak at 3"),
        ({"row_order": "down"}, "`row_order` must be None"),
        ({"df": 0}, "`df` must be positive"),
        ({"priors": {"alpha": dist.Flat(), "beta": dist.Flat()}}, "only their sums are known"),
        ({"y": np.ones(9)}, "`y` is constant"),
        ({"y": 1.0 * ROW + COLUMN, "priors": {"sigma2": dist.InverseGamma(0, 0)}}, "no residual variation"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        two_way_layout(**{"y": Y, "row": ROW, "column": COLUMN} | changes)


def test_t_errors_that_could_fit_nearly_all_cells_exactly_get_a_proper_prior():
    row, column = np.divmod(np.arange(20), 5)
    with pytest.warns(jg.SamplingWarning, match="leans on the default prior"):
        model = two_way_layout(row + column + np.isin(np.arange(20), [3, 11]), row, column, df=3)
    assert model.data["sigma2_prior"].scale > 0
