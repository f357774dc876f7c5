"""Truncated gammas, inverse gammas, betas and exponentials, and unions of intervals."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import special, stats

from jgibbs import dist
from tests.monte_carlo import assert_follows, assert_masses, assert_mean

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 50_000


def mass(scipys, lower, upper):
    return scipys.cdf(upper) - scipys.cdf(lower) if scipys.cdf(lower) < 0.5 else scipys.sf(lower) - scipys.sf(upper)


def cut_cdf(scipys, lower, upper):
    return lambda x: mass(scipys, lower, x) / mass(scipys, lower, upper)


CASES = [
    (dist.Gamma(3, 2), stats.gamma(3, scale=0.5), [(0, np.inf), (0.5, 2), (0, 1e-5), (100, 101)]),
    (dist.Gamma(0.001, 1), stats.gamma(0.001), [(1e-200, np.inf), (0.5, 3), (1e-30, 1e-20)]),
    (dist.Gamma(1e7, 1), stats.gamma(1e7), [(0, 1e7), (1.005e7, np.inf), (9.999e6, 1.0001e7)]),
    (dist.InverseGamma(2.5, 4), stats.invgamma(2.5, scale=4), [(0, 1), (1e6, np.inf), (0.01, 0.02), (1, 9)]),
    (dist.Beta(2, 5), stats.beta(2, 5), [(0, 1), (0.2, 0.7), (0.999, 1), (0, 1e-9)]),
    (dist.Beta(0.001, 0.002), stats.beta(0.001, 0.002), [(1e-100, 0.999999), (0.3, 0.9)]),
    (dist.Beta(1e7, 3e7), stats.beta(1e7, 3e7), [(0, 0.25), (0.251, 1)]),
    (dist.Exponential(2), stats.expon(scale=0.5), [(-1, 1), (200, np.inf)]),
]


@pytest.mark.parametrize(
    ("base", "scipys", "lower", "upper"),
    [pytest.param(b, s, *ends, id=f"{b}{ends}") for b, s, intervals in CASES for ends in intervals],
)
def test_agrees_with_scipy(base, scipys, lower, upper):
    ours, cdf = dist.Truncated(base, lower, upper), cut_cdf(scipys, lower, upper)
    draws = np.asarray(ours.sample(0, DRAWS))
    assert_follows(draws, cdf)
    log_mass = np.log(mass(scipys, lower, upper))
    assert ours.log_mass() == pytest.approx(log_mass, abs=1e-6)
    np.testing.assert_allclose(ours.log_density(draws[:8]), scipys.logpdf(draws[:8]) - log_mass, atol=1e-6)
    np.testing.assert_allclose(ours.cdf(draws[:8]), cdf(draws[:8]), atol=1e-7)
    assert (ours.log_density(np.resize([lower - 1, upper + 1], 8)) == -np.inf).all()


def test_a_gamma_tail_whose_mass_underflows():
    ours = dist.Truncated(dist.Gamma(3, 1), 800)
    assert_mean(ours.sample(0, DRAWS), 801.0025)
    assert ours.log_mass() == pytest.approx(-787.321424, abs=1e-6)


@pytest.mark.parametrize(
    "base", [dist.Gamma(0.001, 1), dist.InverseGamma(50, 1), dist.Beta(7, 0.5), dist.Exponential(-3)]
)
def test_a_very_narrow_interval_is_uniform(base):
    lower, upper = 0.7, 0.7 + 1e-12
    ours = dist.Truncated(base, lower, upper)
    position = (np.asarray(ours.sample(0, DRAWS)) - lower) / (upper - lower)
    assert_mean(position, 1 / 2)
    assert_mean((position - 1 / 2) ** 2, 1 / 12)
    np.testing.assert_allclose(ours.log_density(np.full(8, lower + 4e-13)), -np.log(upper - lower), atol=1e-9)


@pytest.mark.parametrize(
    ("base", "cdf"),
    [
        (dist.Exponential(-2), lambda x: np.expm1(2 * (x - 1)) / np.expm1(4)),
        (dist.Exponential(-1e4), lambda x: np.exp(1e4 * (x - 3))),
        (dist.Exponential(0), lambda x: (x - 1) / 2),
        (dist.Gamma(2, 0), lambda x: (x * x - 1) / 8),
        (dist.Gamma(1, -0.0), lambda x: (x - 1) / 2),
        (dist.InverseGamma(0, 0), lambda x: np.log(x) / np.log(3)),
    ],
)
def test_an_improper_base_is_proper_between_bounds(base, cdf):
    ours = dist.Truncated(base, 1, 3)
    draws = np.asarray(ours.sample(0, DRAWS))
    assert_follows(draws, cdf)
    np.testing.assert_allclose(ours.cdf(draws[:8]), cdf(draws[:8]), rtol=1e-9)
    with pytest.raises(ValueError, match="improper"):
        dist.Truncated(base, 1).sample(0)


shapes = st.floats(-3, 7).map(lambda power: 10**power)
# Where an end lies, from 12 sds below the centre to 12 above, on the log or logit scale.
ends = st.floats(-12, 12)


def exact_log_area(log_height, first, last, landmarks):
    top = max(log_height(mpmath.mpf(t)) for t in (first, last, *landmarks) if first <= t <= last)
    knots = sorted({first, last, *(t for t in landmarks if first < t < last), *np.linspace(first, last, 9)})
    return top + mpmath.log(mpmath.quad(lambda t: mpmath.exp(log_height(t) - top), knots))


def check_interval(base, log_height, to_x, to_t, centre, spread, first, width):
    lower, upper = (float(to_x(centre + spread * z)) for z in (first, first + width))
    assume(1e-290 < lower < upper and to_t(upper) < 25)
    ours = dist.Truncated(base, lower, upper)
    draws = np.asarray(ours.sample(1, DRAWS))
    with mpmath.workdps(30):
        first, last, middle = (to_t(mpmath.mpf(x)) for x in (lower, upper, float(np.median(draws))))
        landmarks = [centre + k * spread for k in (-3, 0, 3)] + list(range(-20, 21, 4))
        whole, part = (exact_log_area(log_height, first, end, landmarks) for end in (last, middle))
        share = float(mpmath.exp(part - whole))
    assert_mean(draws <= np.median(draws), share)
    assert ours.cdf(np.full(8, np.median(draws)))[0] == pytest.approx(share, abs=1e-7)


@pytest.mark.slow
@given(shapes, ends, st.floats(-6, 1.4))
def test_gamma_at_any_shape_on_any_interval(a, first, log_width):
    spread = min(special.polygamma(1, a) ** 0.5, 30) if first < 0 else min(a**-0.5, 0.7)
    exp, log = mpmath.exp, mpmath.log
    check_interval(
        dist.Gamma(a, 1), lambda t: a * t - exp(t), exp, log, np.log(max(a, 1)), spread, first, 10**log_width
    )


@pytest.mark.slow
@given(shapes, shapes, ends, st.floats(-5, 1.4))
def test_beta_at_any_shapes_on_any_interval(a, b, first, log_width):
    def log_height(t):
        return a * t - (mpmath.mpf(a) + b) * mpmath.log1p(mpmath.exp(t))

    centre, spread = np.log(max(a, 1) / max(b, 1)), min((1 / a + 1 / b) ** 0.5, 0.7)
    assume(centre + spread * first < 12)  # closer to 1, an interval holds too few floats

    def to_t(x):
        return mpmath.log(x) - mpmath.log1p(-x)

    check_interval(dist.Beta(a, b), log_height, special.expit, to_t, centre, spread, first, 10**log_width)


@given(shapes, shapes)
def test_the_whole_support_has_mass_one_at_any_shapes(a, b):
    for base in (dist.Gamma(a, b), dist.InverseGamma(a, b), dist.Beta(a, b)):
        # Terms of some twenty times the shapes cancel.
        assert dist.Truncated(base).log_mass() == pytest.approx(0, abs=1e-7 + 100 * np.spacing(a + b))
        assert np.isfinite(base.log_density(dist.Truncated(base).sample(0, DRAWS))).all()


def test_a_negative_shape_from_a_flat_prior_is_proper_between_bounds():
    draws = jax.jit(lambda shape: dist.Truncated(dist.Gamma(shape, 0), 1, 3).sample(0, DRAWS))(-1.0)
    assert_follows(draws, lambda x: (1 - 1 / x) * 1.5)


def test_the_log_mass_has_gradients():
    slopes = jax.jit(jax.grad(lambda rate, lower: dist.Truncated(dist.Gamma(1, rate), lower).log_mass(), (0, 1)))(
        2.0, 3.0
    )
    assert slopes == pytest.approx((-3, -2))


@pytest.mark.parametrize(
    ("base", "scipys", "intervals"),
    [
        (dist.Normal(0, 1), stats.norm(), [(-np.inf, -30.02), (30, 31)]),
        (dist.Gamma(2, 1), stats.gamma(2), [(0, 0.5), (0.5, 1), (3, np.inf)]),
    ],
)
def test_a_union_of_intervals(base, scipys, intervals):
    ours = dist.TruncatedUnion(base, intervals)
    masses = np.array([mass(scipys, a, b) for a, b in intervals])

    def cdf(x):
        parts = [mass(scipys, a, np.clip(x, a, b)) for a, b in intervals]
        return sum(parts) / masses.sum()

    draws = np.asarray(ours.sample(0, DRAWS))
    assert_follows(draws, cdf)
    np.testing.assert_allclose(ours.cdf(draws[:8]), cdf(draws[:8]))
    np.testing.assert_allclose(ours.log_density(draws[:8]), scipys.logpdf(draws[:8]) - np.log(masses.sum()))
    assert (ours.log_density(np.full(8, 2.0)) == -np.inf).all()


def test_under_jit_a_piece_of_a_union_may_be_empty_but_may_not_overlap():
    draw = jax.jit(lambda end: dist.TruncatedUnion(dist.Exponential(0), [(0, 1), (2, end), (4, 5)]).sample(0, DRAWS))
    assert_masses(np.asarray(draw(1.0), int), [0.5, 0, 0, 0, 0.5])
    assert np.isnan(draw(4.5)).all()


def test_bad_parameters_under_jit_give_nan():
    @jax.jit
    def draw(bad):
        bases = [dist.Gamma(1, bad), dist.InverseGamma(1, bad), dist.Beta(1, bad)]
        cuts = [dist.Truncated(base, 0.2, 0.8) for base in bases]
        return [
            cut.sample(0)
            for cut in (*cuts, dist.Truncated(dist.Exponential(bad)), dist.Truncated(dist.Gamma(1, 1), 1, bad))
        ]

    assert np.isnan(draw(-1.0)).all() and np.isnan(draw(np.nan)).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dist.Truncated(dist.Gamma(1, 1), -2, -1), "leave nothing of Gamma's support"),
        (lambda: dist.Truncated(dist.Bernoulli(0.5), 0, 1), "`base` must be a dist.Normal, Gamma"),
        (lambda: dist.TruncatedUnion(dist.Normal(0, 1), [(0, 2), (1, 3)]), "ascend without overlapping"),
        (lambda: dist.TruncatedUnion(dist.Normal(0, 1), (0, 2)), "a list of pairs"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
