import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from tests.examples import pair, x_given_y, y_given_x
from tests.monte_carlo import assert_chain_mean, assert_follows, assert_masses, assert_mean

pytestmark = pytest.mark.usefixtures("x64")
OVERRELAXED = jg.overrelaxed(x=lambda state, data: data)
COUNT = 100_000


def cut(lower, upper):
    return dist.Truncated(dist.Normal(1.0, 2.0), 1.0 + 2 * lower, 1.0 + 2 * upper), stats.truncnorm(lower, upper, 1, 2)


def steps(distribution, starts, count):
    return np.asarray(jg.run(0, OVERRELAXED, {"x": starts}, distribution, draws=count)[1]["x"])


@pytest.mark.parametrize(
    ("ours", "theirs", "crosses"),
    [
        (dist.Normal(1.0, 2.0), stats.norm(1, 2), True),
        (*cut(-1, 2), True),
        (*cut(-np.inf, -3), True),
        (*cut(0.5, np.inf), True),
        (*cut(15, 15.1), True),
        (*cut(30, np.inf), False),
        (dist.Beta(1.0, 1.0), stats.beta(1, 1), True),
        (dist.Beta(1.2, 40.0), stats.beta(1.2, 40), True),
        (dist.Beta(0.5, 3.0), stats.beta(0.5, 3), False),
        (dist.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3), False),
    ],
)
def test_an_overrelaxed_step_keeps_its_distribution_and_tends_to_cross_the_median(ours, theirs, crosses):
    starts = theirs.rvs(COUNT, random_state=0)
    draws = steps(ours, starts, 8)
    assert_follows(draws[:, 0], theirs.cdf)
    assert_follows(draws[:, -1], theirs.cdf)
    agreement = 12 * (theirs.cdf(starts) - 0.5) * (theirs.cdf(draws[:, 0]) - 0.5)
    if crosses:
        assert agreement.mean() < -0.3
    else:
        assert_mean(agreement, 0)


@pytest.mark.parametrize(
    ("ours", "theirs", "start"),
    [
        (dist.Normal(1.0, 2.0), stats.norm(1, 2), -1e9),
        (*cut(-1, 2), 50.0),
        (dist.Beta(3.0, 2.0), stats.beta(3, 2), 0.0),
    ],
)
def test_an_overrelaxed_step_forgets_a_start_with_no_mass(ours, theirs, start):
    assert_follows(steps(ours, np.full(COUNT, start), 30)[:, -1], theirs.cdf)


@pytest.mark.parametrize("p", [0.0, 0.1, 0.4, 0.5, 0.8, 1.0])
def test_an_overrelaxed_bernoulli_flips_more_often_but_never_for_certain(p):
    starts = stats.bernoulli(p).rvs(COUNT, random_state=0)
    drawn = steps(dist.Bernoulli(p), starts, 1)[:, 0]
    assert_masses(drawn, [1 - p, p])
    assert_mean(drawn != starts, min(2 * p, 2 * (1 - p), 3 * p * (1 - p)))


@pytest.mark.slow
def test_overrelaxing_speeds_up_a_correlated_pair():
    kernel = jg.overrelaxed(x=x_given_y, y=y_given_x)
    plain, quick = (jg.sample(0, m, chains=256, draws=500)["posterior"] for m in (pair(0.9), pair(0.9, kernel=kernel)))
    assert_chain_mean(quick["x"] * quick["y"], 0.9)
    assert jg.diagnostics.ess(quick["x"]) > 2 * jg.diagnostics.ess(plain["x"])


def count(key, state, data):
    return {"n": state["n"] + 1}


@pytest.mark.parametrize("period", [3, lambda data: data["period"]])
def test_every_skips_sweeps_however_a_run_is_cut(period):
    kernel, starts, data = jg.every(period, count), {"n": np.zeros(2, int)}, {"period": 3}
    assert jg.run(0, kernel, starts, data, draws=7)[1]["n"][0].tolist() == [1, 1, 1, 2, 2, 2, 3]
    assert jg.run(0, kernel, starts, data, draws=3, first_sweep=5)[1]["n"][0].tolist() == [0, 1, 1]


def test_every_holds_in_sample_for_a_variable_with_no_start():
    kernel = jg.compose(jg.gibbs(x=x_given_y, y=y_given_x), jg.every(2, jg.gibbs(z=x_given_y)))
    z = jg.sample(0, pair(kernel=kernel), chains=64, draws=200)["posterior"]["z"].values
    np.testing.assert_array_equal(z[:, ::2], z[:, 1::2])
    assert_follows(z[:, ::20], stats.norm.cdf)


def test_a_step_size_is_tuned_by_its_own_count_of_updates():
    kernel = jg.every(32, jg.metropolis("x", lambda state, data: -((1000 * state["x"]) ** 2) / 2))
    x = jg.run(0, kernel, {"x": np.zeros(200)}, warmup=3200, draws=20, thin=32)[1]["x"]
    assert 0.3 < np.mean(np.diff(x) != 0) < 0.6


def test_a_replaced_update_keeps_its_period():
    model = pair(kernel=jg.compose(jg.every(5, jg.gibbs(x=x_given_y)), jg.gibbs(y=y_given_x)))
    assert "metropolis(x) every 5 sweeps" in repr(model.with_update("x", jg.metropolis("x", model.log_density)).kernel)
    with pytest.raises(ValueError, match="different periods"):
        model.with_update(["x", "y"], model.kernel)


def test_check_accepts_a_collapsed_step_only_if_each_is_followed_by_a_fresh_draw():
    collapsed, fresh = jg.gibbs(x=lambda state, data: dist.Normal(0, 1)), jg.gibbs(y=y_given_x)
    assert set(jg.check(0, pair(kernel=jg.compose(collapsed, fresh)))["verdict"]) == {"agrees"}
    for stale in (jg.every(10, fresh), jg.overrelaxed(y=y_given_x)):
        with pytest.raises(ValueError, match=r"disagrees with gibbs\(x\)"):
            jg.check(0, pair(kernel=jg.compose(collapsed, stale)))


def test_bad_periods_are_refused():
    with pytest.raises(ValueError, match="`period`"):
        jg.every(0, count)
    with pytest.raises(ValueError, match="has a period already"):
        jg.every(2, jg.every(3, count))
    with pytest.raises(TypeError, match="`period` must return one whole number"):
        jg.run(0, jg.every(lambda data: 2.5, count), {"n": np.zeros(2, int)}, draws=1)
