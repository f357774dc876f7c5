import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs.models import grouped_normal
from tests.monte_carlo import assert_matches, obeys, rejection

inf = np.inf


def fit(model):
    return jg.sample(0, model, chains=256, draws=600)["posterior"]


@pytest.mark.slow
@pytest.mark.parametrize(("tables", "order"), [(1, None), (3, None), (3, "increasing"), (3, 1)])
def test_tables_of_one_dimension_against_importance_sampling(tables, order):
    counts, edges = np.array([[1, 3, 2, 1], [2, 2, 1, 0], [0, 1, 2, 2]])[:tables], np.array([-inf, -1, 0, 1.5, inf])
    priors = {"mu": dist.Normal(0, 1), "Sigma": dist.InverseWishart(4, [[4]])}
    posterior = fit(grouped_normal(counts if tables > 1 else counts[0], edges, order, priors=priors))

    generator = np.random.default_rng(0)
    mu, variance = (
        rejection(lambda n: generator.normal(size=(n, tables)), order, 300_000),
        2 / generator.gamma(2, size=300_000),
    )
    masses = np.diff(stats.norm.cdf(edges, mu[..., None], np.sqrt(variance)[:, None, None]))
    weights = np.prod(masses**counts, (1, 2))
    assert_matches(posterior["mu"].values.reshape(256, -1, tables), mu, weights)
    assert_matches(posterior["Sigma"][..., 0, 0], variance, weights)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Do not rely on the mean and sd of Sigma")  # heavy tails: quantiles are compared
@pytest.mark.parametrize(
    ("counts", "order"),
    [
        ([[[2, 0], [0, 0]], [[0, 1], [0, 2]]], None),  # one table of three dimensions
        ([[[1, 0], [0, 2]], [[2, 0], [1, 0]]], ["increasing", "decreasing"]),  # two tables of two
    ],
)
def test_more_dimensions_against_simulating_until_the_table_comes_up(counts, order):
    counts, size = np.array(counts), 2 if order else 3
    priors = {"mu": dist.Normal(0.3, 0.7), "Sigma": dist.InverseWishart(size + 3, 2 * np.eye(size) + 1)}
    posterior = fit(grouped_normal(counts, [[-inf, 0.2, inf]] * size, order, priors=priors))

    generator, count, tables = np.random.default_rng(0), 200_000, counts.reshape(-1, 2**size)
    Sigma = stats.invwishart(size + 3, 2 * np.eye(size) + 1).rvs(count, generator)
    mu = generator.normal(0.3, 0.7, (count, len(tables), size))
    if order:
        mu = np.stack([np.sort(mu[..., 0]), -np.sort(-mu[..., 1])], -1)  # right for this exchangeable prior
    weights, root = np.ones(count), np.linalg.cholesky(Sigma)
    for table, cell in zip(*np.nonzero(tables), strict=True):
        for _ in range(tables[table, cell]):
            # Each individual's share of hits is an unbiased estimate of its cell's probability.
            above = mu[:, table, :, None] + root @ generator.normal(size=(count, size, 20)) > 0.2
            weights *= np.mean(2 ** np.arange(size)[::-1] @ above == cell, -1)
    assert_matches(posterior["mu"], mu if order else mu[:, 0], weights)
    assert_matches(posterior["Sigma"], Sigma, weights)
    assert not order or obeys(posterior["mu"].values[..., 0], "increasing").all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edges": [0, 2, 1, 3]}, r"`edges\[0\]` must be in increasing order; got 1.0 at position 2"),
        ({"edges": [0, 1, 2]}, r"`counts` has shape \(3,\), but `edges` makes \(2,\) classes"),
        ({"counts": [1, -1, 2]}, "`counts` must be whole and at least 0"),
        ({"counts": [0, 0, 9], "edges": [0, 1, 2, inf]}, "wholly censored in an open class"),
        ({"counts": [1e9, 0, 0]}, "`counts` must total between 1 and 2,000,000"),
        ({"order": "increasing"}, "`order` is for several tables"),
        ({"counts": [[1, 2, 3]] * 2, "order": "unimodal"}, "Give the position of the peak"),
        ({"counts": [[1, 2, 3]] * 2, "order": 2}, "out of range"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        grouped_normal(**{"counts": [2, 5, 3], "edges": [0, 1, 2, 3]} | changes)
