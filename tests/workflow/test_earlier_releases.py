"""Checkpoints that 0.1.0 wrote, resumed by today's code, and by code that has changed further."""

import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import sigmoid
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs._workflow import effort, settings
from jgibbs._workflow.storage import checkpoint
from tests.examples import pair
from tests.monte_carlo import LEVELS, assert_chain_mean, assert_quantiles, grid_quantiles
from tests.workflow.released import CALLS, EFFECTS, SAMPLE, means, program, screening
from tests.workflow.test_checkpoint import contents

SHARES = np.linspace(1e-6, 1 - 1e-6, 4001)
PREVALENCE = grid_quantiles(SHARES, stats.binom.logpmf(6, 20, 0.2 + 0.7 * SHARES))
RENAMED = {"mu": "real", "variance": "positive"}


@pytest.fixture
def copy_of(tmp_path):
    return lambda name: shutil.copytree(Path(__file__).with_name("checkpoints_0_1_0") / name, tmp_path / name)


@cache
def derived_model():
    return CALLS["derived"][0]()


def resume(folder, model, match="from another release", **changes):
    with pytest.warns(jg.SamplingWarning, match=match) as caught:
        idata = jg.sample(0, model, checkpoint=folder, **CALLS[folder.name][1] | changes)
    assert len(caught) == 1, [str(warning.message) for warning in caught]
    return idata


def stored_draws(folder):
    stored = jg.load_checkpoint(folder)
    return {name: np.array(x) for group in ("posterior", "sample_stats") for name, x in stored[group].data_vars.items()}


def assert_still_there(before, folder):
    after = stored_draws(folder)
    for name, x in before.items():
        np.testing.assert_array_equal(after[name][:, : x.shape[1]], x)


def assert_refused(folder, model, message, key=0, **changes):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        jg.sample(key, model, checkpoint=folder, **CALLS[folder.name][1] | changes)
    assert contents(folder) == before


def rewritten(name="_log_odds", shape=(), unit=1.0, constant=0.0, a=1.0):
    """The screening model as a later release might have it: other data, other updates, another `init`."""

    def log_density(state, data):
        p = derived(state, data)["prevalence"]
        return dist.Binomial(20, 0.2 + 0.7 * p).log_density(data["hits"]) + a * jnp.log(p) + jnp.log1p(-p) + constant

    def derived(state, data):
        return {"prevalence": sigmoid(state[name].reshape(()) * unit)}

    return jg.Model(
        name="prevalence",
        kernel=jg.slice_sampler(name, log_density),
        init={name: np.full(shape, 3.0)},
        data={"hits": 6},
        log_density=log_density,
        derived=derived,
        observed={"positives": 6},
    )


def with_stale_scratch():
    """A new private variable that is read in every sweep and seldom drawn. Left blank, it throws chains off."""
    model = screening()

    def throw_off(key, state, data):
        return {"prevalence": jnp.where(state["_ready"] == 1, state["prevalence"], 1e-3)}

    prepare = jg.every(97, lambda key, state, data: {"_ready": jnp.ones(())})
    return replace(model, kernel=jg.compose(prepare, model.kernel, throw_off), data=model.data | {"a table": [1, 2]})


