"""Slice and Metropolis updates."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from tests.monte_carlo import assert_follows, assert_mean

pytestmark = pytest.mark.usefixtures("x64")
both = pytest.mark.parametrize("sampler", [jg.slice_sampler, jg.metropolis])
CHAINS = 5000


def target(state, data):
    return data.log_density(state["x"])


def final_states(kernel, start, data=None, warmup=150, sweeps=60):
    states = {"x": np.broadcast_to(start, (CHAINS, *np.shape(start)))}
    return jg.run(0, kernel, states, data, draws=1, warmup=warmup, thin=sweeps)[0]


@both
def test_independent_elements_on_very_different_scales(sampler):
    shapes = np.array([0.5, 3, 1e4])
    x = final_states(sampler("x", target, support="positive"), shapes, dist.Gamma(shapes, 1))["x"]
    for column, shape in zip(x.T, shapes, strict=True):
        assert_follows(column, stats.gamma(shape).cdf)


@both
def test_dependent_elements_are_updated_in_turn(sampler):
    x = final_states(sampler("x", target), [3.0, -3.0], dist.MultivariateNormal([0, 0], [[1, 0.7], [0.7, 1]]))["x"]
    assert_follows(x[:, 1], stats.norm.cdf)
    assert_mean(x[:, 0] * x[:, 1], 0.7)


def test_a_simplex():
    kernel = jg.slice_sampler("x", target, support="simplex")
    x = final_states(kernel, [0.2, 0.3, 0.5], dist.Dirichlet([1, 2, 4]), warmup=20, sweeps=20)["x"]
    assert_follows(x[:, 2], stats.beta(4, 3).cdf)


@both
def test_one_sweep_leaves_the_target_invariant_whatever_the_step(sampler):
    def two_pieces(state, data):
        return jnp.where((state["x"] > 0.2) & (state["x"] < 0.5), -jnp.inf, 0.0)

    def cdf(x):
        return (np.minimum(x, 0.2) + np.maximum(x - 0.5, 0)) / 0.7

    start = np.random.default_rng(0).uniform(0, 0.7, 200_000)
    start += 0.3 * (start > 0.2)
    x = jg.run(0, sampler("x", two_pieces, support="unit_interval"), {"x": start}, draws=1)[0]["x"]
    assert np.mean(abs(x - start) > 1e-9) > 0.5
    assert_follows(x, cdf)


@both
def test_tuning_stops_with_warmup(sampler):
    kernel, data = sampler("x", target), dist.Normal(0, 1e-3)
    tuned = jg.run(0, kernel, {"x": np.zeros(200)}, data, draws=1, warmup=200)[0]
    later = jg.run(0, kernel, tuned, data, draws=1, thin=50, first_sweep=201)[0]
    step = f"_{sampler.__name__}:x"
    assert np.median(tuned[step]) < -4
    np.testing.assert_array_equal(later[step], tuned[step])


@both
def test_a_misspelt_support_is_named(sampler):
    with pytest.raises(ValueError, match="`support` must be one of"):
        sampler("x", target, support="postive")


def drifting_proposal(state, data):
    return jg.dist.Normal(0.5 * state["x"] + 1, 1.5)


def standard_normal(state, data):
    return -(state["x"] ** 2) / 2


def test_a_lopsided_proposal_is_corrected():
    kernel = jg.metropolis("x", standard_normal, proposal=drifting_proposal)
    draws = jg.run(0, kernel, {"x": np.zeros(5000)}, draws=1, warmup=200)[1]["x"]
    assert_follows(draws, stats.norm.cdf)
    with pytest.raises(TypeError, match="`support` and `scale` are for the random walk"):
        jg.metropolis("x", standard_normal, support="positive", proposal=drifting_proposal)
