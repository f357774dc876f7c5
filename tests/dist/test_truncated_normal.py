import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jgibbs import dist
from jgibbs.dist._normal_quantile import lower_quantile
from tests.monte_carlo import assert_follows, assert_mean

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 100_000


def standard(lower, upper):
    return dist.Truncated(dist.Normal(0, 1), lower, upper)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("lower", "upper", "mean", "sd", "log_density"),
    [(8, 9, 8.121189, 0.118948, 2.014630), (40, np.inf, 40.024969, 0.024953, 3.289453)],
)
def test_far_tails(sign, lower, upper, mean, sd, log_density):
    ours = standard(*sorted([sign * lower, sign * upper]))
    draws = sign * np.asarray(ours.sample(0, DRAWS))
    assert len(np.unique(draws)) == DRAWS
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, sd**2)
    assert ours.log_density(sign * (lower + 0.01)) == pytest.approx(log_density, abs=1e-6)


@pytest.mark.parametrize("wide", [True, False])
@pytest.mark.parametrize(
    ("a", "b"), [(-np.inf, np.inf), (-1, 2), (-np.inf, -3), (0, np.inf), (-0.2, 0.1), (7, 7.5), (19.9, 21), (25, 25.1)]
)
def test_draws_agree_with_scipy(wide, a, b):
    with jax.enable_x64(wide):
        draws = dist.Truncated(dist.Normal(3, 2), 3 + 2 * a, 3 + 2 * b).sample(1, DRAWS)
    assert_follows(draws, stats.truncnorm(a, b, 3, 2).cdf)


@pytest.mark.parametrize("lower", [0, 1, -30])
def test_a_very_narrow_interval_is_uniform(lower):
    upper = lower + 1e-12
    ours, width = standard(lower, upper), upper - lower
    position = (np.asarray(ours.sample(2, DRAWS)) - lower) / width
    assert position.min() >= 0 and position.max() <= 1
    assert_mean(position, 1 / 2)
    assert_mean((position - 1 / 2) ** 2, 1 / 12)
    assert ours.log_density(lower + width / 2) == pytest.approx(-np.log(width))


@given(st.floats(-60, 60), st.floats(-10, 2), st.floats(0.01, 0.99))
def test_density_and_cdf_on_any_interval(lower, log_width, share):
    upper = lower + 10**log_width
    x = lower + share * min(upper - lower, 3 / max(lower, 0.03))

    def mass(a, b):
        return mpmath.ncdf(b) - mpmath.ncdf(a) if a < 0 else mpmath.ncdf(-a) - mpmath.ncdf(-b)

    with mpmath.workdps(60):
        log_density, cdf = mpmath.log(mpmath.npdf(x) / mass(lower, upper)), mass(lower, x) / mass(lower, upper)
    assert standard(lower, upper).log_density(x) == pytest.approx(float(log_density), abs=1e-8)
    assert standard(lower, upper).cdf(x) == pytest.approx(float(cdf), rel=1e-7, abs=1e-300)


def test_the_density_has_a_gradient_in_the_tail():
    slope = jax.jit(jax.grad(lambda mean: dist.Truncated(dist.Normal(mean, 1), 40).log_density(40.01)))(0.0)
    assert slope == pytest.approx(40.01 - 40.024969, abs=1e-6)


def test_reversed_bounds_are_an_error():
    with pytest.raises(ValueError, match="`lower` must be below `upper`"):
        standard(2, 1)


def test_the_quantile_function_is_exact_to_rounding():
    p = np.concatenate([np.geomspace(1e-300, 0.01, 2000), np.linspace(0.01, 0.6, 2000)])
    np.testing.assert_allclose(lower_quantile(p), stats.norm.ppf(p), rtol=1e-14, atol=1e-15)
