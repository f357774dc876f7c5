"""Censored and truncated terms against mpmath, far out in both tails and over narrow intervals."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.distributions import transforms
from scipy import stats

import jgibbs as jg
from jgibbs._languages.numpyro import masses as numpyro_masses
from tests.derive.helpers import audited, log_densities
from tests.monte_carlo import assert_chain_mean

pytestmark = pytest.mark.usefixtures("x64")
WEIGHTS = np.array([0.25, 0.75])


def beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


def gamma(a, x):
    return 1 - mp.gammainc(a, x, regularized=True)


def student(z, df=4):
    tail = beta(df / 2, 0.5, df / (df + z * z)) / 2
    return tail if z < 0 else 1 - tail


def laplace(z, k):
    k = mp.mpf(k)
    return k * k / (1 + k * k) * mp.exp(z / k) if z < 0 else 1 - mp.exp(-z * k) / (1 + k * k)


def cut(cdf, low, high):
    return lambda x: (cdf(x) - cdf(mp.mpf(low))) / (cdf(mp.mpf(high)) - cdf(mp.mpf(low)))


# A distribution, its CDF, and points: far below, in the middle, and far above.
BASES = {
    "Normal": (lambda: dist.Normal(1, 2), lambda x: mp.ncdf((x - 1) / 2), (-79, 2, 43)),
    "Cauchy": (lambda: dist.Cauchy(1, 2), lambda x: 0.5 + mp.atan((x - 1) / 2) / mp.pi, (-1e20, 2, 1e30)),
    "Logistic": (lambda: dist.Logistic(1, 2), lambda x: 1 / (1 + mp.exp((1 - x) / 2)), (-1600, 2, 1600)),
    "StudentT": (lambda: dist.StudentT(4, 1, 2), lambda x: student((x - 1) / 2), (-1e9, 1.001, 1e90)),
    "SoftLaplace": (lambda: dist.SoftLaplace(0, 1), lambda x: 2 / mp.pi * mp.atan(mp.exp(x)), (-800, 0.3, 800)),
    "Laplace": (lambda: dist.Laplace(1, 2), lambda x: laplace((x - 1) / 2, 1), (-1600, 2, 1600)),
    "AsymmetricLaplace": (lambda: dist.AsymmetricLaplace(0, 1, 2), lambda x: laplace(x, 2), (-1600, 2, 400)),
    "AsymmetricLaplaceQuantile": (
        lambda: dist.AsymmetricLaplaceQuantile(0, 1, 0.2),
        lambda x: mp.exp(x * 4 / 5) / 5 if x < 0 else 1 - 4 * mp.exp(-x / 5) / 5,
        (-1000, 2, 4000),
    ),
    "Gumbel": (lambda: dist.Gumbel(0, 1), lambda x: mp.exp(-mp.exp(-x)), (-7, 0.5, 800)),
    "HalfNormal": (lambda: dist.HalfNormal(2), lambda x: mp.erf(x / mp.sqrt(8)), (1e-30, 1, 80)),
    "HalfCauchy": (lambda: dist.HalfCauchy(2), lambda x: 2 / mp.pi * mp.atan(x / 2), (1e-30, 1, 1e30)),
    "Levy": (lambda: dist.Levy(0.0, 2.0), lambda x: mp.erfc(mp.sqrt(1 / x)), (1e-3, 3, 1e60)),
    "Exponential": (lambda: dist.Exponential(2), lambda x: 1 - mp.exp(-2 * x), (1e-30, 1, 400)),
    "Weibull": (lambda: dist.Weibull(2, 3), lambda x: 1 - mp.exp(-((x / 2) ** 3)), (1e-110, 1, 19)),
    "Gompertz": (lambda: dist.Gompertz(2, 3), lambda x: 1 - mp.exp(-2 * mp.expm1(3 * x)), (1e-30, 0.1, 2)),
    "Dagum": (lambda: dist.Dagum(2, 3, 4), lambda x: (1 + (4 / x) ** 3) ** -2, (1e-60, 5, 1e110)),
    "Gamma": (lambda: dist.Gamma(3, 2), lambda x: gamma(3, 2 * x), (1e-110, 1, 400)),
    "Beta": (lambda: dist.Beta(200, 300), lambda x: beta(200, 300, x), (1e-3, 0.41, 0.96)),
    "Uniform": (lambda: dist.Uniform(0, 4), lambda x: x / 4, (1e-30, 1, 3.9)),
    "LowerTruncatedPowerLaw": (lambda: dist.LowerTruncatedPowerLaw(-3.0, 2.0), lambda x: 1 - 4 / x**2, (2.5, 3, 1e90)),
    "DoublyTruncatedPowerLaw": (
        lambda: dist.DoublyTruncatedPowerLaw(-40.0, 1.0, 1e9),
        cut(lambda x: x**-39, 1, 1e9),
        (1.001, 1.1, 1e8),
    ),
    "DiscreteUniform": (lambda: dist.DiscreteUniform(2, 11), lambda x: (mp.floor(x) - 1) / 10, (2, 5, 10)),
    "Poisson": (lambda: dist.Poisson(800.0), lambda x: 1 - gamma(mp.floor(x) + 1, 800), (0, 790, 2200)),
    "GammaPoisson": (
        lambda: dist.NegativeBinomial2(50.0, 50.0),
        lambda x: beta(50, mp.floor(x) + 1, 0.5),
        (0, 48, 1400),
    ),
    "LogNormal": (lambda: dist.LogNormal(0, 1), lambda x: mp.ncdf(mp.log(x)), (np.exp(-40), 2, np.exp(40))),
    "InverseGamma": (lambda: dist.InverseGamma(3, 2), lambda x: 1 - gamma(3, 2 / x), (1 / 400, 1, 1e110)),
    "Pareto": (lambda: dist.Pareto(2.0, 3.0), lambda x: 1 - (2 / x) ** 3, (2.01, 3, 1e110)),
    "mirrored": (
        lambda: dist.TransformedDistribution(dist.Exponential(1), transforms.AffineTransform(3, jnp.array(-2.0))),
        lambda x: mp.exp((x - 3) / 2),
        (-1600, 1, 2.99),
    ),
    "folded": (
        lambda: dist.FoldedDistribution(dist.Normal(1, 1)),
        lambda x: mp.ncdf(x - 1) - mp.ncdf(-x - 1),
        (1e-12, 1, 41),
    ),
    "truncated": (lambda: dist.TruncatedNormal(0, 1, low=30, high=42), cut(mp.ncdf, 30, 42), (30.001, 30.1, 41)),
    "mixture": (
        lambda: dist.MixtureSameFamily(dist.Categorical(WEIGHTS), dist.Normal(np.array([0.0, 3]), 1)),
        lambda x: mp.ncdf(x) / 4 + 3 * mp.ncdf(x - 3) / 4,
        (-40, 1, 43),
    ),
}


@pytest.mark.parametrize("name", BASES)
def test_the_mass_of_intervals(name):
    build, cdf, (low, middle, high) = BASES[name]
    ends = [(-np.inf, low), (-np.inf, middle), (middle, np.inf), (high, np.inf), (low, middle), (middle, high)]
    if not build().support.is_discrete:
        ends += [(middle, middle * (1 + 2**-20)), (high * (1 - 2**-20), high)]
    found = jax.jit(lambda lower, upper: numpyro_masses.log_mass(build(), lower, upper))(*np.array(ends, float).T)
    with mp.workdps(450):
        at = {x: cdf(mp.mpf(x)) if np.isfinite(x) else int(x > 0) for x in set(np.ravel(ends).tolist())}
        expected = [float(mp.log(at[upper] - at[lower])) for lower, upper in ends]
    assert_allclose(found, expected, rtol=1e-9, atol=1e-8)


def test_every_cdf_of_numpyros_has_a_formula():
    kinds = [kind for kind in vars(dist).values() if isinstance(kind, type) and issubclass(kind, dist.Distribution)]
    known = {dist.Distribution.cdf, *numpyro_masses._TAILS, *numpyro_masses._MASSES}
    wrappers = ("Transformed", "Mixture", "LeftTruncated", "RightTruncated", "TwoSidedTruncated")
    others = {kind.cdf.__qualname__ for kind in kinds if kind.cdf not in known}
    assert {name for name in others if not name.lstrip("_").startswith(wrappers)} == set()


def censored_and_truncated():
    m = sample("m", dist.Normal(0, 1))
    weibull, flags = dist.Weibull(jnp.exp(m), 2), np.array([[1, 0, 0, 0, 1], [0, 1, 0, 0, 1]])
    sample("right", dist.RightCensoredDistribution(dist.LogNormal(m, 1), np.array([0, 1])), obs=np.exp([1, 40]))
    sample("left", dist.LeftCensoredDistribution(dist.Logistic(m, 1), np.array([0, 1])), obs=np.array([1, -900.0]))
    ends = np.array([[np.nan, 1e-9], [40, np.inf], [30, 31], [2, 2], [1e-9, 50]])
    sample("interval", dist.IntervalCensoredDistribution(weibull, *flags), obs=ends)
    sample("truncated", dist.TruncatedDistribution(dist.Laplace(m, 1), low=900, high=901), obs=900.5)
    sample("gamma", dist.TruncatedGamma(1, jnp.exp(m), low=900.0), obs=901.0)


def test_the_terms_and_their_slopes():
    found = log_densities(audited(censored_and_truncated))
    for m in (-0.5, 2.0):
        weibull = stats.weibull_min(2, scale=np.exp(m))
        between = weibull.logsf(30) + np.log1p(-np.exp(weibull.logsf(31) - weibull.logsf(30)))
        outside = np.logaddexp(weibull.logcdf(1e-9), weibull.logsf(50))
        expected = {
            "m": stats.norm.logpdf(m),
            "right": stats.norm.logpdf(1, m) - 1 + stats.norm.logsf(40, m),
            "left": stats.logistic.logpdf(1, m) - 900 - m,
            "interval": weibull.logcdf(1e-9) + weibull.logsf(40) + between + weibull.logpdf(2) + outside,
            "truncated": -0.5 - np.log1p(-np.exp(-1)),
            "gamma": m - np.exp(m),
        }
        assert jax.device_get(found({"m": m})) == pytest.approx(expected, rel=1e-10)

    def total(m):
        return sum(found({"m": m}).values())

    slope = float(jax.jit(jax.grad(total))(0.5))
    assert slope == pytest.approx(float(total(0.500001) - total(0.499999)) / 2e-6, rel=1e-6)


def test_a_base_with_no_exact_tail_is_refused():
    class Own(dist.Exponential):
        def cdf(self, value):
            return 1 - jnp.exp(-self.rate * value)

    def program():
        sample("y", dist.RightCensoredDistribution(Own(sample("rate", dist.Gamma(2, 1))), True), obs=1.0)

    with pytest.raises(ValueError, match=r"`y` needs the tails of Own.*numpyro\.factor"):
        audited(program)


def lifetimes():
    times = dist.RightCensoredDistribution(dist.Exponential(sample("rate", dist.Gamma(2, 1))), np.arange(101) == 100)
    sample("times", times, obs=np.append(np.linspace(0.2, 1.8, 100), 200))
    sample("far", dist.RightCensoredDistribution(dist.LogNormal(sample("m", dist.Normal()), 1), True), obs=np.exp(40))


def test_a_unit_that_outlives_the_rest_counts_in_full():
    found = log_densities(audited(lifetimes))
    rates = np.array([0.1, 0.339, 1.0])
    totals = [float(terms["rate"] + terms["times"]) for terms in (found({"rate": x, "m": 0.0}) for x in rates)]
    assert np.ptp(totals - stats.gamma.logpdf(rates, 102, scale=1 / 301)) < 1e-10


@pytest.mark.slow
def test_far_censoring_fits():
    posterior = jg.sample(0, jg.from_numpyro(lifetimes), draws=100)["posterior"]
    assert_chain_mean(posterior["rate"], 102 / 301)
    assert_chain_mean(posterior["m"], 20.024938)
