import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jgibbs import dist
from jgibbs.dist._support import as_support, constrain, unconstrain
from tests.monte_carlo import assert_follows

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 40_000


def covariance_of(size):
    root = np.random.default_rng(size).normal(size=(size, size + 2))
    return root @ root.T


@pytest.mark.parametrize("size", [3, 6])  # unrolled, and in a loop
@pytest.mark.parametrize("form", ["covariance", "precision"])
def test_multivariate_normal(size, form):
    mean, covariance = np.arange(size, dtype=float), covariance_of(size)
    matrix = covariance if form == "covariance" else np.linalg.inv(covariance)
    ours = dist.MultivariateNormal(mean, **{form: matrix})
    draws = np.asarray(ours.sample(0, DRAWS))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert_follows(white, stats.norm.cdf)
    assert_follows((white**2).sum(0), stats.chi2(size).cdf)
    np.testing.assert_allclose(
        ours.log_density(draws[:5]), stats.multivariate_normal(mean, covariance).logpdf(draws[:5])
    )


def test_the_information_form_solves_for_the_mean():
    precision, mean = covariance_of(3), np.array([1.0, -2, 3])
    for build in (dist.MultivariateNormal.from_information, jax.jit(dist.MultivariateNormal.from_information)):
        np.testing.assert_allclose(build(precision @ mean, precision).mean, mean)


@pytest.mark.parametrize(("size", "df"), [(2, 1.5), (5, 9)])
def test_wishart_and_its_inverse(size, df):
    scale = covariance_of(size)
    wishart, inverse = dist.Wishart(df, scale), dist.InverseWishart(df, scale)
    draws, inverse_draws = np.asarray(wishart.sample(0, DRAWS)), np.asarray(inverse.sample(1, DRAWS))
    # Every quadratic form of either has a known distribution.
    for a in [*np.eye(size)[[0, -1]], np.linspace(-1, 2, size)]:
        assert_follows(a @ draws @ a / (a @ scale @ a), stats.chi2(df).cdf)
        assert_follows(a @ scale @ a / (a @ inverse_draws @ a), stats.chi2(df - size + 1).cdf)
    x = covariance_of(size) + np.eye(size)
    assert wishart.log_density(x) == pytest.approx(stats.wishart(df, scale).logpdf(x))
    assert inverse.log_density(x) == pytest.approx(stats.invwishart(df, scale).logpdf(x))
    assert inverse.log_density(-x) == -np.inf


def test_dirichlet():
    alpha = np.array([0.4, 2, 7])
    draws = np.asarray(dist.Dirichlet(alpha).sample(0, DRAWS))
    np.testing.assert_allclose(draws.sum(1), 1)
    for column, a in zip(draws.T, alpha, strict=True):
        assert_follows(column, stats.beta(a, alpha.sum() - a).cdf)
    x = [[0.2, 0.3, 0.5], [0.2, 0.3, 0.6]]
    np.testing.assert_allclose(dist.Dirichlet(alpha).log_density(x), [stats.dirichlet(alpha).logpdf(x[0]), -np.inf])


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]]])
def test_a_matrix_that_is_no_covariance_is_named(matrix):
    with pytest.raises(ValueError, match="`covariance` must be symmetric and positive definite"):
        dist.MultivariateNormal([0, 0], matrix)
    with pytest.raises(ValueError, match="`scale` must be symmetric and positive definite"):
        dist.InverseWishart(3, matrix)


def test_a_mean_of_the_wrong_length_is_named():
    with pytest.raises(ValueError, match="`mean` has 3 elements"):
        dist.MultivariateNormal([0, 0, 0], np.eye(2))


@pytest.mark.parametrize("support", ["real", "positive", (2, 5), (-np.inf, 1), "simplex", "positive_definite"])
def test_unconstraining_is_invertible_and_has_the_right_jacobian(support):
    support, z = as_support(support), np.random.default_rng(0).normal(size=6)

    def free_entries(z):
        x = constrain(support, z)[0]
        return x[np.tril_indices(3)] if support == "positive_definite" else x[:6]

    @jax.jit
    def check(z):
        x, log_jacobian = constrain(support, z)
        return unconstrain(support, x), log_jacobian.sum(), jnp.linalg.slogdet(jax.jacfwd(free_entries)(z))[1]

    back, claimed, by_autodiff = check(z)
    np.testing.assert_allclose(back, z)
    assert claimed == pytest.approx(by_autodiff)
