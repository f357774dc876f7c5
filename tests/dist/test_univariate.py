import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jgibbs import dist
from tests.monte_carlo import assert_follows, assert_masses, assert_mean

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 100_000

CONTINUOUS = [
    (dist.Normal(-3, 2.5), stats.norm(-3, 2.5)),
    (dist.Exponential(4), stats.expon(scale=1 / 4)),
    *[(dist.Gamma(a, 3), stats.gamma(a, scale=1 / 3)) for a in (0.05, 0.7, 1, 2.5, 400)],
    *[(dist.InverseGamma(a, 3), stats.invgamma(a, scale=3)) for a in (0.3, 1, 12)],
    *[(dist.Beta(a, b), stats.beta(a, b)) for a, b in [(0.3, 0.6), (1, 1), (2, 40), (900, 300)]],
    *[(dist.StudentT(df, 1, 2), stats.t(df, 1, 2)) for df in (0.7, 4, 1e4)],
]


@pytest.mark.parametrize(("ours", "scipys"), CONTINUOUS, ids=[repr(pair[0]) for pair in CONTINUOUS])
def test_draws_density_and_cdf_agree_with_scipy(ours, scipys):
    assert_follows(ours.sample(1, DRAWS), scipys.cdf)
    x = np.append(scipys.ppf([1e-9, 0.01, 0.3, 0.5, 0.9, 0.9999]), -1)
    np.testing.assert_allclose(ours.log_density(x), scipys.logpdf(x), rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(ours.cdf(x), scipys.cdf(x), rtol=1e-8)


@pytest.mark.parametrize("index", [0, 1, 3, 5, 9, 12, 15])
def test_draws_in_float32(index):
    ours, scipys = CONTINUOUS[index]
    with jax.enable_x64(False):
        draws = ours.sample(2, DRAWS)
    assert draws.dtype == np.float32
    assert_follows(draws, scipys.cdf)


def test_each_element_follows_its_own_parameters():
    shapes = np.array([0.2, 1, 30])
    assert_follows(stats.gamma.cdf(dist.Gamma(shapes, 1).sample(3, (30_000, 3)), shapes), stats.uniform.cdf)


def test_gamma_with_a_tiny_shape_neither_underflows_nor_turns_nan():
    tiny = dist.Gamma(0.001, 1)
    assert_mean(tiny.sample_log(0, DRAWS), -1000.58, slack=0.005)
    draws = tiny.sample(0, DRAWS)
    assert (draws > 0).all()
    assert np.isfinite(tiny.log_density(draws)).all()
    assert np.isfinite(dist.InverseGamma(0.001, 0.001).sample(0, DRAWS)).all()
    proportions = dist.Beta(0.001, 0.003).sample(0, DRAWS)
    assert ((proportions > 0) & (proportions < 1)).all()
    assert_mean(proportions, 0.25)
    assert_mean(dist.Dirichlet([0.001, 0.001, 0.002]).sample(0, DRAWS), [0.25, 0.25, 0.5])


def test_huge_shapes():
    assert_follows(dist.Gamma(1e7, 1).sample(0, DRAWS), stats.gamma(1e7).cdf)
    assert_follows(dist.Beta(1e7, 2e7).sample(0, DRAWS), stats.beta(1e7, 2e7).cdf)
    assert dist.Beta(1e7, 1e7).cdf(0.5) == pytest.approx(0.5, abs=1e-9)


shapes = st.floats(-3, 7).map(lambda power: 10**power)


@given(shapes, shapes, st.floats(1e-6, 1 - 1e-6))
def test_beta_cdf_at_any_shapes(a, b, level):
    x = float(np.clip(special.betaincinv(a, b, level), 1e-300, 1 - 1e-12))
    assert dist.Beta(a, b).cdf(x) == pytest.approx(special.betainc(a, b, x), rel=1e-6)


@given(shapes, st.floats(1e-6, 1 - 1e-6))
def test_gamma_density_at_any_shape(a, level):
    x = max(special.gammaincinv(a, level), 1e-300)
    with mpmath.workdps(40):
        exact = float((mpmath.mpf(a) - 1) * mpmath.log(x) - x - mpmath.loggamma(a))
    assert dist.Gamma(a, 1).log_density(x) == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize(("n", "p"), [(0, 0.3), (7, 0), (7, 1), (12, 0.3), (20, 0.5), (60, 0.9), (500, 0.37)])
def test_binomial(n, p):
    ours, k = dist.Binomial(n, p), np.arange(-1, n + 2)
    assert_masses(ours.sample(4, DRAWS), stats.binom.pmf(np.arange(n + 1), n, p))
    k = np.resize(k, 503)  # one shape, so one compilation
    np.testing.assert_allclose(ours.log_density(k), stats.binom.logpmf(k, n, p), rtol=1e-10, atol=1e-11)
    np.testing.assert_allclose(ours.cdf(k), stats.binom.cdf(k, n, p), rtol=1e-9)


@pytest.mark.parametrize("wide", [True, False])
def test_binomial_of_a_billion_trials_has_the_binomial_variance(wide):
    with jax.enable_x64(wide):
        draws = np.asarray(dist.Binomial(1e9, 0.3).sample(0, DRAWS), float)
    assert_mean((draws - draws.mean()) ** 2, 1e9 * 0.3 * 0.7)
    assert_mean(draws, 3e8)


@pytest.mark.parametrize("coin", [dist.Bernoulli(0.2), dist.Bernoulli(logits=np.log(0.25))])
def test_bernoulli(coin):
    assert_masses(coin.sample(5, DRAWS), [0.8, 0.2])
    np.testing.assert_allclose(np.exp(coin.log_density([0, 1, 2])), [0.8, 0.2, 0])
    np.testing.assert_allclose(coin.cdf([-1, 0, 1]), [0, 0.8, 1])


def test_bernoulli_with_infinite_logits_is_certain():
    assert (dist.Bernoulli(logits=[-np.inf, np.inf]).sample(0, (1000, 2)) == np.array([0, 1])).all()


@pytest.mark.parametrize(
    "die", [dist.Categorical([1, 0, 3, 4]), dist.Categorical(logits=[-2000, -np.inf, *np.log([3, 4]) - 2000])]
)
def test_categorical(die):
    masses = np.array([1, 0, 3, 4]) / 8
    assert_masses(die.sample(6, DRAWS), masses)
    np.testing.assert_allclose(np.exp(die.log_density([0, 1, 2, 3, 4])), [*masses, 0])
    np.testing.assert_allclose(die.cdf([0, 1, 2, 3]), masses.cumsum())


def test_improper_priors_have_densities_but_no_draws():
    assert dist.Flat().log_density(3.0) == 0
    assert dist.InverseGamma(0, 0).log_density(np.e) == pytest.approx(-1)
    for prior in (dist.Flat(), dist.InverseGamma(0, 0), dist.Gamma(1, 0), dist.InverseWishart(1, np.eye(2))):
        with pytest.raises(ValueError, match="improper"):
            prior.sample(0)
    with pytest.raises(ValueError, match="improper"):
        jax.jit(lambda key: dist.Flat().sample(key))(jax.random.key(0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dist.Normal(0, -1), "`sd` must be positive"),
        (lambda: dist.Normal(np.nan, 1), "`mean` must be finite"),
        (lambda: dist.Normal("a", 1), "`mean` must be a number"),
        (lambda: dist.Normal([0, 1], [1, 2, 3]).sample(0), "do not broadcast"),
        (lambda: dist.Normal([0, 1], 1).sample(0, 3), "do not broadcast to `shape`"),
        (lambda: dist.Gamma(-1, 1), "`shape` must be finite and at least 0"),
        (lambda: dist.Beta(0, 1), "`a` must be positive"),
        (lambda: dist.Binomial(2.5, 0.5), "`n` must be a whole number"),
        (lambda: dist.Bernoulli(1.2), "`p` must be between 0 and 1"),
        (lambda: dist.Bernoulli(0.5, logits=0), "exactly one of"),
        (lambda: dist.Categorical(logits=[-np.inf, -np.inf]), "at least one finite"),
        (lambda: dist.Categorical(logits=[0, np.nan]), "`logits` must be a number"),
        (lambda: dist.Categorical([0, 0]), "at least one must be possible"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_bad_parameters_under_jit_give_marked_draws_and_no_endless_loop():
    @jax.jit
    def draw(bad):
        continuous = [dist.Normal(0, bad), dist.Gamma(bad, 1), dist.InverseGamma(1, bad), dist.Exponential(bad)]
        continuous += [dist.Beta(bad, 1), dist.Truncated(dist.Normal(0, 1), 0, bad)]
        discrete = [dist.Bernoulli(bad), dist.Binomial(50, bad), dist.Categorical(logits=jnp.full(2, bad * jnp.inf))]
        return [d.sample(0) for d in continuous], [d.sample(0) for d in discrete]

    for bad in (-1.0, np.nan):
        continuous, discrete = draw(bad)
        assert np.isnan(continuous).all()
        assert (np.array(discrete) == np.iinfo(np.int64).min).all()


def test_distributions_are_pytrees():
    densities = jax.vmap(lambda d: d.log_density(0.5))(dist.Gamma([1, 2], [3, 4]))
    np.testing.assert_allclose(densities, stats.gamma.logpdf(0.5, [1, 2], scale=[1 / 3, 1 / 4]))