@pytest.mark.parametrize(
    ("build", "keeps_lp"),
    [
        (screening, True),
        (with_stale_scratch, True),
        (lambda: rewritten("_logit:prevalence", (1,), constant=100.0), True),
        (lambda: rewritten("_half_log_odds", unit=2.0), False),
    ],
    ids=["today", "added", "renamed and reshaped", "rescaled"],
)
def test_a_ready_made_model_resumes_whatever_its_state_and_defaults(build, keeps_lp, copy_of, monkeypatch):
    folder, count_chains = copy_of("default_chains"), effort.count_chains
    monkeypatch.setattr(effort, "count_chains", lambda usual, *rest: count_chains(64, *rest))
    monkeypatch.setattr(settings, "_FIXED_WARMUP", 300)
    before = stored_draws(folder)
    idata = resume(folder, build(), "from another release" if keeps_lp else r"priors .* gives \['lp'\]", draws=60)
    assert_still_there(before, folder)
    prevalence, lp = idata["posterior"]["prevalence"].values, stored_draws(folder)["lp"]
    assert prevalence.shape == (1024, 60) and idata["posterior"].attrs["converged"]
    assert_quantiles(prevalence[:, 4:5], PREVALENCE)
    assert_quantiles(prevalence[:, 4:], PREVALENCE)
    if keeps_lp:
        assert_chain_mean(lp[:, 4:] - lp[:, :4].mean(1, keepdims=True), 0)
    else:
        assert np.isnan(lp[:, 4:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("is_changed", [False, True])
def test_a_derived_model_resumes(is_changed, copy_of):
    folder, model = copy_of("derived"), derived_model()
    if is_changed:
        # Notes are part of the names of tuning values.
        blocks = tuple(replace(block, note=f"{block.note}, reworded") for block in model.kernel.blocks)
        model = replace(model, kernel=replace(model.kernel, blocks=blocks), data=model.data | {"added": np.ones(3)})
    before = stored_draws(folder)
    posterior = resume(folder, model, draws=400)["posterior"]
    assert_still_there(before, folder)
    tau = np.linspace(0, 14, 4001)
    fit = stats.norm.logpdf(EFFECTS, 0, np.hypot(1, tau[:, None])).sum(1)
    assert_quantiles(posterior["tau"][:, 10:], grid_quantiles(tau, fit + stats.norm.logpdf(tau, 0, 2)))
    fit = stats.binom.logpmf(7, 10, 0.1 + 0.8 * SHARES)
    assert_quantiles(posterior["p"][:, 10:], grid_quantiles(SHARES, fit + stats.beta.logpdf(SHARES, 2, 3)))


def test_an_unfinished_run_ends_though_rounds_and_starts_have_changed(copy_of, monkeypatch):
    folder, model = copy_of("unfinished"), jg.models.normal_sample(SAMPLE)
    monkeypatch.setattr(settings, "_SHORTEST_WARMUP", 30)
    monkeypatch.setattr(settings, "_FIRST_ROUND", 7)
    monkeypatch.setattr(settings, "_ROUND_BYTES", 1)
    before = stored_draws(folder)
    mu = resume(folder, model, max_rhat=1.1)["posterior"]["mu"]
    assert_still_there(before, folder)
    assert before["mu"].shape == (8, 100) and mu.shape == (8, 400)
    assert_chain_mean(mu[:, 100:], np.mean(SAMPLE))


def test_a_kept_variable_that_the_model_has_lost_stays_in_the_folder(copy_of):
    folder, model = copy_of("unfinished"), jg.models.normal_sample(SAMPLE)

    def log_density(state, data):
        return model.log_density({"mu": state["mu"], "sigma2": state["variance"]}, data)

    kernel = jg.compose(*(jg.slice_sampler(n, log_density, support=s) for n, s in RENAMED.items()))
    changed = jg.Model(
        name=model.name, kernel=kernel, init=dict.fromkeys(RENAMED, 1.0), data=model.data, log_density=log_density
    )
    before = stored_draws(folder)
    idata = resume(folder, changed, r"no longer gives \['sigma2'\]", max_rhat=1.1)
    assert_still_there(before, folder)
    assert_chain_mean(idata["posterior"]["mu"][:, 100:], np.mean(SAMPLE))
    assert np.isnan(stored_draws(folder)["sigma2"][:, 100:]).all()


@pytest.mark.parametrize(
    "build", [screening, pytest.param(lambda: rewritten("_half_log_odds", unit=2.0), marks=pytest.mark.slow)]
)
def test_running_sums_are_continued(build, copy_of):
    row = jg.summary(resume(copy_of("summary"), build())).loc["prevalence"]
    density = stats.binom.pmf(6, 20, 0.2 + 0.7 * SHARES)
    mean = np.average(SHARES, weights=density)
    sd = np.average((SHARES - mean) ** 2, weights=density) ** 0.5
    assert abs(row["mean"] - mean) < 4.5 * sd / np.sqrt(800 / 3)  # three sweeps are worth an independent draw


def test_after_the_first_save_the_run_is_this_releases(copy_of, tmp_path, monkeypatch):
    folder, model = copy_of("ordered"), means()
    other = shutil.copytree(folder, tmp_path / "other" / folder.name)
    options = {"max_rhat": 3, "checkpoint": folder}
    resume(folder, model, draws=50, max_rhat=3)
    in_steps, at_once = jg.sample(0, model, draws=90, **options), resume(other, model, draws=90, max_rhat=3)
    np.testing.assert_array_equal(in_steps["posterior"]["theta"], at_once["posterior"]["theta"])
    assert_refused(folder, replace(model, data=model.data | {"unused": 1}), "data or priors differ")

    monkeypatch.setattr(checkpoint, "__version__", "a later one")
    before = stored_draws(folder)
    resume(folder, model, draws=120, max_rhat=3)
    assert_still_there(before, folder)


def test_reading_a_finished_run_again_changes_nothing(copy_of):
    folder = copy_of("ordered")
    before, draws = contents(folder), stored_draws(folder)
    np.testing.assert_array_equal(resume(folder, means(), max_rhat=100)["posterior"]["theta"], draws["theta"])
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("name", "build", "changes", "message"),
    [
        ("default_chains", screening, {"key": 1}, "its `key` is"),
        ("default_chains", screening, {"chains": 512}, "its `chains` is 1024, not 512"),
        ("default_chains", screening, {"warmup": 400}, "its `warmup` is 500, not 400"),
        ("default_chains", screening, {"init": {"prevalence": 0.5}}, "its `init` differs"),
        ("default_chains", lambda: screening(7), {}, "differ, in `positives`"),
        ("default_chains", lambda: screening(priors={"prevalence": dist.Beta(1.01, 1)}), {}, "another log density"),
        ("default_chains", lambda: rewritten("_renamed", a=1.1), {}, "another log density"),
        ("summary", lambda: jg.models.prevalence(6, 20, 0.91, 0.8), {}, "another log density"),
        ("unfinished", lambda: jg.models.normal_sample(SAMPLE), {"init": {"sigma2": 3.0}}, "its `init` differs"),
        ("unfinished", lambda: jg.models.normal_sample(SAMPLE), {"keep": "mu"}, "its `keep` is"),
        ("ordered", lambda: means(None), {}, "its `order` differs"),
        pytest.param("derived", lambda: jg.from_numpyro(program, EFFECTS, 2.1), {}, "density", marks=pytest.mark.slow),
    ],
)
def test_another_run_is_still_refused(name, build, changes, message, copy_of):
    assert_refused(copy_of(name), build(), message, **changes)


def test_with_no_density_the_data_are_compared_and_the_starts_are_the_releases_own(tmp_path, monkeypatch):
    def run(rho, seed, draws):
        model = pair(rho, log_density=None)
        return jg.sample(0, model, init=jg.starts.dispersed(seed, model, 64), draws=draws, checkpoint=tmp_path)

    run(0.6, 0, 100)
    monkeypatch.setattr(checkpoint, "__version__", "a later one")
    with pytest.raises(ValueError, match="data or priors differ"):
        run(0.5, 0, 200)
    with pytest.warns(jg.SamplingWarning, match="No log density shows"):
        assert_quantiles(run(0.6, 1, 200)["posterior"]["x"][:, 100:], stats.norm.ppf(LEVELS))


@pytest.mark.filterwarnings("ignore:The chains have not converged", "ignore:The checkpoint is from another release")
@pytest.mark.parametrize("summary_only", [False, True])
def test_later_rounds_follow_from_the_stored_one(summary_only, tmp_path, monkeypatch):
    def run(max_sweeps):
        options = {"chains": 16, "max_rhat": 1.0000001, "summary_only": summary_only, "checkpoint": tmp_path}
        return jg.sample(0, pair(), max_sweeps=max_sweeps, **options)

    run(1300)
    monkeypatch.setattr(checkpoint, "__version__", "a later one")
    monkeypatch.setattr(settings, "_FIRST_ROUND", 1000)
    longer = run(3000)
    assert longer["summary" if summary_only else "posterior"].attrs["sweeps"] == (2900 if summary_only else 3000)
    assert jg.summary(run(3000)).equals(jg.summary(longer))
