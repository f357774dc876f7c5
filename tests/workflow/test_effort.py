"""The default number of chains, and runs that go on until they have enough effective draws."""

import arviz as az
import jax
import numpy as np
import pytest

import jgibbs as jg
from jgibbs import dist
from jgibbs._core.plan import plan_of
from jgibbs._workflow import settings
from jgibbs._workflow.effort import effective_draws, usual_chains


def sticky_conditional(state, data):
    return dist.Normal(0.8 * state["x"], 0.6)


STICKY = jg.Model(kernel=jg.gibbs(x=sticky_conditional), init={"x": np.zeros(2)}, support={"x": "real"})


def log_odds_fit(state, data):
    return jax.nn.log_sigmoid(data @ state["b"]).sum() - (state["b"] ** 2).sum()


@pytest.mark.parametrize(("rows", "on_a_cpu"), [(2, 1024), (3_000, 32), (10_000, 16), (1_000_000, 16)])
def test_dear_sweeps_get_few_chains_unless_there_is_a_gpu(rows, on_a_cpu):
    model = jg.Model(kernel=jg.hamiltonian("b", log_odds_fit), init={"b": np.zeros(2)}, data=np.ones((rows, 2)))
    with jax.enable_x64(True):
        plan = plan_of(model)
    assert usual_chains(plan, "cpu") == on_a_cpu
    assert usual_chains(plan, "gpu") == (1024 if rows < 1e6 else 64)


def test_effective_draws_are_the_smaller_of_arvizs_bulk_and_tail():
    generator = np.random.default_rng(0)
    # The signs alternate, which flatters the bulk and does nothing for the tails.
    x = np.repeat(abs(generator.normal(size=(100, 1, 8))), 6, 0) * (-1) ** np.arange(600)[:, None, None]
    x = x * generator.uniform(0.99, 1.01, x.shape)
    bulk, tail = az.ess(x[:, 0].T, method="bulk"), az.ess(x[:, 0].T, method="tail", prob=(0.05, 0.95))
    assert tail < bulk / 3
    assert effective_draws(lambda scalars: x[:, scalars], x.shape, 1000) == pytest.approx([float(tail)], 0.02)


@pytest.mark.parametrize(("options", "wanted"), [({"chains": 4}, 1000), ({"chains": 64, "ess": 30_000}, 30_000)])
def test_a_run_ends_soon_after_it_has_its_effective_draws(options, wanted):
    x = jg.sample(0, STICKY, max_rhat=1.1, **options)["posterior"]["x"].values
    sizes = [az.ess(x[..., i], method="bulk") for i in range(2)]
    assert wanted <= min(sizes) < 2.5 * wanted


def test_a_summary_alone_goes_by_the_chains_means():
    table = jg.summary(jg.sample(0, STICKY, chains=256, ess=200_000, summary_only=True))
    assert 200_000 <= table["ess"].min() < 500_000


def test_a_run_that_cannot_get_them_says_so():
    with pytest.warns(jg.SamplingWarning, match=r"x\[.\] has only [\d,]+ effective draws.*`ess` is 100,000"):
        assert jg.sample(0, STICKY, chains=4, ess=100_000, max_sweeps=5000)["posterior"].attrs["converged"]


@pytest.mark.parametrize(("options", "message"), [({"ess": 0}, "`ess` must"), ({"ess": 9, "draws": 9}, "only one")])
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jg.sample(0, STICKY, **options)


def test_the_usual_ess_gives_way_to_the_room_for_draws_and_a_larger_one_makes_room(monkeypatch):
    monkeypatch.setattr(settings, "_ROUND_BYTES", 1)
    assert jg.sample(0, STICKY, chains=8, max_rhat=1.1)["posterior"].attrs["sweeps"] < 2000
    assert jg.summary(jg.sample(0, STICKY, chains=8, max_rhat=1.1, ess=3000))["ess"].min() >= 3000
