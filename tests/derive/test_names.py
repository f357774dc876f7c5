"""A user's names never collide with ours."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from scipy import special, stats

import jgibbs as jg
from jgibbs._core.plan import plan_of
from jgibbs._derive.checks.examples import example
from jgibbs._derive.rewrites.log_odds import as_log_odds
from jgibbs._kernels.hamiltonian.tuning import Memory
from jgibbs._workflow.results import check_names
from tests.derive.helpers import audited, log_densities, rewritten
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
    model = jg.from_numpyro(awkward)
    plan = plan_of(model)
    check_names(model, plan, list(model.dims.keys() - model.observed.keys()))
    assert set(AWKWARD.values()) <= set(plan.variables)
    assert list(model.observed) == ["y", "s.seen"]
    plated = {name: dims for name, dims in model.dims.items() if dims and name != "y"}
    assert plated == {
        "two": ("group",),
        "three": ("group_",),
        "s.x_": ("s.x",),
        "s.seen": ("s.x",),
        "two_dim_0": ("mu_",),
        "mode_weight_": ("mu_",),
    }
    program = audited(awkward)
    found = log_densities(program)(example(program) | {"_y": 18.0})
    assert found["y"] == pytest.approx(stats.norm.logpdf(Y, 18).sum())


def test_our_own_names_give_way():
    def program():
        p, other = sample("p", dist.Beta(2, 3)), sample("_p", dist.Normal())
        sample("hit", dist.Bernoulli(sample("sweep", dist.Beta(2, 3))), obs=1)
        mean = sample("y_censored", dist.Normal(p + other, 1))
        sample("y", dist.RightCensoredDistribution(dist.Normal(mean, 1), True), obs=2.0)

    program = as_log_odds(rewritten(program), {"sweep": "_sweep_"})
    state = {"_p_": 0.3, "_p": 0.5, "_sweep_": 0.0, "y_censored": 0.7, "y_censored_": np.array([3.0])}
    assert [site.name for site in program.sites] == list(state)
    found = log_densities(program)(state)
    assert found["y_censored"] == pytest.approx(stats.norm.logpdf(0.7, special.expit(0.3) + 0.5))
    assert found["y"] == pytest.approx(stats.norm.logpdf(3, 0.7))


def test_a_sweep_keeps_only_its_tuning_and_counters_beside_the_sites_and_shows_them_to_no_density():
    def program():
        sd = sample("sd", dist.HalfCauchy(1))
        sample("y", dist.Poisson(jnp.exp(sample("x", dist.Normal(0, sd).expand([4])))), obs=Y)
        sample("far", dist.Normal(sample("_slice_sampler:sd", dist.Normal(1000, 1)), 1), obs=1000.0)

    model, seen = jg.from_numpyro(program), set()

    def conditional(state, data):
        seen.update(state)
        return jg.dist.Normal(1000, 1)

    sites = {"sd", "x", "_slice_sampler.sd"}
    kernel = jg.compose(model.kernel, jg.gibbs(**{"_slice_sampler.sd": conditional}))
    swept = jax.eval_shape(kernel, jax.random.key(0), model.data["example"], model.data)
    tuning = {f"_hamiltonian:sd,x:{field}" for field in Memory._fields}
    assert set(swept) == sites | tuning | {"_at_bound:sd", "_divergences:sd, x"} and seen == sites


@pytest.mark.slow
def test_awkward_names_fit():
    keep = ["mu", "_y", "three", "s.x_", *AWKWARD.values()]
    idata = jg.sample(0, jg.from_numpyro(awkward), draws=100, keep=keep)
    assert_chain_mean(idata["posterior"]["_y"], 80 / (4 + 1 / 101))
    for index, name in enumerate(AWKWARD.values()):
        assert_chain_mean(idata["posterior"][name], index)
