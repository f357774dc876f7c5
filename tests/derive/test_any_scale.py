"""Conjugate conditionals against their closed forms, in units from 1e-9 to 1e9, wherever the chain stands."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers, sample
from scipy import stats

import jgibbs as jg
from jgibbs.dist._support import constrain, unconstrain
from tests.monte_carlo import assert_chain_mean

pytestmark = pytest.mark.usefixtures("x64")
# Each element of a site has units of its own, so one program covers the whole range.
GENERATOR = np.random.default_rng(0)
UNITS = 10 ** np.concatenate([[-9, 9], GENERATOR.uniform(-9, 9, 22)])
NOISE = GENERATOR.normal(size=(20, 24))
Y, TIMES = UNITS * NOISE, UNITS * abs(NOISE)
COUNTS, SQUARES = GENERATOR.poisson(3, (20, 24)), (Y**2).sum(0)
TINY = 10 ** GENERATOR.uniform(-20, 9, 24)
STANDINGS = (1e-30, 1.0, 1e30)


def conditional(program, name, states):
    model = jg.from_numpyro(program)
    block = next(block for block in model.kernel.blocks if name in block.names)
    compiled = jax.jit(block.conditional)
    return [compiled(state, model.data) for state in states]


# The prior, the observations' distribution, the observations, and the shape and rate of the site's power.
GAMMAS = {
    "variance": (
        dist.InverseGamma(2, UNITS**2),
        lambda x: dist.Normal(0, jnp.sqrt(x)),
        Y,
        (12, UNITS**2 + SQUARES / 2),
    ),
    "precision": (
        dist.Gamma(1e-3, UNITS**2),
        lambda x: dist.Normal(1e3 * UNITS, 3 * x**-0.5),
        1e3 * UNITS + Y,
        (10.001, UNITS**2 + SQUARES / 18),
    ),
    "sd": (dist.Uniform(0, 100 * UNITS), lambda x: dist.Normal(0, x), Y, (9.5, SQUARES / 2)),
    "half-normal": (
        dist.HalfNormal(UNITS),
        lambda x: dist.Normal(0, 1 / x),
        NOISE / UNITS,
        (10.5, (1 + (NOISE**2).sum(0)) / UNITS**2 / 2),
    ),
    "Poisson": (
        dist.Exponential(UNITS),
        lambda x: dist.Poisson(x * TIMES * (COUNTS > 0)),
        COUNTS,
        (1 + COUNTS.sum(0), UNITS + (TIMES * (COUNTS > 0)).sum(0)),
    ),
    "exponential mean": (
        dist.InverseGamma(3, UNITS),
        lambda x: dist.Exponential(1 / x),
        TIMES,
        (23, UNITS + TIMES.sum(0)),
    ),
    "gamma rate": (dist.Gamma(1e9, UNITS), lambda x: dist.Gamma(2.5, x), TIMES, (1e9 + 50, UNITS + TIMES.sum(0))),
    "inverse gamma scale": (
        dist.Gamma(2, 1 / UNITS),
        lambda x: dist.InverseGamma(3, x),
        TIMES,
        (62, 1 / UNITS + (1 / TIMES).sum(0)),
    ),
    "no data": (dist.InverseGamma(TINY, UNITS), lambda x: dist.Normal(0, x**0.5).mask(False), Y, (TINY, UNITS)),
}


@pytest.mark.parametrize("name", GAMMAS)
def test_gammas(name):
    prior, child, y, expected = GAMMAS[name]
    states = [{"x": np.full(24, x)} for x in STANDINGS]
    for found in conditional(lambda: sample("y", child(sample("x", prior)), obs=y), "x", states):
        while hasattr(found, "base"):
            found = found.base
        for parameter, value in zip(jax.tree.leaves(found), expected, strict=True):
            assert_allclose(parameter, value, rtol=1e-11)


def test_betas():
    trials = np.round(UNITS)
    successes = np.floor(trials * np.linspace(0, 1, 24))

    def program():
        p = sample("p", dist.Beta(TINY, TINY[::-1]))
        sample("y", dist.Binomial(trials, p), obs=successes)
        with handlers.scale(scale=0.5):
            sample("hit", dist.Bernoulli(p[0]), obs=np.array([1, 1, 0]))

    first = np.arange(24) == 0
    for found in conditional(program, "p", [{"p": np.full(24, p)} for p in (1e-30, 0.5, 1.0)]):
        assert_allclose(found.a, TINY + (successes + first), rtol=1e-13)
        assert_allclose(found.b, TINY[::-1] + (trials - successes + first / 2), rtol=1e-13)


def test_dirichlets():
    counts, labels = np.round(UNITS), np.array([1, 1, 5])

    def program():
        p = sample("p", dist.Dirichlet(np.stack([TINY, TINY])))
        sample("y", dist.Multinomial(int(counts.sum()), p[0]), obs=counts)
        sample("z", dist.Categorical(p[np.array([1, 1, 0])]), obs=labels)

    added = np.stack([counts + (np.arange(24) == 5), 2 * (np.arange(24) == 1)])
    for found in conditional(program, "p", [{"p": np.eye(24)[:2]}, {"p": np.full((2, 24), 1 / 24)}]):
        assert_allclose(found.alpha, TINY + added, rtol=1e-13)


@pytest.mark.parametrize(("size", "form"), [(2, "precision"), (20, "covariance"), (20, "precision")])
def test_wisharts(size, form):
    units, rows = UNITS[:size], np.random.default_rng(size).normal(size=(30, size))
    prior, products = np.eye(size) + 0.5, np.outer(units, units)

    def program():
        if form == "covariance":
            matrix = sample("S", dist.InverseWishart(size + 2, prior * products))
        else:
            matrix = sample("S", dist.Wishart(size + 2, np.linalg.inv(prior) / products))
        sample("y", dist.MultivariateNormal(5 * units, **{f"{form}_matrix": matrix}), obs=units * (5 + rows))

    states = [{"S": x * np.eye(size)} for x in STANDINGS] + [{"S": np.ones((size, size))}]
    for found in conditional(program, "S", states):
        standardised = found.scale / products if form == "covariance" else np.linalg.inv(found.scale * products)
        assert_allclose(found.df, size + 32, rtol=1e-13)
        assert_allclose(standardised, prior + rows.T @ rows, atol=1e-10)


def test_normals_and_their_sd_with_them_integrated_out():
    def program():
        tau = sample("tau", dist.HalfCauchy(1))
        sample("y", dist.Normal(sample("x", dist.Normal(3 * UNITS, tau * UNITS)), UNITS), obs=1e3 * UNITS + Y)

    states = [{"x": np.full(24, x), "tau": 0.5} for x in STANDINGS]
    for found in conditional(program, "x", states):
        assert_allclose(found.mean / UNITS, (12 + 2e4 + NOISE.sum(0)) / 24, rtol=1e-13)
        assert_allclose(found.sd / UNITS, 24**-0.5, rtol=1e-13)
    model = jg.from_numpyro(program)
    collapsed, redraw = model.kernel.blocks
    for state in states:
        found = redraw.conditional(state, model.data)
        assert_allclose(found.mean / UNITS, (12 + 2e4 + NOISE.sum(0)) / 24, rtol=1e-13)
        heights = [collapsed.log_density(state | {"tau": tau}, model.data) for tau in (0.5, 900.0)]
        expected = [stats.norm.logpdf(997 + NOISE.mean(0), 0, np.hypot(tau, 20**-0.5)).sum() for tau in (0.5, 900)]
        assert_allclose(np.diff(heights), np.diff(expected + stats.cauchy.logpdf([0.5, 900])), rtol=1e-12)


def test_a_regression_whose_columns_have_units_of_their_own():
    units, design, y = UNITS[:20], NOISE.T, np.linspace(-1, 1, 24)

    def program():
        sample("y", dist.Normal((design / units) @ sample("b", dist.Normal(0, units)), 1), obs=y)

    precision = np.eye(20) + design.T @ design
    for found in conditional(program, "b", [{"b": np.full(20, x)} for x in STANDINGS]):
        assert_allclose(found.mean[0] / units, np.linalg.solve(precision, design.T @ y), atol=1e-12)
        assert_allclose(found.precision[0] * np.outer(units, units), precision, atol=1e-12)


def test_a_large_matrix_on_its_unconstrained_scale_and_as_a_covariance():
    z, rows = np.random.default_rng(0).normal(size=21) / 2, NOISE[:, :6]
    matrix, log_jacobian = jax.jit(constrain, static_argnums=0)("positive_definite", z)
    slopes = jax.jit(jax.jacfwd(lambda z: constrain("positive_definite", z)[0][np.tril_indices(6)]))(z)
    assert_allclose(log_jacobian, np.linalg.slogdet(slopes)[1])
    assert_allclose(jax.jit(unconstrain, static_argnums=0)("positive_definite", matrix), z)
    found = jg.dist.MultivariateNormal(np.ones(6), matrix).log_density(rows)
    assert_allclose(found, stats.multivariate_normal.logpdf(rows, np.ones(6), matrix))


@pytest.mark.slow
def test_a_covariance_of_size_six_and_a_variance_of_1e18_fit():
    rows, y = np.random.default_rng(0).normal(size=(40, 6)), 1e9 * (1 + NOISE[:, 0] / 10)

    def program():
        sample("rows", dist.MultivariateNormal(0.0, sample("S", dist.InverseWishart(8, np.eye(6)))), obs=rows)
        sample("y", dist.Normal(0, jnp.sqrt(sample("v", dist.InverseGamma(2, 1e18)))), obs=y)

    posterior = jg.sample(0, jg.from_numpyro(program), draws=100)["posterior"]
    assert_chain_mean(posterior["S"], (np.eye(6) + rows.T @ rows) / 41)
    assert_chain_mean(posterior["v"], (1e18 + y @ y / 2) / 11)
