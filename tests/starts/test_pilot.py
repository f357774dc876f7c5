"""Modes that the starts would miss, and chains that would strand."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

import jgibbs as jg
from jgibbs import dist, starts
from jgibbs._workflow import run
from jgibbs.starts._mass import weigh
from jgibbs.starts._scouts import Tracks
from tests.monte_carlo import assert_chain_mean, assert_mean


def x_given_side(state, data):
    side = (state["x"] > 0).astype(int)
    return dist.Normal(data["centres"][side], data["sds"][side])


def humps_density(state, data):
    return jnp.logaddexp(*(data["log_weights"] + dist.Normal(data["centres"], data["sds"]).log_density(state["x"])))


def around(key, data):
    """A share of the starts is on the right."""
    return {"x": jnp.where(dist.Bernoulli(data["on_the_right"]).sample(key), 1, -1) * dist.Gamma(9, 1).sample(key)}


def humps(right_weight, on_the_right=0.0, search_modes=False, sds=(1, 1)):
    """Two normals so far apart that drawing from the nearer is a Gibbs step, which never crosses."""
    log_weights = np.log([1 - right_weight if right_weight < 1 else 1e-30, right_weight])
    data = {"centres": [-5000.0, 5000], "sds": np.array(sds, float), "log_weights": log_weights}
    kernel, data = jg.gibbs(x=x_given_side), data | {"on_the_right": on_the_right}
    return jg.Model(kernel=kernel, init=around, data=data, log_density=humps_density, search_modes=search_modes)


def x_of(idata):
    return idata["posterior"]["x"].values


@pytest.mark.parametrize("search_modes", [False, True])
def test_no_chain_stays_in_a_negligible_mode_where_all_would_start(search_modes):
    idata = jg.sample(0, humps(1, search_modes=search_modes), chains=256)
    assert_chain_mean(x_of(idata), 5000)
    assert "stayed where the mass is negligible, and were replaced" in idata["posterior"].attrs["starts"]


def test_modes_are_weighed_by_mass_and_not_by_height():
    # The left one is 3,000,000 times as high.
    with pytest.warns(jg.SamplingWarning, match="2 separate modes"):
        idata = jg.sample(0, humps(0.7, sds=(1e-5, 70)), chains=256)
    assert np.mean(x_of(idata) > 0) == pytest.approx(0.7, abs=0.03)


def test_a_slight_mode_is_not_passed_over_in_silence():
    with pytest.warns(jg.SamplingWarning, match="2 separate modes.* 255 near -5000, 1 near 5000"):
        jg.sample(0, humps(1e-5), chains=256)
    with pytest.warns(jg.SamplingWarning, match="One chain cannot show"):
        starts.draw(0, humps(0.5), 1)


def test_chains_that_strand_too_seldom_for_the_pilot_are_replaced_in_the_warm_up(monkeypatch):
    model = humps(1e-30, on_the_right=0.01)
    monkeypatch.setattr(
        run.initial, "choose", lambda key, model, count, sweeps, **_: starts.dispersed(key, model, count)
    )
    idata = jg.sample(0, model, chains=256, draws=100)
    assert x_of(idata).shape == (256, 100) and len(np.unique(x_of(idata))) == 256 * 100
    assert_chain_mean(x_of(idata), -5000)
    assert "after 100 sweeps of warm-up, copies of other chains replaced" in idata["posterior"].attrs["starts"]
    # With no warm-up there is nothing but kept draws, and those are never replaced.
    with pytest.warns(jg.SamplingWarning, match="stray chains"):
        assert (x_of(jg.sample(0, model, chains=256, draws=100, warmup=0)) > 0).any()
    # Nor is a chain replaced that is low down in a mode that matters.
    with pytest.warns(jg.SamplingWarning, match="separate modes"):
        jg.sample(0, humps(0.01, on_the_right=0.01, sds=(1e-5, 70)), chains=256, draws=100)


def fragile(key, state, data):
    return {"x": jnp.where(state["x"] > 100, jnp.nan, dist.Normal(0, 1).sample(key))}


def sometimes_far(key, data):
    return {"x": 1000.0 * dist.Bernoulli(data).sample(key)}


def test_a_chain_that_meets_nan_from_a_bad_start_is_replaced_unless_most_do():
    idata = jg.sample(0, jg.Model(kernel=fragile, init=sometimes_far, data=0.1), chains=64)
    assert_chain_mean(x_of(idata) ** 2, 1)
    assert "that met NaN" in idata["posterior"].attrs["starts"]
    with pytest.raises(FloatingPointError, match="fragile gave NaN or infinity at sweep 0"):
        jg.sample(0, jg.Model(kernel=fragile, init=sometimes_far, data=0.9), chains=64)


def test_the_users_own_starts_are_kept_but_a_mode_that_they_miss_is_named():
    with pytest.warns(jg.SamplingWarning, match=r"from `init` have missed a mode.* about (29|30|31)\.\d% of the mass"):
        assert (x_of(jg.sample(0, humps(0.3), chains=256, init={"x": -1.0})) < 0).all()
    jg.sample(0, humps(1e-30), chains=256, init={"x": -1.0})


def test_each_case_of_a_batch_finds_its_own_modes():
    with pytest.warns(jg.SamplingWarning, match="1 of 3 cases"):
        batch = jg.sample_batch(0, humps, [1e-30, 1, 0.5])
    assert batch["verdicts"]["converged"].values.tolist() == [True, True, False]
    assert (x_of(batch) > 0).mean((0, 1))[:2].tolist() == [0, 1]


@pytest.mark.parametrize("shape", [(4, 6), (300,)])
def test_independent_elements_each_take_their_heavier_side(shape):
    """Those of `x` choose alone, and those of `y` together with those of `z`."""
    heavier = np.random.default_rng(0).random((2, *shape)) < 0.5

    def log_density(state, data):
        sides = jnp.stack([state["x"], state["y"]])
        return -jnp.sum((abs(sides) - 50) ** 2 / 2 + 40 * ((sides > 0) != heavier)) - jnp.sum(gap(state) ** 2) / 2

    def gap(state):
        return state["z"] - 30 * jnp.sign(state["y"])

    kernel = jg.gibbs(
        x=lambda state, data: dist.Normal(50 * jnp.sign(state["x"]), 1),
        y=lambda state, data: dist.Normal(50 * jnp.sign(state["y"]), 1),
        z=lambda state, data: dist.Normal(30 * jnp.sign(state["y"]), 1),
    )
    init = dict.fromkeys("xyz", np.full(shape, -2.5))
    model = jg.Model(kernel=kernel, init=init, log_density=log_density, search_modes=False)
    with pytest.warns(jg.SamplingWarning, match="many modes, and the heaviest known was pieced together"):
        values = starts.draw(0, model, 16).values
    assert ((np.stack([values["x"], values["y"]], 1) > 0) == heavier).all()


def test_the_entropy_of_labels_counts_towards_a_modes_mass():
    """200 labels are free on the left and fixed on the right. The left is far lower, and has 80% of the mass."""

    def labels(state, data):
        return dist.Bernoulli(jnp.where(state["x"] > 0, 1e-9, 0.5) + np.zeros(200))

    def log_density(state, data):
        return humps_density(state, data) + labels(state, data).log_density(state["z"]).sum()

    kernel = jg.gibbs(x=x_given_side, z=labels)
    model = dataclasses.replace(humps(0.2, on_the_right=1.0), kernel=kernel, log_density=log_density)
    assert np.mean(starts.draw(0, model, 1000).values["x"] < 0) == pytest.approx(0.8, abs=0.08)


def test_a_loop_of_the_users_own_is_not_run_from_far_out():
    def count_down(key, state, data):
        return {"x": lax.while_loop(lambda x: x > 10, lambda x: x - 1, state["x"]) * 0 + dist.Normal(0, 1).sample(key)}

    model = jg.Model(kernel=count_down, init={"x": 0.0}, log_density=lambda state, data: -(state["x"] ** 2) / 2)
    assert_mean(starts.draw(0, dataclasses.replace(model, search_modes=False), 64).values["x"], 0)


@pytest.mark.parametrize("dimension", [1, 5, 100])
def test_the_bounds_hold_the_true_mass_closely(dimension):
    """Skewed elements around a level that they share, as group effects are."""
    generator = np.random.default_rng(0)
    level = 100 * generator.normal(size=(32, 16, 1))
    points = np.concatenate([level, level + np.log(generator.gamma(20, size=(32, 16, dimension)))], -1)

    def log_density(x, labels=None):
        return stats.norm.logpdf(x[..., 0], 0, 100) + np.sum(20 * (y := x[..., 1:] - x[..., :1]) - np.exp(y), -1)

    tracks = Tracks({}, points, np.zeros((32, 16, 0)), log_density(points))
    least, most = weigh(tracks, np.ones(dimension + 1), log_density, generator, 256)
    assert least - 0.1 < dimension * special.gammaln(20) < most + 0.1
    assert most - least < 0.3 + dimension / 2


def test_discrete_starts_that_the_data_rule_out_are_named():
    kernel = jg.gibbs(
        x=lambda state, data: dist.Normal(0, 1 / state["alive"]), alive=lambda state, data: dist.Bernoulli(0.5)
    )
    with pytest.raises(FloatingPointError, match=r"the data rule out the starting values of \['alive'\]. Give `init`"):
        jg.sample(0, jg.Model(kernel=kernel, init={"alive": 0}), chains=8)
