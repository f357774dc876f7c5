import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs._core import compiler_options
from jgibbs._workflow import chains as chains_module
from jgibbs._workflow import settings
from tests.examples import PAIR_KERNEL, pair, sliced
from tests.monte_carlo import assert_chain_mean, assert_follows

pytestmark = pytest.mark.filterwarnings("error")


def x_of(idata):
    return idata["posterior"]["x"].values


def test_with_no_options_it_runs_a_thousand_chains_in_float64_until_they_converge():
    idata = jg.sample(0, pair(rho=0.9))
    posterior = idata["posterior"]
    assert posterior.sizes["chain"] == 1024
    assert posterior.attrs["converged"] and posterior.attrs["sweeps"] > 400
    assert jg.summary(idata)["split_rhat"].max() <= 1.01
    assert posterior["x"].dtype == np.float64 and not jax.config.jax_enable_x64
    assert_follows(x_of(idata)[:, -1], stats.norm.cdf)
    assert_chain_mean(posterior["x"] * posterior["y"], 0.9)


def test_a_large_model_gets_fewer_chains():
    model = jg.Model(kernel=jg.gibbs(x=lambda state, data: dist.Normal(0, 1)), init={"x": np.zeros(20_000)})
    with pytest.warns(jg.SamplingWarning, match="too few draws"):
        assert 8 <= jg.sample(0, model, draws=1, warmup=0)["posterior"].sizes["chain"] <= 32


def test_at_its_cap_it_warns_and_names_the_variables():
    with pytest.warns(
        jg.SamplingWarning, match=r"not converged after 1000 sweeps: x \(R-hat .*; y .*`max_sweeps`"
    ) as seen:
        idata = jg.sample(0, pair(rho=0.9999), max_sweeps=1000)
    assert seen[0].filename == __file__
    assert not idata["posterior"].attrs["converged"]


def test_a_stray_chain_is_named():
    def two_wells(state, data):
        return jnp.logaddexp(-(state["x"] ** 2) / 2, -((state["x"] - 200) ** 2) / 2)

    with pytest.warns(jg.SamplingWarning, match=r"x \(stray chains: 77\)"):
        jg.sample(0, sliced(two_wells), init={"x": np.where(np.arange(200) == 77, 200.0, 0.1)}, draws=100)


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores_or_in_a_thread(monkeypatch):
    first = x_of(jg.sample(5, pair(), draws=100))
    assert not np.array_equal(first, x_of(jg.sample(6, pair(), draws=100)))
    monkeypatch.setattr(chains_module, "cores", lambda: 1)
    again = []
    thread = threading.Thread(target=lambda: again.append(x_of(jg.sample(jax.random.key(5), pair(), draws=100))))
    thread.start()
    thread.join()
    np.testing.assert_array_equal(again[0], first)


def test_five_chains_are_five_chains_and_the_first_five_of_more():
    options = {"init": {"x": 0.0, "y": 1.0}, "draws": 300, "max_rhat": 1.2}
    five, seven = (x_of(jg.sample(0, pair(), chains=count, **options)) for count in (5, 7))
    assert five.shape == (5, 300)
    np.testing.assert_allclose(five, seven[:5], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("warmup", "thin", "draws"), [(0, 1, 7), (450, 3, 120), (1, 333, 4)])
def test_warmup_and_thin_count_sweeps_exactly(warmup, thin, draws):
    with pytest.warns(jg.SamplingWarning, match="not converged"):
        idata = jg.sample(0, COUNTER, chains=2, draws=draws, warmup=warmup, thin=thin)
    np.testing.assert_array_equal(idata["posterior"]["count"][1], warmup + thin * np.arange(1, draws + 1))


COUNTER = jg.Model(kernel=lambda key, state, data: {"count": state["count"] + 1}, init={"count": 0})


def test_a_long_round_is_thinned_to_fit_in_memory(monkeypatch):
    monkeypatch.setattr(settings, "_ROUND_BYTES", 1)
    posterior = jg.sample(0, pair(rho=0.95))["posterior"]
    assert posterior.sizes["draw"] <= 200 and posterior.attrs["thin"] > 1


def test_keep_stores_only_those_variables_with_the_same_draws():
    kept = jg.sample(0, pair(), draws=100, keep="x")
    assert list(kept["posterior"].data_vars) == ["x"]
    np.testing.assert_allclose(x_of(kept), x_of(jg.sample(0, pair(), draws=100)), rtol=1e-9, atol=1e-12)


def test_superchains_share_starts_and_let_short_chains_pass():
    idata = jg.sample(0, pair(rho=0.9), superchains=8, draws=5, warmup=100)
    assert jg.summary(idata)["nested_rhat"].max() < 1.02
    with pytest.warns(jg.SamplingWarning, match="not converged"):
        sticky = jg.sample(0, pair(rho=1 - 1e-8), superchains=8, draws=5, warmup=0)
    assert np.ptp(x_of(sticky).reshape(8, -1), axis=1).max() < 0.01


