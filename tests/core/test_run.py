import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from tests.examples import PAIR_KERNEL, x_given_y, y_given_x
from tests.monte_carlo import assert_follows, assert_mean

pytestmark = pytest.mark.usefixtures("x64")
DATA = {"rho": 0.6}


def starts(chains):
    return {"y": np.linspace(-3, 3, chains)}


def test_a_gibbs_sweep_reaches_its_target():
    final, draws = jg.run(0, PAIR_KERNEL, starts(20_000), DATA, draws=2, warmup=30)
    assert draws["x"].shape == (20_000, 2)
    np.testing.assert_array_equal(final["x"], draws["x"][:, -1])
    assert_follows(final["x"], stats.norm.cdf)
    assert_mean(final["x"] * final["y"], 0.6)
    assert_mean(draws["x"][:, 0] * draws["x"][:, 1], 0.6**2)


def test_draws_do_not_depend_on_how_a_run_is_cut():
    whole = jg.run(1, PAIR_KERNEL, starts(6), DATA, draws=8)[1]["x"]
    for first in (0, 3):
        states = {"y": starts(6)["y"][first : first + 3], "x": np.zeros(3)}
        for sweep in (0, 4):
            states, part = jg.run(1, PAIR_KERNEL, states, DATA, draws=4, first_chain=first, first_sweep=sweep)
            np.testing.assert_allclose(part["x"], whole[first : first + 3, sweep : sweep + 4], rtol=1e-12)
    thinned = jg.run(1, PAIR_KERNEL, starts(6), DATA, draws=2, warmup=2, thin=3, keep="x")[1]
    assert list(thinned) == ["x"]
    np.testing.assert_allclose(thinned["x"], whole[:, [4, 7]], rtol=1e-12)


def test_run_works_under_jit_and_vmap_with_no_callback():
    def product(key, rho):
        final, _ = jg.run(key, PAIR_KERNEL, starts(5000), {"rho": rho}, draws=1, warmup=30)
        return final["x"] * final["y"]

    batched, keys, rhos = jax.jit(jax.vmap(product)), jax.random.split(jax.random.key(0), 3), jnp.array([-0.5, 0, 0.7])
    assert_mean(batched(keys, rhos).T, np.asarray(rhos))
    assert "callback" not in batched.lower(keys, rhos).as_text()


def test_run_works_in_float32():
    with jax.enable_x64(False):
        final, _ = jg.run(0, PAIR_KERNEL, starts(20_000), DATA, draws=1, warmup=30)
    assert final["x"].dtype == np.float32
    assert_follows(final["x"], stats.norm.cdf)


def test_kernels_are_closed_under_composition():
    def flip(key, state, data):
        return {"x": -state["x"]}

    nested = jg.compose(jg.compose(jg.gibbs(x=x_given_y)), jg.gibbs(y=y_given_x))
    assert nested == PAIR_KERNEL
    assert repr(jg.compose(nested, flip)) == "Kernel(gibbs(x), gibbs(y), flip)"
    state = {"x": 0.0, "y": 1.0}
    assert jg.compose(nested, flip)(0, state, DATA)["x"] == -nested(0, state, DATA)["x"]
    assert state == {"x": 0.0, "y": 1.0}


def test_a_scalar_conditional_fills_a_vector_with_independent_draws():
    final, _ = jg.run(0, jg.gibbs(z=lambda state, data: dist.Normal(0, 1)), {"z": np.zeros((5000, 2))}, draws=1)
    assert_mean(final["z"][:, 0] * final["z"][:, 1], 0)


def test_an_integer_start_does_not_round_a_continuous_variable():
    final, _ = jg.run(0, PAIR_KERNEL, {"x": [0, 1], "y": [0, 1]}, DATA, draws=1)
    assert (final["x"] % 1 != 0).all()


@pytest.mark.parametrize(
    ("kernel", "states", "options", "message"),
    [
        (jg.gibbs(x=lambda state, data: 1.0), {"x": [0.0]}, {}, "must return a distribution"),
        (lambda key, state, data: 1.0, {"x": [0.0]}, {}, "must return a dict"),
        (PAIR_KERNEL, {"x": [0.0]}, {}, "gibbs.x. looked up 'y'"),
        (PAIR_KERNEL, {"x": [0.0], "y": [0.0, 1.0]}, {}, "chains along its first axis"),
        (PAIR_KERNEL, {"x": [0.0], "y": [[0.0, 1.0]]}, {}, "`x`, of shape"),
        (PAIR_KERNEL, {"y": [0.0]}, {"keep": "z"}, "`keep` must name"),
        (PAIR_KERNEL, {"y": [0.0]}, {"thin": 0}, "`thin` must be at least 1"),
        ("x", {"y": [0.0]}, {}, "`kernel` must come from"),
    ],
)
def test_mistakes_are_named(kernel, states, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.run(0, kernel, states, DATA, draws=1, **options)
