"""Whole paths against brute force and a Kalman filter, and walks on the integers."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import special, stats

import jgibbs as jg
from jgibbs import dist
from jgibbs.dist._banded import NormalChains
from jgibbs.dist._markov import MarkovChains
from tests.monte_carlo import assert_follows, assert_masses, assert_mean

pytestmark = pytest.mark.usefixtures("x64")


def by_brute_force(log_weights):
    """For one column: every path, and its log weight."""
    steps, count, memory = len(log_weights), log_weights.shape[1], log_weights.ndim - 2
    paths = np.array(list(product(range(count), repeat=steps)))
    padded = np.pad(paths, [(0, 0), (memory, 0)])
    return paths, sum(log_weights[t][tuple(padded[:, t : t + memory + 1].T)] for t in range(steps))


@jax.jit
def all_about(log_weights):
    chains, keys = MarkovChains(log_weights), jax.random.split(jax.random.key(0), 4000)
    slopes = jax.grad(lambda x: MarkovChains(x).log_totals().sum())(log_weights)
    draws = jax.vmap(chains.sample)(keys)
    return chains.log_totals(), chains.probabilities(), slopes, draws, chains.log_density(draws[0])


@given(st.sampled_from([(4, 3), (5, 2, 2), (3, 3, 3), (5, 2, 2, 2)]), st.sampled_from([1, 400]), st.integers(0, 10**6))
def test_random_chains_with_structural_zeros(shape, spread, seed):
    generator = np.random.default_rng(seed)
    log_weights = np.where(generator.random((*shape, 2)) < 0.25, -np.inf, generator.normal(0, spread, (*shape, 2)))
    columns = [by_brute_force(log_weights[..., column]) for column in (0, 1)]
    assume(all(np.isfinite(weights).any() for _, weights in columns))
    log_totals, probabilities, slopes, draws, log_density = map(np.asarray, all_about(log_weights))

    for column, (paths, weights) in enumerate(columns):
        chances, codes = special.softmax(weights), np.ravel_multi_index(draws[..., column].T, [shape[1]] * shape[0])
        each = np.einsum("p,ptk->tk", chances, np.eye(shape[1])[paths])
        assert log_totals[column] == pytest.approx(special.logsumexp(weights))
        np.testing.assert_allclose(probabilities[:, column], each, atol=1e-9)
        np.testing.assert_allclose(slopes[..., column].reshape(shape[0], -1, shape[1]).sum(1), each, atol=1e-9)
        assert np.isfinite(weights[codes]).all()
        assert_masses(codes, chances)
        log_density = log_density - special.log_softmax(weights)[codes[0]]
    assert log_density == pytest.approx(0, abs=1e-9)


FIRST, MOVES = np.log([0.2, 0.5, 0.3]), np.array([[0.7, 0.3, 0], [0.1, 0.6, 0.3], [0.2, 0, 0.8]])


def hidden_states(state, data):
    fits = dist.Normal(state["gap"] * np.arange(3), 1).log_density(data["y"][..., None])
    return FIRST, jnp.log(MOVES), fits


def test_forward_backward_draws_each_individuals_own_paths():
    y = np.array([[0.1, 2.0], [1.4, 1.9], [2.2, -0.3], [0.0, 0.4]])
    kernel = jg.forward_backward("z", hidden_states)
    draws = jg.run(0, kernel, {"gap": np.ones(20_000)}, {"y": y}, draws=1, keep="z")[1]["z"][:, 0]
    paths = np.array(list(product(range(3), repeat=4)))
    prior = np.exp(FIRST[paths[:, 0]]) * MOVES[paths[:, :-1], paths[:, 1:]].prod(1)
    for individual in (0, 1):
        weights = prior * stats.norm.pdf(y[:, individual], paths).prod(1)
        assert_masses(np.ravel_multi_index(np.transpose(draws[..., individual]), [3] * 4), weights / weights.sum())


def test_an_impossible_chain_is_reported():
    kernel = jg.compose(
        jg.forward_backward("z", lambda state, data: (jnp.array([0, -jnp.inf]), jnp.log(jnp.eye(2)), data)),
        jg.gibbs(x=lambda state, data: dist.Normal(0, 1)),
    )
    model = jg.Model(kernel=kernel, init={"x": 0.0}, data=np.array([[0, 0], [-np.inf, 0]]))
    with pytest.raises(FloatingPointError, match=r"forward_backward\(z\)"):
        jg.sample(0, model, chains=8, draws=4, warmup=0)


def test_forward_backward_passes_gewekes_test():
    def gap(state, data):
        precision = 1 + jnp.sum(state["z"] ** 2)
        return dist.Normal((2 + jnp.sum(state["z"] * data["y"])) / precision, precision**-0.5)

    def prior(key, data):
        gap_key, *keys = dist.split(key, 6)
        path = [dist.Categorical(logits=FIRST).sample(keys[0])]
        for step_key in keys[1:]:
            path.append(dist.Categorical(jnp.asarray(MOVES)[path[-1]]).sample(step_key))
        return {"gap": dist.Normal(2, 1).sample(gap_key), "z": jnp.stack(path)}

    def simulate(key, state, data):
        return state, {"y": dist.Normal(state["gap"] * state["z"], 1).sample(key)}

    kernel = jg.compose(jg.forward_backward("z", hidden_states), jg.gibbs(gap=gap))
    jg.calibration.geweke(0, jg.Model(kernel=kernel, init={"gap": 2.0}, data={"y": np.zeros(5)}), prior, simulate)


def walk_given(state, data):
    """A random walk from 0, seen with unit noise."""
    links = state["precision"] * jnp.append(jnp.full(len(data["y"]) - 1, 2.0), 1.0)
    return data["y"], [links + 1, -state["precision"]]


def kalman_smoother(y, step_variance):
    means, variances, mean, variance = [], [], 0.0, 0.0
    for value in y:
        gain = (variance + step_variance) / (variance + step_variance + 1)
        mean, variance = mean + gain * (value - mean), gain
        means.append(mean), variances.append(variance)
    for t in reversed(range(len(y) - 1)):
        back = variances[t] / (variances[t] + step_variance)
        means[t] += back * (means[t + 1] - means[t])
        variances[t] += back**2 * (variances[t + 1] - variances[t] - step_variance)
    return np.array(means), np.sqrt(variances)


def test_banded_normal_agrees_with_the_kalman_smoother():
    data, kernel = {"y": 3 * np.sin(np.arange(12.0))}, jg.banded_normal("x", walk_given)
    draws = np.asarray(jg.run(0, kernel, {"precision": np.full(20_000, 4.0)}, data, draws=1, keep="x")[1]["x"][:, 0])
    means, sds = kalman_smoother(data["y"], 0.25)
    for t in range(12):
        assert_follows(draws[:, t], stats.norm(means[t], sds[t]).cdf)
    marginal = kernel.blocks[0].conditional_of("x")({"precision": 4.0}, data)
    np.testing.assert_allclose([marginal.mean, marginal.sd], [means, sds])


@pytest.mark.parametrize("width", [1, 2, 4])
def test_normal_chains_agree_with_dense_algebra(width):
    generator, size = np.random.default_rng(width), 9
    root = np.triu(np.tril(generator.normal(size=(size, size)) + 3 * np.eye(size)), -width)
    precision, information, x = root @ root.T, generator.normal(size=(size, 1)), generator.normal(size=(size, 1))
    covariance = np.linalg.inv(precision)

    def bands_of(matrix):
        return np.stack([np.pad(np.diag(matrix, lead), (0, lead)) for lead in range(width + 1)], 1)[..., None]

    chains = NormalChains(information, bands_of(precision))
    dense = stats.multivariate_normal(covariance @ information[:, 0], covariance)
    mean, log_peak, _ = chains.peak()
    np.testing.assert_allclose([mean[:, 0], chains.mean_and_sd()[1][:, 0]], [dense.mean, np.diag(covariance) ** 0.5])
    np.testing.assert_allclose([log_peak, chains.log_density(x)], dense.logpdf([dense.mean, x[:, 0]]))
    slopes = jax.grad(lambda bands: NormalChains(information, bands).peak()[1])(bands_of(precision))
    np.testing.assert_allclose(slopes, bands_of(covariance - np.diag(np.diag(covariance)) / 2), atol=1e-12)
    deviations = jax.vmap(chains.sample)(jax.random.split(jax.random.key(0), 20_000))[..., 0] - dense.mean
    assert_mean(deviations[:, None] * deviations[..., None], covariance)


def test_banded_normal_passes_gewekes_test():
    def precision(state, data):
        return dist.Gamma(3 + 2.5, 2 + jnp.sum(jnp.diff(state["x"], prepend=0.0) ** 2) / 2)

    def prior(key, data):
        precision_key, steps_key = dist.split(key)
        drawn = dist.Gamma(3, 2).sample(precision_key)
        return {"precision": drawn, "x": jnp.cumsum(dist.Normal(0, drawn**-0.5).sample(steps_key, 5))}

    def simulate(key, state, data):
        return state, {"y": dist.Normal(state["x"], 1).sample(key)}

    kernel = jg.compose(jg.banded_normal("x", walk_given), jg.gibbs(precision=precision))
    jg.calibration.geweke(0, jg.Model(kernel=kernel, init={"precision": 1.0}, data={"y": np.zeros(5)}), prior, simulate)


@pytest.mark.parametrize(
    ("kernel", "returned", "message"),
    [
        (jg.forward_backward, (0.0, 0.0), r"must return \(first, moves, fits\)"),
        (jg.forward_backward, (0.0, 0.0, np.zeros(4)), "`fits` has shape"),
        (jg.forward_backward, (0.0, np.zeros((4, 2, 2)), np.zeros((4, 2))), r"`moves` has shape.*\(3, 2, 2\)"),
        (jg.banded_normal, (np.zeros(4), np.ones((2, 4))), "`bands` must be a list"),
        (jg.banded_normal, (np.zeros(4), [1.0, np.zeros(4)]), r"`bands\[1\]` has shape \(4,\). Give it \(3,\)"),
    ],
)
def test_mistakes_are_named(kernel, returned, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.run(0, kernel("x", lambda state, data: returned), {"other": [0.0]}, draws=1)


@pytest.mark.parametrize("sampler", [jg.slice_sampler, jg.metropolis])
@pytest.mark.parametrize("total", [jnp.sum, jnp.asarray])
@pytest.mark.slow
def test_walks_on_the_integers_reach_a_poisson_from_far_off(sampler, total):
    rates = np.array([0.4, 30])

    def log_density(state, data):
        return total(jax.scipy.stats.poisson.logpmf(state["n"], rates))

    kernel = sampler("n", log_density, support="discrete")
    draws = jg.run(0, kernel, {"n": np.full((4000, 2), 60)}, warmup=300, thin=100, draws=1)[1]["n"][:, 0]
    for column, rate in enumerate(rates):
        assert_masses(draws[:, column], stats.poisson.pmf(np.arange(201), rate))