def test_the_users_own_starts_are_used():
    starts = np.linspace(-3, 3, 1024)
    with pytest.warns(jg.SamplingWarning):
        idata = jg.sample(0, pair(rho=1 - 1e-10), init={"y": starts}, draws=4, warmup=0)
    np.testing.assert_allclose(x_of(idata)[:, 0], starts, atol=1e-3)
    assert idata["posterior"].attrs["starts"] == "given by the user"


def test_a_nan_is_reported_with_its_block_sweep_and_chain():
    def countdown(key, state, data):
        return {"fuse": state["fuse"] - 1}

    def noise(state, data):
        return dist.Normal(0, state["fuse"] + 0.5)

    model = jg.Model(kernel=jg.compose(countdown, jg.gibbs(noise=noise)), init={"fuse": 0})
    with pytest.raises(
        FloatingPointError, match=r"gibbs\(noise\) gave NaN or infinity at sweep 17 .* in chain 2; 1 of 4"
    ):
        jg.sample(0, model, init={"fuse": [9999, 9999, 17, 9999]}, draws=10)


def test_mass_that_floats_cannot_resolve_gets_a_warning():
    model = sliced(lambda state, data: dist.Beta(1, 0.02).log_density(state["x"]), 0.5, "unit_interval")
    with pytest.warns(jg.SamplingWarning) as seen:
        jg.sample(0, model, chains=64, draws=200, init={"x": 0.5})
    assert any("closer to a bound than floats can resolve" in str(warning.message) for warning in seen)


def test_new_data_of_the_same_shape_and_a_new_length_compile_nothing(compilations):
    jg.sample(0, pair(rho=0.1), chains=48, draws=100)
    assert compilations
    compilations.clear()
    jg.sample(1, pair(rho=0.2), chains=48, draws=333, thin=2)
    assert not compilations


@pytest.mark.parametrize(
    "build",
    [
        lambda y: jg.models.variance_components(y, np.arange(12) % 4, priors={"mu": jg.dist.Normal(0, 100)}),
        pytest.param(
            lambda y: jg.models.censored_regression(y, np.where(np.arange(12) < 6, np.inf, y)), marks=pytest.mark.slow
        ),
    ],
)
def test_a_ready_made_model_compiles_nothing_for_data_that_it_samples_in_another_way(build, compilations):
    noise = np.random.default_rng(0).normal(size=12)
    jg.sample(0, build(np.where(np.arange(12) < 6, 0, noise)), chains=48)
    compilations.clear()
    jg.sample(1, build(30 * noise), chains=48)
    assert not compilations


@pytest.mark.parametrize(
    ("progress", "place", "shown"),
    [
        (None, "file", False),
        (None, "terminal", True),
        (None, "notebook", True),
        (False, "terminal", False),
        (True, "file", True),
    ],
)
def test_progress(progress, place, shown, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", object())
    jg.sample(0, pair(), draws=100, progress=progress)
    assert ("600/600" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "`chains` must be at least 1"),
        ({"draws": 1e3}, "`draws` must be an int"),
        ({"warmup": -1}, "`warmup` must be at least 0"),
        ({"keep": ["z"]}, r"`keep` must name one or more of \['x', 'y'\]"),
        ({"max_rhat": 0.01}, "`max_rhat` must be a number above 1"),
        ({"chains": 10, "superchains": 3}, "`superchains` must divide"),
        ({"init": {"z": 0}}, "`init` names"),
        ({"init": {"x": np.nan}}, r"`init\['x'\]` must be finite"),
        ({"init": {"x": [0, 1], "y": [0, 1, 2]}}, "disagree on the number of chains"),
        ({"init": {"x": [0, 1]}, "chains": 3}, "`init` holds 2 starts, but `chains` is 3"),
    ],
)
def test_mistakes_are_named_before_anything_compiles(options, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.sample(0, pair(), **options)
    assert not compilations


def test_swapped_arguments_are_named():
    with pytest.raises(TypeError, match="`key` must be an int"):
        jg.sample(pair(), 0)
    with pytest.raises(TypeError, match=r"`model` must be a jgibbs\.Model"):
        jg.sample(0, PAIR_KERNEL)


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(compiler_options, "_WIDEST_VECTORS", {"xla_cpu_option_of_another_release": 512})
    model = jg.Model(kernel=jg.gibbs(x=lambda state, data: dist.Normal(3, 1)), init={"x": 0.0})
    assert_chain_mean(x_of(jg.sample(0, model, chains=64)), 3)
    assert not compiler_options._xla_takes("xla_cpu_option_of_another_release", 512)
    assert compiler_options._xla_takes("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
