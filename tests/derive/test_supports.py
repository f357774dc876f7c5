"""Supports inside other distributions, against SciPy; and each site's bounds and typical value."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, ExpTransform, OrderedTransform, PowerTransform
from scipy import stats

import jgibbs as jg
from jgibbs._derive.checks.examples import example
from tests.derive.helpers import audited, log_densities

pytestmark = pytest.mark.usefixtures("x64")
Y, COUNTS, HALVES = np.array([2.0, 2.5, 3.5]), np.array([0, 2, 3]), np.array([0.5, 0.5])
through = dist.TransformedDistribution


def shifted(s):
    return through(dist.Exponential(1), AffineTransform(s, 1))


def mixed(*parts, **options):
    return dist.MixtureGeneral(dist.Categorical(HALVES), parts, **options)


class Doubled(dist.Distribution):
    support = constraints.real

    def __init__(self, half):
        self.half = half
        super().__init__()

    def log_prob(self, value):
        return self.half.log_prob(value / 2) - np.log(2)


# The distribution given s, the observations, and their densities.
CASES = {
    "shifted": (shifted, Y, lambda s: stats.expon.pdf(Y, s)),
    "mirrored": (
        lambda s: through(dist.Gamma(2, 1), AffineTransform(s, -s, constraints.positive)),
        Y,
        lambda s: stats.gamma.pdf(s - Y, 2, scale=s),
    ),
    "two transforms": (
        lambda s: through(dist.Uniform(0, s), [ExpTransform(), AffineTransform(1, 0.5)]),
        Y,
        lambda s: stats.loguniform.pdf(Y, 1, np.exp(s), loc=1, scale=0.5),
    ),
    "a root": (
        lambda s: through(dist.Exponential(1), [PowerTransform(0.5), AffineTransform(s, 1)]),
        Y,
        lambda s: stats.weibull_min.pdf(Y, 2, s),
    ),
    "uniforms": (
        lambda s: mixed(dist.Uniform(0, s), dist.Uniform(s + 1, 9)),
        Y,
        lambda s: (stats.uniform.pdf(Y, 0, s) + stats.uniform.pdf(Y, s + 1, 8 - s)) / 2,
    ),
    "same family": (
        lambda s: dist.MixtureSameFamily(dist.Categorical(HALVES), shifted(s + np.array([0, 1]))),
        Y,
        lambda s: (stats.expon.pdf(Y, s) + stats.expon.pdf(Y, s + 1)) / 2,
    ),
    "a mixture in a transform in a mixture": (
        lambda s: mixed(
            through(mixed(dist.Uniform(-9, -8), dist.Beta(2, 2), support=constraints.real), AffineTransform(s, 2)),
            dist.TruncatedCauchy(low=s),
            support=constraints.real,
        ),
        Y,
        lambda s: stats.beta.pdf(Y, 2, 2, s, 2) / 4 + (s <= Y) * stats.cauchy.pdf(Y) / stats.cauchy.sf(s) / 2,
    ),
    "folded": (
        lambda s: dist.FoldedDistribution(dist.Uniform(-s, 3)),
        Y,
        lambda s: stats.uniform.pdf(Y, -s, 3 + s) + stats.uniform.pdf(-Y, -s, 3 + s),
    ),
    "zero-inflated": (
        lambda s: dist.ZeroInflatedDistribution(dist.DiscreteUniform(1, jnp.ceil(s)), gate=0.25),
        COUNTS,
        lambda s: (COUNTS == 0) / 4 + 0.75 * stats.randint.pmf(COUNTS, 1, np.ceil(s) + 1),
    ),
    "hurdle": (
        lambda s: dist.HurdleProbs(dist.Pareto(s, 2.0), 0.25),
        1.0 * COUNTS,
        lambda s: (COUNTS == 0) / 4 + 0.75 * stats.pareto.pdf(COUNTS, 2, scale=s),
    ),
    "hurdle of counts": (
        lambda s: dist.HurdlePoisson(0.25, s),
        COUNTS,
        lambda s: np.where(COUNTS == 0, 0.25, 0.75 * stats.poisson.pmf(COUNTS, s) / stats.poisson.sf(0, s)),
    ),
    "censored": (
        lambda s: dist.RightCensoredDistribution(shifted(s), np.array([1, 0, 1])),
        Y,
        lambda s: np.where([1, 0, 1], stats.expon.sf(Y, s), stats.expon.pdf(Y, s)),
    ),
    "ordered": (
        lambda s: through(dist.Uniform(-1, s).expand([3]), OrderedTransform()),
        Y,
        lambda s: stats.uniform.pdf([2, np.log(0.5), 0], -1, s + 1) / [1, 0.5, 1],
    ),
    "masked vectors": (
        lambda s: shifted(s).expand([3]).mask(Y > 2).to_event(1),
        Y,
        lambda s: stats.expon.pdf(Y[1:], s),
    ),
    "a user's wrapper": (lambda s: Doubled(dist.Uniform(0, s)), Y, lambda s: stats.uniform.pdf(Y, 0, 2 * s)),
    "a rate below 0": (lambda s: dist.Exponential(2 - s), Y, lambda s: (s < 2) * stats.expon.pdf(Y, 0, 1 / abs(2 - s))),
    "a shape below 0": (lambda s: dist.Gamma(2 - s, 1), Y, lambda s: (s < 2) * stats.gamma.pdf(Y, abs(2 - s))),
}


@pytest.fixture(scope="module")
def observed():
    def program():
        s = sample("s", dist.Uniform(0, 3))
        for name, (build, y, _) in CASES.items():
            sample(name, build(s), obs=y)

    return log_densities(audited(program))


@pytest.mark.parametrize("name", CASES)
def test_observations(observed, name):
    for s in (0.4, 1.2, 1.9, 2.2, 2.7, 4.0):
        assert_allclose(np.exp(observed({"s": s})[name]), np.prod(CASES[name][2](s)), rtol=1e-12, err_msg=f"{s=}")


def test_a_threshold_lies_just_below_the_least_value():
    y = 2 + np.random.default_rng(0).exponential(size=20)
    model = jg.from_numpyro(lambda: sample("y", shifted(sample("s", dist.Uniform(0, 5))), obs=y))
    grid = np.linspace(0, 5, 50_001)
    density = np.exp(jax.jit(jax.vmap(model.log_density, (0, None)))({"s": grid}, model.data))
    assert np.average(grid, weights=density) == pytest.approx(y.min() - 0.05, abs=1e-4)


# Given s = 2: the lower bound, the upper bound and the typical value.
LATENT = {
    "shifted": (shifted, (2, np.inf, 3)),
    "mirrored": (lambda s: through(dist.HalfNormal(3), AffineTransform(1, -s)), (-np.inf, 1, -5)),
    "reciprocal": (lambda s: through(dist.Uniform(s, 4), PowerTransform(-1.0)), (0.25, 0.5, 1 / 3)),
    "uniforms": (lambda s: mixed(dist.Uniform(0, s), dist.Uniform(5, 9)), (0, 9, 1)),
    "folded": (lambda s: dist.FoldedDistribution(dist.Uniform(-5, -s)), (2, 5, 3.5)),
    "normal": (lambda s: dist.Normal(100 * s, 1).expand([3]), (-np.inf, np.inf, 200)),
    "log-normal": (lambda s: dist.LogNormal(s, 9), (0, np.inf, np.exp(2))),
    "half-Cauchy": (lambda s: dist.HalfCauchy(s), (0, np.inf, 2)),
    "inverse gamma": (lambda s: dist.InverseGamma(0.5, s), (0, np.inf, 4)),
    "truncated": (lambda s: dist.TruncatedNormal(0, 3, low=s), (2, np.inf, 5)),
    "Dirichlet": (lambda s: dist.Dirichlet(jnp.array([s, 6])), (-np.inf, np.inf, [0.25, 0.75])),
    "Wishart": (lambda s: dist.Wishart(3, s * np.eye(2)), (-np.inf, np.inf, 6 * np.eye(2))),
    "flat": (lambda s: dist.ImproperUniform(constraints.positive, (), ()), (0, np.inf, np.nan)),
    "ordered": (lambda s: through(dist.Normal(s, 1).expand([2]), OrderedTransform()), (-np.inf, np.inf, [2, 2])),
}


def test_latent_sites_know_their_bounds_and_a_typical_value():
    def program():
        s = sample("s", dist.Uniform(1, 3))
        for name, (build, _) in LATENT.items():
            sample(name, build(s))

    program = audited(program)
    state = example(program) | {"s": 2.0}
    sites = {
        site.name.lstrip("_"): site
        for site in jax.jit(program.evaluate, static_argnums=0)(program.sites, state, program.data)
    }
    for name, (_, expected) in LATENT.items():
        assert_allclose(sites[name].lower, expected[0], rtol=1e-12, err_msg=name)
        assert_allclose(sites[name].upper, expected[1], rtol=1e-12, err_msg=name)
        assert_allclose(sites[name].typical, expected[2], rtol=1e-12, err_msg=name)
    assert log_densities(program)(state | {"uniforms": 3.0})["uniforms"] == -np.inf
