"""Probabilities and rates that are inverse links of a predictor."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import expit, ndtr
from numpyro import sample
from scipy import special, stats

import jgibbs as jg
from jgibbs._derive.families import links
from tests.monte_carlo import assert_quantiles, grid_quantiles

X = np.array([-200.0, -45, -9, -1, 0, 0.5, 5, 9, 45, 200])


def logit_tails(x):
    return special.log_expit(x), special.log_expit(-x)


def cloglog_tails(x):
    return np.log(-np.expm1(-np.exp(x))), -np.exp(x)


LINKS = [
    (expit, logit_tails),
    (lambda x: 1 / (1 + jnp.exp(-x)), logit_tails),
    (lambda x: 1 - jnp.exp(-jnp.exp(x)), cloglog_tails),
    (lambda x: -jnp.expm1(-jnp.exp(x)), cloglog_tails),
    pytest.param(
        ndtr,
        lambda x: (special.log_ndtr(x), special.log_ndtr(-x)),
        marks=pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="older JAX spells it out"),
    ),
]


def assert_density(likelihood, y, exact):
    """Of one observation at a time, and its gradient, however far the predictor is from 0."""

    def program():
        sample("y", likelihood(sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))), obs=y)

    model = jg.from_numpyro(program)
    with jax.enable_x64(True):
        heights, slopes = jax.vmap(jax.value_and_grad(lambda x: model.log_density({"x": x}, model.data)))(X)
    np.testing.assert_allclose(heights, exact(X), 1e-12, 1e-14)
    np.testing.assert_allclose(slopes, (exact(X + 1e-5) - exact(X - 1e-5)) / 2e-5, 2e-3, 1e-8)


@pytest.mark.parametrize(("inverse", "tails"), LINKS)
def test_an_unlikely_outcome_is_not_impossible(inverse, tails):
    assert_density(lambda x: dist.Bernoulli(inverse(x)), 0, lambda x: tails(x)[1])
    assert_density(lambda x: dist.Bernoulli(inverse(x)), 1, lambda x: tails(x)[0])
    assert_density(lambda x: dist.Binomial(5, inverse(x)), 2, lambda x: np.log(10) + np.array([2, 3]) @ tails(x))


@pytest.mark.parametrize(("is_wide", "tolerance"), [(True, 1e-14), (False, 1e-5)])
def test_a_normal_tail_has_a_height_and_a_slope_in_either_precision(is_wide, tolerance):
    z = np.linspace(-40, -1, 157)
    with jax.enable_x64(is_wide):
        heights, slopes = jax.vmap(jax.value_and_grad(links.log_normal_cdf))(jnp.asarray(z))
    np.testing.assert_allclose(heights, special.log_ndtr(z), tolerance)
    np.testing.assert_allclose(slopes, np.exp(stats.norm.logpdf(z) - special.log_ndtr(z)), 0.01)


def test_logits_and_log_rates():
    assert_density(lambda x: dist.Binomial(5, logits=x), 5, lambda x: 5 * special.log_expit(x))
    assert_density(lambda x: dist.Poisson(jnp.exp(x)), 3, lambda x: stats.poisson.logpmf(3, np.exp(x)))


def test_a_look_alike_is_no_link():
    assert_density(lambda x: dist.Bernoulli(0.9 / (1 + jnp.exp(-x))), 0, lambda x: np.log1p(-0.9 * special.expit(x)))


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_poisson_regression_on_incomes_starts_and_converges(precision):
    income = np.linspace(20_000, 90_000, 30)
    y = np.random.default_rng(0).poisson(np.exp(income / 40_000))

    def program():
        sample("y", dist.Poisson(jnp.exp(sample("a", flat) + sample("b", flat) * income)), obs=y)

    flat, b = dist.ImproperUniform(dist.constraints.real, (), ()), np.linspace(0, 6e-5, 2001)
    log_fit = b * (y @ income) - y.sum() * special.logsumexp(b[:, None] * income, 1)
    assert_quantiles(
        jg.sample(0, jg.from_numpyro(program), chains=64, precision=precision)["posterior"]["b"],
        grid_quantiles(b, log_fit),
    )


@pytest.mark.slow
def test_complete_separation_under_a_flat_prior_ends_early_and_says_why():
    def program():
        b = sample("b", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        sample("y", dist.Bernoulli(logits=b[0] + b[1] * X), obs=1 * (X > 1))

    with pytest.warns(jg.SamplingWarning, match="ended early.*towards infinity in b.*improper"):
        jg.sample(0, jg.from_numpyro(program), chains=64)


def test_jit_cannot_take_one_family_for_another_with_as_many_fields():
    trees = [jax.tree.structure(family(1.0, 2.0)) for family in (links.BernoulliByLogit, links.PoissonByLog)]
    assert trees[0] != trees[1]
