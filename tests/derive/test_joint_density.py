"""The joint density that the front end builds, which `check` has to take on trust, against SciPy."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from scipy import special, stats

import jgibbs as jg
from jgibbs._derive.rewrites.log_odds import as_log_odds
from tests.derive.helpers import audited, rewritten
from tests.monte_carlo import assert_chain_mean

pytestmark = pytest.mark.usefixtures("x64")
NORMAL = stats.norm


def given_m(observe):
    return lambda: observe(sample("m", dist.ImproperUniform(dist.constraints.real, (), ())))


def weighted(handler, fn, obs):
    with handler:
        sample("y", fn, obs=obs)


def right_censored(m):
    return dist.RightCensoredDistribution(dist.Normal(m, 1), np.array([False, True]))


CASES = {
    "a probability above 1": (
        lambda m: sample("y", dist.Bernoulli(jnp.exp(m)), obs=1),
        lambda m: m if m <= 0 else -np.inf,
    ),
    "a negative rate": (lambda m: sample("y", dist.Poisson(m), obs=0), lambda m: -m if m >= 0 else -np.inf),
    "weighted censoring": (
        lambda m: weighted(handlers.scale(scale=10.0), right_censored(m), np.array([0, 40.0])),
        lambda m: 10 * (NORMAL.logpdf(0, m) + NORMAL.logsf(40, m)),
    ),
    "masked censoring": (
        lambda m: weighted(handlers.mask(mask=jnp.array([True, m > 0])), right_censored(m), np.array([0, 1.0])),
        lambda m: NORMAL.logpdf(0, m) + (m > 0) * NORMAL.logsf(1, m),
    ),
    "outside an interval": (
        lambda m: sample("y", dist.IntervalCensoredDistribution(dist.Normal(m, 1), 1, 1), obs=np.array([-1, 1.0])),
        lambda m: np.log(NORMAL.cdf(-1, m) + NORMAL.sf(1, m)),
    ),
    "NaN at the example": (
        lambda m: sample("y", dist.Normal(0, 1), obs=jnp.sqrt(abs(m) - np.array([0, 1.4]))),
        lambda m: NORMAL.logpdf(np.sqrt(abs(m) - np.array([0, 1.4]))).sum(),
    ),
    "an observed 0": (lambda m: sample("y", dist.Exponential(jnp.exp(m)), obs=0.0), lambda m: m),
}


@pytest.mark.parametrize("name", CASES)
def test_the_log_density(name):
    observe, expected = CASES[name]
    model = jg.from_numpyro(given_m(observe))
    for m in (-1.5, 2.0):
        assert float(model.log_density({"m": m}, model.data)) == pytest.approx(expected(m))


def test_one_censored_value_in_a_plate_counts_for_each_element():
    def observe(m):
        with plate("n", 20):
            sample("y", dist.RightCensoredDistribution(dist.Normal(m, 1), True), obs=2.0)

    assert rewritten(given_m(observe)).site("y_censored").size == 20


def test_a_placeholder_is_not_weighted():
    def observe(m):
        with handlers.scale(scale=3.0):
            sample("y", dist.Exponential(jnp.exp(m)), obs=np.ones(2), obs_mask=np.array([True, False]))

    model = jg.from_numpyro(given_m(observe))
    found = model.log_density({"m": 0.0, "y_unobserved": np.array([5.0, 7.0])}, model.data)
    assert float(found) == pytest.approx(-3 * 1 - 5 - 3 * 7)


def test_a_site_that_is_merely_named_like_a_placeholder_keeps_its_mask():
    model = jg.from_numpyro(
        lambda: sample("x", dist.Normal(10, 1), obs=sample("x_unobserved", dist.Normal().mask(False)))
    )
    assert float(model.log_density({"x_unobserved": 8.0}, model.data)) == pytest.approx(NORMAL.logpdf(2))


def test_the_jacobian_of_the_log_odds_is_not_weighted():
    program = as_log_odds(audited(handlers.scale(lambda: sample("p", dist.Beta(2, 8)), 0.2)), {"p": "_p"})
    p, found = special.expit(0.7), program.total(program.terms, {"_p": 0.7}, program.data)
    assert float(found) == pytest.approx(0.2 * stats.beta.logpdf(p, 2, 8) + np.log(p * (1 - p)))


def test_a_missing_covariate_is_named():
    x = np.array([1, np.nan])
    with pytest.raises(ValueError, match="distribution of `y` has NaN in its parameters"):
        jg.from_numpyro(given_m(lambda m: sample("y", dist.Normal(m * x, 1), obs=x)))


@pytest.mark.slow
def test_float32_arguments_are_widened():
    def program(x):
        sample("y", dist.Normal(x.at[1].set(sample("gap", dist.Normal())), 1), obs=np.array([0, 2.0]))

    assert_chain_mean(jg.sample(0, jg.from_numpyro(program, jnp.zeros(2, "float32")))["posterior"]["gap"], 1)
