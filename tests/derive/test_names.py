"""A user's names never collide with ours."""

import re
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from scipy import special, stats

import jgibbs as jg
from jgibbs._core.plan import plan_of
from jgibbs._derive.assemble import draft
from jgibbs._derive.names import unused_name
from jgibbs._languages.numpyro.front import Front
from jgibbs._workflow.results import check_names
from tests.derive.helpers import audited, log_densities
from tests.monte_carlo import assert_chain_mean

pytestmark = pytest.mark.usefixtures("x64")
Y = np.array([19.0, 21, 20, 20])
AWKWARD = {"_sweep": "_sweep_", "_chain": "_chain_", "_fault": "_fault_", "_log_density": "_log_density_"}
AWKWARD |= {"chain": "chain__", "chain_": "chain_", "draw": "draw_", "mode": "mode_", "lp": "lp", "a/b": "a.b"}


def awkward():
    mu = sample("mu", dist.Normal(0, 10))
    sample("y", dist.Normal(sample("_y", dist.Normal(mu, 1)), 1), obs=Y)
    for index, name in enumerate(AWKWARD):
        sample(name, dist.Normal(index, 1))
    for name, size in {"two": 2, "three": 3}.items():
        with plate("group", size):
            sample(name, dist.Normal())
    with handlers.scope(prefix="s"), plate("x", 2):
        sample("seen", dist.Normal(sample("x_", dist.Normal()), 1), obs=Y[:2])
    with plate("mu", 2):
        numpyro.deterministic("mode_weight", sample("two_dim_0", dist.Normal()))


def test_every_site_and_plate_gets_a_name_that_the_results_can_hold():
    front = audited(awkward)
    model = draft(front.program, **front.labels())
    plan = plan_of(model)
    check_names(model, plan, list(model.dims.keys() - model.observed.keys()))
    assert {name: front.names[name] for name in AWKWARD} == AWKWARD
    assert list(model.observed) == ["y", "s.seen"]
    plated = {name: dims for name, dims in model.dims.items() if dims and name != "y"}
    assert plated == {
        "two": ("group",),
        "three": ("group_",),
        "s.x_": ("s.x",),
        "s.seen": ("s.x",),
        "two_dim_0": ("mu_",),
        "mode_weight_": ("mode_weight__dim_0",),
    }
    found = log_densities(front)(front.examples[0] | {"_y": 18.0})
    assert found["y"] == pytest.approx(stats.norm.logpdf(Y, 18).sum())


def test_our_own_names_give_way():
    def program():
        p, other = sample("p", dist.Beta(2, 3)), sample("_p", dist.Normal())
        sample("sweep", dist.Beta(2, 3))
        mean = sample("y_censored", dist.Normal(p + other, 1))
        sample("y", dist.RightCensoredDistribution(dist.Normal(mean, 1), True), obs=2.0)

    front = Front(program, as_log_odds=["p", "sweep"])
    state = {"_p_": 0.3, "_p": 0.5, "_sweep_": 0.0, "y_censored": 0.7, "y_censored_": np.array([3.0])}
    assert list(front.program.sites) == list(state)
    found = log_densities(front)(state)
    assert found["y_censored"] == pytest.approx(stats.norm.logpdf(0.7, special.expit(0.3) + 0.5))
    assert found["y"] == pytest.approx(stats.norm.logpdf(3, 0.7))


def test_an_update_keeps_its_scratch_values_apart():
    names = ["_x summary", "_x given tau"]

    def program():
        sample("y", dist.Normal(sample("x", dist.Normal(0, sample("tau", dist.HalfCauchy(1))).expand([4])), 1), obs=Y)
        for name in names:
            sample(name, dist.Normal(1000, 1))

    front = audited(program)
    model = draft(front.program)
    swept = jax.jit(model.kernel)(jax.random.key(0), front.examples[0], model.data)
    assert all(swept[name].shape == () and abs(swept[name] - 1000) < 6 for name in names)


def test_every_key_that_the_engine_keeps_in_a_state_is_reserved():
    source = "".join(path.read_text() for path in Path(jg.__file__).parent.glob("_*/*.py"))
    keys = re.findall(r'"(_[a-z_]+:?)"', "".join(re.findall(r'^[A-Z_, ]+ = "_.*$', source, re.MULTILINE)))
    assert "_sweep" in keys and [key for key in keys if unused_name(key, ()) == key] == []


@pytest.mark.slow
def test_awkward_names_fit():
    keep = ["mu", "_y", "three", "s.x_", *AWKWARD.values()]
    idata = jg.sample(0, jg.from_numpyro(awkward), draws=100, keep=keep)
    assert_chain_mean(idata["posterior"]["_y"], 80 / (4 + 1 / 101))
    for index, name in enumerate(AWKWARD.values()):
        assert_chain_mean(idata["posterior"][name], index)
