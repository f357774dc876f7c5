import jax
import numpy as np
import pytest
from scipy import stats

from jgibbs._core.host.calling import once_on_host
from jgibbs._languages.bugs.laws import LAWS
from jgibbs._languages.bugs.laws.bounded import Bounded
from tests.bugs.helpers import network, worked_out
from tests.monte_carlo import assert_follows, assert_masses, assert_mean

SCALARS = {
    "dnorm(1, 4)": stats.norm(1, 0.5),
    "dlnorm(1, 4)": stats.lognorm(0.5, scale=np.e),
    "dt(1, 4, 3)": stats.t(3, 1, 0.5),
    "ddexp(1, 4)": stats.laplace(1, 0.25),
    "dlogis(1, 4)": stats.logistic(1, 0.25),
    "dunif(1, 4)": stats.uniform(1, 3),
    "dbeta(2, 5)": stats.beta(2, 5),
    "dgamma(3, 2)": stats.gamma(3, scale=0.5),
    "dchisqr(5)": stats.chi2(5),
    "dgen.gamma(3, 4, 2)": stats.gengamma(3, 2, scale=0.25),
    "dexp(4)": stats.expon(scale=0.25),
    "dweib(2, 4)": stats.weibull_min(2, scale=0.5),
    "dpar(5, 2)": stats.pareto(5, scale=2),
    "df(4, 7)": stats.f(4, 7),
    "dscaled.gamma(2, 5)": stats.f(5, 1, scale=0.25),
    "dnchisqr(3, 5)": stats.ncx2(3, 5),
    "dnchisqr(3, 900)": stats.ncx2(3, 900),
    "dnt(1, 4, 5)": stats.nct(5, 2, scale=0.5),
    "dbern(0.3)": stats.bernoulli(0.3),
    "dbin(0.25, 12)": stats.binom(12, 0.25),
    "dpois(3.5)": stats.poisson(3.5),
    "dnegbin(0.25, 2.5)": stats.nbinom(2.5, 0.25),
    "dhyper(5, 7, 6, 2)": stats.nchypergeom_fisher(12, 5, 6, 2),
    "dcat(c(1, 2, 0, 5))": stats.rv_discrete(values=([1, 2, 3, 4], [1 / 8, 2 / 8, 0, 5 / 8])),
}
DEAR = ("dnc", "dnt", "dneg", "df", "dscaled", "dgen", "dt")  # to truncate
LEVELS = np.array([1e-4, 0.2, 0.55, 0.9, 0.9999])
MATRIX = np.array([[2.0, 1.0], [1.0, 3.0]])


def is_discrete(theirs):
    return hasattr(theirs, "logpmf")


def law_of(call, **data):
    (statement,) = network(f"model {{ x ~ {call} }}", **data).statements
    return statement.law(*(node.value for node in statement.operands)), statement.positions.shape


def test_every_law_is_tested_here():
    others = {"dflat", "dmnorm", "dmnorm.vcov", "dmt", "dwish", "ddirch", "dmulti"}
    assert {LAWS[call.split("(")[0]] for call in {*SCALARS, *others}} == set(LAWS.values())


@pytest.mark.parametrize("call", SCALARS)
def test_densities_are_scipys(call):
    theirs, (name, parameters) = SCALARS[call], call[1:].split("(", 1)
    x = np.append(theirs.ppf(LEVELS), -3)
    found = network(f"model {{ for (i in 1:6) {{ y[i] <- logdensity.{name}(x[i], {parameters} }} }}", x=x)
    expected = (theirs.logpmf if is_discrete(theirs) else theirs.logpdf)(x)
    np.testing.assert_allclose(found.variables["y"].values, expected, 1e-8, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("call", SCALARS)
def test_probabilities_and_quantiles_are_scipys(call):
    theirs, (name, parameters) = SCALARS[call], call[1:].split("(", 1)
    x = theirs.ppf(LEVELS)
    text = f"model {{ for (i in 1:5) {{ a[i] <- p{name}(x[i], {parameters}; b[i] <- q{name}(u[i], {parameters} }} }}"
    found = network(text, x=x, u=LEVELS).variables
    np.testing.assert_allclose(found["a"].values, theirs.cdf(x), 1e-6)
    np.testing.assert_allclose(found["b"].values, x, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("call", [pytest.param(x, marks=[pytest.mark.thorough] * x.startswith(DEAR)) for x in SCALARS])
def test_draws_follow_the_law_and_its_truncation(call, x64):
    theirs, (law, _) = SCALARS[call], law_of(call)
    first, last = theirs.ppf([0.4, 0.95])
    both = jax.jit(lambda key: (law.draw(key, (3000,)), Bounded(law, first, last).draw(key, (500,))))
    whole, part = map(np.asarray, both(jax.random.key(0)))
    if is_discrete(theirs):
        masses = theirs.pmf(np.arange(200))
        assert_masses(whole, masses)
        masses = masses * (first <= np.arange(200)) * (np.arange(200) <= last)
        assert_masses(part, masses / masses.sum())
    else:
        assert_follows(whole, theirs.cdf)
        assert_follows(part, lambda x: (theirs.cdf(x) - 0.4) / 0.55)


@pytest.mark.parametrize(("call", "limit", "expected"), [("dnorm(0, 1)", 40, -804.608442), ("dweib(2, 4)", 30, -3600)])
def test_a_far_tail_keeps_its_digits(call, limit, expected):
    (found,) = once_on_host(lambda above: law_of(call)[0].log_mass(above, np.inf), [float(limit)])
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("mnorm(x, m, A)", stats.multivariate_normal([1, 2], np.linalg.inv(MATRIX)).logpdf([0.25, 0.75])),
        ("mnorm.vcov(x, m, A)", stats.multivariate_normal([1, 2], MATRIX).logpdf([0.25, 0.75])),
        ("mt(x, m, A, 4)", stats.multivariate_t([1, 2], np.linalg.inv(MATRIX), 4).logpdf([0.25, 0.75])),
        ("wish(A * A, A, 5)", stats.wishart(5, np.linalg.inv(MATRIX)).logpdf(MATRIX**2)),
        ("dirch(x, m)", stats.dirichlet([1, 2]).logpdf([0.25, 0.75])),
        ("multi(m, 4 * x, 3)", stats.multinomial(3, [0.25, 0.75]).logpmf([1, 2])),
    ],
)
def test_densities_of_vectors_are_scipys(expression, expected):
    assert worked_out(f"logdensity.{expression}", x=[0.25, 0.75], m=[1, 2], A=MATRIX) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "mean", "covariance"),
    [
        ("dmnorm(m, A)", [1, 2], np.linalg.inv(MATRIX)),
        ("dmnorm.vcov(m, A)", [1, 2], MATRIX),
        ("dmt(m, A, 12)", [1, 2], np.linalg.inv(MATRIX) * 1.2),
        ("ddirch(m)", [1 / 3, 2 / 3], stats.dirichlet([1, 2]).cov()),
        ("dmulti(c(1, 0, 2, 1), 8)", [2, 0, 4, 2], stats.multinomial(8, [0.25, 0, 0.5, 0.25]).cov()),
        ("dwish(A, 5)", 5 * np.linalg.inv(MATRIX), None),
    ],
)
def test_draws_of_vectors_have_their_moments(call, mean, covariance, x64):
    law, shape = law_of(call, m=[1, 2], A=MATRIX)
    x = np.asarray(law.draw(jax.random.key(0), (20_000, *shape)))
    assert_mean(x, mean)
    if covariance is not None:
        assert_mean((x - mean)[:, :, None] * (x - mean)[:, None], covariance, 1e-12)
