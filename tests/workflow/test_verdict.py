"""When a run that does not converge ends, and what it says."""

import jax.numpy as jnp
import numpy as np
import pytest

import jgibbs as jg
from jgibbs import dist
from tests.examples import pair
from tests.starts.test_pilot import humps


def failure_of(model, **options):
    with pytest.warns(jg.SamplingWarning, match="not converged") as seen:
        idata = jg.sample(0, model, **{"chains": 64} | options)
    (message,) = [str(warning.message) for warning in seen if "not converged" in str(warning.message)]
    return message, idata["posterior"].attrs["sweeps"]


def test_separate_modes_end_the_run_early():
    message, sweeps = failure_of(humps(0.25), chains=256)
    assert "stopped falling" in message and "2 separate modes" in message and "near -5000" in message
    assert sweeps == 1700


def test_switched_labels_are_named():
    def means(state, data):
        return dist.Normal(jnp.where(state["mu"] == state["mu"].max(), 30.0, 0.0), 1)

    message, sweeps = failure_of(jg.Model(kernel=jg.gibbs(mu=means), init={"mu": [0.0, 0.0]}, support={"mu": "real"}))
    assert "the same values of mu in different orders" in message and "Order the components" in message
    assert sweeps == 1700


def test_a_ridge_is_named():
    kernel = jg.gibbs(
        a=lambda state, data: dist.Normal(3 - state["b"], 1), b=lambda state, data: dist.Normal(3 - state["a"], 1)
    )
    message, sweeps = failure_of(jg.Model(kernel=kernel, init={"b": 0.0}), chains=256)
    assert "a ridge, on which a and b move together" in message and sweeps <= 3300


def test_a_drift_is_named():
    model = jg.Model(kernel=jg.gibbs(x=lambda state, data: dist.Normal(state["x"] + 1, 1)), init={"x": 0.0})
    assert "all drift one way in x" in failure_of(model)[0]


def test_a_slow_run_whose_rhat_still_falls_goes_on():
    posterior = jg.sample(0, pair(0.99), chains=64)["posterior"]
    assert posterior.attrs["converged"] and posterior.attrs["sweeps"] > 6000


def test_a_larger_max_sweeps_buys_patience():
    assert failure_of(humps(0.25), chains=256, max_sweeps=100_000)[1] == 6500


@pytest.mark.parametrize("summary_only", [False, True])
def test_a_run_that_passes_on_ranks_alone_warns_and_says_so_in_the_row(summary_only):
    kernel = jg.gibbs(wild=lambda state, data: dist.StudentT(1, 0, 1), tame=lambda state, data: dist.Normal(0, 1))
    with pytest.warns(jg.SamplingWarning, match=r"Do not rely on the mean and sd of wild \(R-hat 1\.\d+\): "):
        table = jg.summary(jg.sample(0, jg.Model(kernel=kernel, init={"wild": 0.0}), summary_only=summary_only))
    assert table["status"].to_dict() == {"wild": "heavy tails", "tame": "ok"}
    assert table["note"].str.contains("mean and sd are unreliable").to_dict() == {"wild": True, "tame": False}


def test_short_chains_say_which_rhat_decides():
    table = jg.summary(jg.sample(0, pair(rho=0.9), superchains=8, draws=5, warmup=100))
    assert np.all(table["split_rhat"] > 1.2) and table["note"].str.endswith("nested_rhat decides").all()
