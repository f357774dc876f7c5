"""Planted errors, which the checkers must catch and name."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jgibbs as jg
from jgibbs import dist
from tests.analysis import ready_made
from tests.examples import pair, pair_density, x_given_y


def squares(state, data):
    return jnp.sum((data["y"] - state["mu"]) ** 2)


def normal_model(extra_shape=0.0, sd_power=-0.5):
    def mu(state, data):
        precision = 3 / state["sigma2"] + 1
        return dist.Normal((data["y"].sum() / state["sigma2"] + 0.5) / precision, precision**sd_power)

    def sigma2(state, data):
        return dist.InverseGamma(3 + 3 / 2 + extra_shape, 2 + squares(state, data) / 2)

    def log_density(state, data):
        return (
            -((state["mu"] - 0.5) ** 2) / 2
            - 5.5 * jnp.log(state["sigma2"])
            - (2 + squares(state, data) / 2) / state["sigma2"]
        )

    kernel = jg.gibbs(mu=mu, sigma2=sigma2)
    return jg.Model(
        kernel=kernel, init={"mu": 0.0, "sigma2": 1.0}, data={"y": [1.0, 2.0, 0.5]}, log_density=log_density
    )


PRIOR = ready_made.CASES["normal_sample"].prior


def simulate(key, state, data):
    return state, {"y": state["mu"] + jnp.sqrt(state["sigma2"]) * jax.random.normal(key, (3,))}


CHECKERS = {
    "check": lambda model: jg.check(0, model),
    "geweke": lambda model: jg.calibration.geweke(0, model, PRIOR, simulate),
    "simulation_based": lambda model: jg.calibration.simulation_based(0, model, PRIOR, simulate, thin=3),
}


@pytest.mark.parametrize("checker", CHECKERS.values(), ids=CHECKERS)
def test_a_right_model_passes_and_planted_errors_are_named(checker):
    assert len(checker(normal_model())) >= 2
    with pytest.raises(ValueError, match=r"^[^\n]*sigma2"):
        checker(normal_model(extra_shape=0.5))
    with pytest.raises(ValueError, match=r"^[^\n]*mu"):
        checker(normal_model(sd_power=-1))


def test_only_the_wrong_conditional_is_blamed():
    with pytest.raises(ValueError, match=r"disagrees with gibbs\(sigma2\)\. "):
        jg.check(0, normal_model(extra_shape=0.01))


def test_a_collapsed_conditional_passes_only_if_the_next_block_redraws():
    collapsed, rest = jg.gibbs(y=lambda state, data: dist.Normal(0, 1)), jg.gibbs(x=x_given_y)
    assert set(jg.check(0, pair(kernel=jg.compose(collapsed, rest)))["verdict"]) == {"agrees"}
    with pytest.raises(ValueError, match=r"disagrees with gibbs\(y\)\. "):
        jg.check(0, pair(kernel=jg.compose(rest, collapsed)))


def test_dependent_elements_drawn_at_once_are_caught():
    def log_density(state, data):
        return pair_density(dict(zip("xy", state["v"], strict=True)), data)

    kernel = jg.gibbs(v=lambda state, data: dist.Normal(0.6 * state["v"][::-1], 0.8))
    with pytest.raises(ValueError, match=r"disagrees with gibbs\(v\)"):
        jg.check(0, pair(kernel=kernel, init={"v": np.zeros(2)}, log_density=log_density))


def test_a_slice_samplers_density_and_a_stated_conditional_are_checked():
    wrong = jg.compose(jg.gibbs(x=x_given_y), jg.slice_sampler("y", lambda state, data: -(state["y"] ** 2) / 2))
    with pytest.raises(ValueError, match=r"disagrees with slice_sampler\(y\)\. "):
        jg.check(0, pair(kernel=wrong))
    with pytest.raises(ValueError, match=r"disagrees with conditionals\['y'\]\. "):
        jg.check(0, pair(conditionals={"y": x_given_y}))


def test_a_check_that_could_not_fail_is_refused():
    with pytest.raises(ValueError, match="has no `log_density`"):
        jg.check(0, pair(log_density=None))
    with pytest.raises(ValueError, match="no conditional that can be checked"):
        jg.check(0, pair(kernel=lambda key, state, data: {"x": -state["x"], "y": -state["y"]}))


def test_only_calibration_by_simulation_fails_a_kernel_that_ignores_the_data_by_standing_still():
    still = dataclasses.replace(
        normal_model(), kernel=lambda key, state, data: {k: state[k] + 0 for k in ("mu", "sigma2")}
    )
    assert len(CHECKERS["geweke"](still)) == 3
    with pytest.raises(ValueError, match="do not rank uniformly"):
        CHECKERS["simulation_based"](still)


@pytest.mark.slow
def test_the_biased_draw_for_grouped_data_is_caught():
    """Gelfand, Smith and Lee (1992) draw x from its truncated marginal, and then y given x."""

    def biased(key, state, data):
        (x_key, y_key), mean, S = dist.split(key), state["mu"].repeat(3, 0).T, state["Sigma"]
        x = dist.Truncated(dist.Normal(mean[0], jnp.sqrt(S[0, 0])), data["lower"][0], data["upper"][0]).sample(x_key)
        given_x = dist.Normal(mean[1] + S[0, 1] / S[0, 0] * (x - mean[0]), jnp.sqrt(S[1, 1] - S[0, 1] ** 2 / S[0, 0]))
        return {"_values": jnp.stack([x, dist.Truncated(given_x, data["lower"][1], data["upper"][1]).sample(y_key)])}

    case = ready_made.CASES["grouped_normal"]
    model = case.build()
    wrong = dataclasses.replace(model, kernel=jg.compose(biased, type(model.kernel)(model.kernel.blocks[1:])))
    with pytest.raises(ValueError, match=r"does not leave the posterior invariant: .*Sigma\[0, 1\]"):
        jg.calibration.geweke(0, wrong, case.prior, case.simulate)


@pytest.mark.parametrize(
    ("prior", "simulator", "message"),
    [
        (lambda key, data: {"mu": 0.0, "sigma2": jnp.ones(3)}, simulate, "`prior` must return the model's variables"),
        (PRIOR, lambda *arguments: simulate(*arguments)[1], r"`simulate` must return \(state, data\)"),
    ],
)
def test_mistakes_are_named(prior, simulator, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.calibration.geweke(0, normal_model(), prior, simulator)
