"""What can be shown of a GPU without one."""

import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs._core.kernel import Block
from jgibbs._core.plan import plan_of
from jgibbs._core.run import select
from jgibbs._workflow import chains
from jgibbs._workflow import sample as sample_module
from jgibbs._workflow.precision import narrowed
from tests.analysis.ready_made import CASES as READY_MADE
from tests.derive.programs import DERIVED
from tests.examples import pair
from tests.monte_carlo import LEVELS, assert_quantiles

NA = np.nan
IN_BUGS = {
    "labels": (
        """for (i in 1:14) { y[i] ~ dnorm(m[z[i]], 1); z[i] ~ dcat(p[]); first[i] <- z[i] == 1 }
        one ~ dinterval(sum(first), 0); m[1] ~ dnorm(0, 1); m[2] ~ dnorm(1, 1)
        for (i in 1:14) { g[i] ~ dcat(p[]) }; w ~ dnorm(sum(g), 1)
        for (i in 1:300) { on[i] ~ dbern(psi); for (j in 1:2) { seen[i, j] ~ dbern(on[i] * 0.5) } }
        psi ~ dbeta(1, 1)
        h[1] ~ dcat(p[]); for (t in 2:8) { h[t] ~ dcat(P[h[t - 1], ]); v[t] ~ dnorm(h[t] * s, 1) }; s ~ dnorm(0, 1)
        later ~ dnorm(s, 1)""",
        {"y": np.arange(14) / 4, "p": [0.5, 0.5], "one": 1, "w": 20, "seen": np.eye(300, 2)}
        | {"P": [[0.9, 0.1], [0.2, 0.8]], "v": np.arange(8) / 4},
    ),
    "counts": (
        """a ~ dpois(3); b ~ dpois(2); total ~ dsum(a, b)
        n ~ dpois(10); k ~ dbin(0.5, n)
        for (i in 1:6) { N[i] ~ dpois(rate); for (j in 1:2) { c[i, j] ~ dbin(p, N[i]) } }
        rate ~ dgamma(2, 1); p ~ dbeta(1, 1)""",
        {"total": 6, "k": 4, "c": np.arange(12).reshape(6, 2) // 3},
    ),
    "numbers": (
        """for (i in 1:4) { t[i] ~ dnorm(mu, tau); over[i] ~ dinterval(t[i], 1) }; mu ~ dnorm(0, 1); tau ~ dgamma(2, 1)
        x[1] ~ dt(0, 1, 4); for (i in 2:5) { x[i] ~ dt(x[i - 1], 1, 4); r[i] ~ dpois(1 + step(x[i])) }
        u ~ dunif(0, 1); e ~ dnorm(u * u, 1)
        for (i in 1:3) { f[i] ~ dnorm(b0 + b1 * i, 1) }; b0 ~ dnorm(0, 1); b1 ~ dnorm(0, 1)""",
        {"t": [0.2, NA, NA, 0.5], "over": [0, 1, 1, 0], "r": [NA, 1, 2, 0, 1], "e": 0.3, "f": [1, 2, 2]},
    ),
}


def built(name):
    if name in IN_BUGS:
        return jg.from_bugs(f"model {{ {IN_BUGS[name][0]} }}", IN_BUGS[name][1])
    return READY_MADE[name].build() if name in READY_MADE else jg.from_numpyro(*DERIVED[name])


def kinds_of(kind):
    return {kind}.union(*map(kinds_of, kind.__subclasses__()))


@pytest.fixture
def gpu(monkeypatch):
    """`sample` makes its choices for this device, and then runs on the CPU with no barriers."""
    device = SimpleNamespace(platform="gpu", device_kind="mock", memory_stats=lambda: {"bytes_limit": 1e9})
    monkeypatch.setattr(sample_module, "devices", lambda: [device])
    monkeypatch.setattr(chains, "chunk_for", lambda plan, _, original=chains.chunk_for: original(plan, "gpu"))


def test_a_device_is_filled_with_short_chains_that_nested_rhat_judges(gpu):
    idata = jg.sample(0, pair())
    attrs = idata["posterior"].attrs
    assert (attrs["chains"], attrs["superchains"], attrs["sweeps"], attrs["converged"]) == (16_384, 128, 150, 1)
    assert (jg.summary(idata)["status"] == "ok").all()
    assert_quantiles(idata["posterior"]["x"].values, stats.norm.ppf(LEVELS))
    assert "superchains" not in jg.sample(0, pair(), draws=200)["posterior"].attrs


def test_short_chains_that_remember_their_starts_go_on(gpu):
    attrs = jg.sample(0, pair(0.997, log_density=None), max_sweeps=4000)["posterior"].attrs
    assert attrs["sweeps"] > 150 and attrs["converged"]


def close_together(key, data):
    return dict.fromkeys("xy", dist.Normal(2, 0.1).sample(key))


def test_short_chains_that_all_drift_from_one_place_have_not_converged(gpu):
    with pytest.warns(jg.SamplingWarning, match="have not converged"):
        jg.sample(0, pair(0.999, log_density=None, init=close_together), max_sweeps=400)


def cauchy(key, state, data):
    return {"x": dist.Normal(0, 1).sample(key) / dist.Normal(0, 1).sample(dist.split(key)[0])}


def test_short_chains_still_show_a_heavy_tail(gpu):
    with pytest.warns(jg.SamplingWarning, match="Do not rely on the mean and sd of x"):
        idata = jg.sample(0, jg.Model(kernel=cauchy, init={"x": 0.0}))
    assert jg.summary(idata)["status"].tolist() == ["heavy tails"]


def test_chains_that_a_device_cannot_hold_are_refused_with_a_number_that_it_can(gpu, compilations):
    model = jg.models.normal_means(n=np.full(5000, 4), mean=np.arange(5000.0), sd=np.ones(5000))
    with pytest.raises(MemoryError, match=r"on each mock, of which JAX may use 1.0 GB. Use `chains=\d+`"):
        jg.sample(0, model, chains=2048, draws=4, keep="mu")
    assert not compilations


@pytest.mark.slow
def test_the_barriers_change_no_draw(monkeypatch):
    model, options = built("normal_means"), {"chains": 16, "draws": 4, "warmup": 0, "max_rhat": np.inf}
    usual = jg.sample(0, model, **options)["posterior"]
    monkeypatch.setattr(chains, "chunk_for", lambda plan, _, original=chains.chunk_for: original(plan, "gpu"))
    np.testing.assert_allclose(jg.sample(0, model, **options)["posterior"]["theta"], usual["theta"], 1e-9)


@pytest.mark.slow
def test_the_models_that_are_lowered_have_every_block_of_the_derivation():
    used = {type(block) for name in [*DERIVED, *IN_BUGS] for block in built(name).kernel.all_blocks()}
    assert {kind for kind in kinds_of(Block) if kind.__module__.startswith("jgibbs._derive.")} <= used


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name != "normal_means"))
        for name in [*READY_MADE, *DERIVED, *IN_BUGS]
    ],
)
def test_every_sampler_lowers_for_cuda_with_no_call_to_the_host(name, precision):
    model = built(name)
    with jax.enable_x64(True):
        plan = plan_of(model)
    states = {key: np.moveaxis(x, 0, -1) for key, x in chains.initial_states(plan, {}, range(64)).items()}
    records = {
        key: np.zeros((5, np.prod(plan.variables[key].shape, dtype=int), 64))
        for key in select(None, list(plan.variables))
    }
    arguments = (
        states,
        model.data,
        records | {chains.LOG_DENSITY: np.zeros((5, 1, 64))} if plan.log_density else records,
        {"schedule": np.ones(5, int), "first_sweep": 0, "tune_until": 3},
    )
    with jax.enable_x64(precision == "float64"):
        chunk = jax.jit(chains.chunk_for(plan, "gpu"))
        arguments = arguments if precision == "float64" else narrowed(arguments)
        text = jax.export.export(chunk, platforms=["cuda"])(jax.random.key(0), *arguments).mlir_module()
    assert "optimization_barrier" not in text
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text and not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    assert [call for call in calls if not call.startswith(("cu", "Sharding"))] == []
    assert ("xf64>" in text) == (precision == "float64")
    products = re.findall(r"stablehlo\.dot_general.*", text)
    is_highest = all("HIGHEST" in product for product in products)
    assert is_highest or precision == "float64", "a GPU would take this product in TF32"
    assert products or name != "mixed_effects"


def test_an_accelerator_gets_all_its_chains_at_once_and_each_core_a_tile(monkeypatch):
    with jax.enable_x64(True):
        plan = plan_of(pair())
    assert chains.tile_width(plan, 100_000, "gpu", 4) == 25_000
    assert chains.tile_width(plan, 100_000, "cpu", 1) <= 512
    monkeypatch.setattr(chains, "cores", lambda: 16)
    assert chains.tile_width(plan, 1024, "cpu", 1) == 64
