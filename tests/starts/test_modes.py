import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist, starts
from tests.examples import pair, sliced
from tests.monte_carlo import assert_follows, assert_mean


def double_well(state, data):
    return -((state["x"] ** 2 - 4) ** 2)


def mixture(state, data):
    return jnp.logaddexp(*(data["log_weights"] + dist.Normal(np.array([-6, 6]), data["sds"]).log_density(state["x"])))


def two_humps(log_weights):
    return sliced(mixture, init=5.0, data={"log_weights": log_weights, "sds": [0.5, 1.0]})


def test_a_mode_comes_with_its_curvature():
    modes = starts.find_modes(0, pair(rho=0.9))
    assert len(modes) == 1
    np.testing.assert_allclose(modes.location, [[0, 0]], atol=1e-4)
    np.testing.assert_allclose(modes.covariance, [[[1, 0.9], [0.9, 1]]], rtol=1e-5)


def test_the_search_includes_the_jacobian():
    # The log of a Gamma(3, 2) variable peaks at log(3/2), with variance 1/3.
    model = sliced(lambda state, data: dist.Gamma(3, 2).log_density(state["x"]), 1.0, "positive")
    modes = starts.find_modes(0, model)
    assert modes.values["x"] == pytest.approx([1.5], rel=1e-3)
    assert modes.covariance.item() == pytest.approx(1 / 3, rel=1e-3)


def test_a_stationary_point_that_is_no_maximum_is_not_a_mode():
    model = sliced(double_well)
    np.testing.assert_allclose(np.sort(starts.find_modes(0, model).values["x"]), [-2, 2], atol=1e-3)
    at_zero = dataclasses.replace(model, init=lambda key, data: {"x": 0.0})
    assert len(starts.find_modes(0, at_zero, pilot=False)) == 0
    np.testing.assert_allclose(np.sort(starts.find_modes(0, at_zero).values["x"]), [-2, 2], atol=1e-3)


def test_modes_are_weighted_by_mass_and_negligible_ones_dropped():
    def wide(key, data):
        return {"x": dist.Normal(0, 6).sample(key)}

    modes = starts.find_modes(0, dataclasses.replace(two_humps(np.log([0.3, 0.7])), init=wide))
    np.testing.assert_allclose(modes.values["x"], [6, -6], atol=1e-3)
    np.testing.assert_allclose(modes.weight, [0.7, 0.3], rtol=1e-3)
    assert len(starts.find_modes(0, dataclasses.replace(two_humps([-20.0, 0.0]), init=wide))) == 1


def test_the_mixture_is_of_multivariate_t():
    modes = starts.find_modes(0, pair(rho=0.9))
    mixture = starts.t_mixture(modes, df=4)
    points = mixture.sample(0, 50_000)
    assert_follows(points[:, 0], stats.t(4).cdf)
    distances = np.sum(points @ np.linalg.inv([[1, 0.9], [0.9, 1]]) * points, 1)
    assert_follows(distances / 2, stats.f(2, 4).cdf)
    scipys = stats.multivariate_t(modes.location[0], modes.covariance[0], df=4)
    np.testing.assert_allclose(mixture.log_density(points[:9]), scipys.logpdf(points[:9]))


def test_starts_are_distinct_cover_each_mode_and_draw_on_enough_candidates():
    drawn = starts.draw(0, sliced(double_well), 4000)
    assert len(np.unique(drawn.values["x"])) == 4000
    weights = np.exp(drawn.log_weights)
    assert weights.sum() ** 2 / np.sum(weights**2) >= 2 * 4000
    assert_mean(drawn.values["x"] > 0, 0.5)


def test_resampling_turns_the_mixture_into_the_target():
    assert_follows(starts.draw(0, pair(), 2000, candidates=200_000).values["x"], stats.norm.cdf)


def test_a_funnel_has_no_mode_and_gets_starts_that_are_spread_out():
    y = np.array([1, -1, 0.5, -0.5])

    def joint(state, data):
        effects = dist.Normal(state["mu"], state["tau"]).log_density(state["theta"])
        return jnp.sum(effects + dist.Normal(state["theta"], 1).log_density(y))

    def mu(state, data):
        return dist.Normal(state["theta"].mean(), state["tau"] / 2)

    def theta(state, data):
        share = state["tau"] ** 2 / (1 + state["tau"] ** 2)
        return dist.Normal(state["mu"] + share * (y - state["mu"]), jnp.sqrt(share))

    kernel = jg.compose(jg.gibbs(mu=mu, theta=theta), jg.slice_sampler("tau", joint, support="positive"))
    model = jg.Model(kernel=kernel, init={"mu": 0.0, "theta": y, "tau": 1.0}, log_density=joint)
    with pytest.warns(jg.SamplingWarning, match="no mode was found"):
        drawn = starts.draw(0, model, 400)
    assert drawn.modes is None
    assert 1e-6 < drawn.values["tau"].min() < 0.3 and 3 < drawn.values["tau"].max() < 1e3
    tau = jg.sample(0, model, init=drawn, draws=2000, max_rhat=1.2)["posterior"]["tau"]
    assert_mean((tau < 0.8986).mean("draw"), 0.5)


def test_a_model_with_no_density_starts_from_dispersed_points():
    drawn = starts.draw(0, pair(log_density=None), 100)
    assert "no log density" in drawn.method
    assert drawn.values["x"].std() > 1
    with pytest.raises(ValueError, match="cannot be searched for modes"):
        starts.find_modes(0, pair(log_density=None))


def test_a_start_outside_the_support_is_named():
    with pytest.raises(ValueError, match="`init` gives starting values"):
        starts.dispersed(0, sliced(double_well, -1.0, "positive"), 4)
