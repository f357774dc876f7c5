"""Summaries with no draws, the memory guard, and float32."""

import re

import arviz as az
import jax
import numpy as np
import pytest
from numpyro import distributions, sample

import jgibbs as jg
from jgibbs._workflow import hosts, limits, memory
from jgibbs._workflow.settings import Settings
from tests.examples import pair
from tests.workflow.test_checkpoint import groups
from tests.workflow.test_processes import two_processes


@pytest.mark.parametrize("superchains", [None, 4])
@pytest.mark.slow
def test_a_summary_without_draws_is_that_of_the_draws(superchains, tmp_path):
    options = {"chains": 1024, "draws": 301, "superchains": superchains}
    full, idata = jg.summary(jg.sample(0, groups(), **options)), jg.sample(0, groups(), summary_only=True, **options)
    table = jg.summary(idata)
    assert not hasattr(idata, "posterior") and idata["summary"].attrs["converged"]
    assert list(table.index) == list(full.index) and list(table.columns) == list(full.columns)
    exact = [column for column in full if "rhat" in column or column in ("mean", "sd")]
    np.testing.assert_allclose(table[exact], full[exact], rtol=1e-9)
    # The variance of 1,024 means is known to 4.4%, and a median of 131,072 draws to under 0.01 sd.
    np.testing.assert_allclose(table["mcse"], full["mcse"], rtol=0.15)
    assert (abs(table["50%"] - full["50%"]) < 0.02 * full["sd"]).all()
    idata.to_netcdf(tmp_path / "summary.nc")
    assert jg.summary(az.from_netcdf(tmp_path / "summary.nc"), "theta").equals(table.iloc[-3:])
    with pytest.raises(ValueError, match="summary and no draws"):
        jg.interval(idata, "mu")


def test_a_request_that_cannot_fit_is_refused_with_options_that_can(monkeypatch, compilations):
    assert 1e8 < memory.available() < 1e15
    monkeypatch.setattr(memory, "available", lambda: 1e8)
    model = groups()
    compilations.clear()
    with pytest.raises(MemoryError, match=r"need 7\d\d\.\d MB, and this process may use 100\.0 MB") as refusal:
        jg.sample(0, model, chains=1024, draws=10_000)
    assert not compilations and "`checkpoint=folder`" in str(refusal.value)
    for name, value in re.findall(r"`(chains|draws)=(\d+)`", str(refusal.value)):
        assert jg.sample(0, groups(), **{"chains": 1024, "draws": 10_000, name: int(value)})["posterior"].nbytes < 1e8
    assert name == "draws"


@pytest.mark.parametrize(
    ("others", "share"),
    [
        ([("a", "job/task_1")] * 3, 1000 / 4),  # the job's limit binds them all
        ([("a", "job/task_1"), ("b", "job/task_0"), ("b", "job/task_1")], 1000 / 2),
        ([("a", "another_job"), ("b", "job/task_0")], 800),
    ],
)
def test_processes_split_the_limits_that_they_share(others, share, tmp_path, monkeypatch):
    for group, limit in {"job": 1000, "job/task_0": 800, "job/task_1": "max", "another_job": 1000}.items():
        (tmp_path / group).mkdir()
        (tmp_path / group / "memory.max").write_text(f"{limit}\n")
    sent = []
    monkeypatch.setattr(limits, "_ALL_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(hosts, "gather", lambda x: sent.append(x) or np.stack(sent))
    for machine, group in [*others, ("a", "job/task_0")]:
        monkeypatch.setattr(limits, "_machine", lambda machine=machine: machine)
        (tmp_path / "own").write_text(f"0::/{group}\n")
        found = hosts.memory_share.__wrapped__()
    assert found == share


@pytest.mark.slow
def test_two_real_processes_get_half_the_memory_each(tmp_path):
    for printed, _ in two_processes(tmp_path, draws=10**11):
        assert f"this process may use {memory.in_words(memory.available() / 2)}" in printed


@pytest.mark.parametrize("summary_only", [False, True])
@pytest.mark.parametrize("bytes_per_draw", [8, 10**6, 10**9])
@pytest.mark.parametrize(("thin", "max_sweeps"), [(1, 104), (1, 20_000), (7, 9999)])
def test_rounds_grow_within_the_cap_and_discard_a_quarter(summary_only, bytes_per_draw, thin, max_sweeps):
    rounds = Settings.checked(None, None, thin, None, max_sweeps, "float64", summary_only).rounds(bytes_per_draw)
    ends = [series.last_sweep for series in rounds]
    assert ends == sorted(set(ends)) and max_sweeps / 3 < ends[-1] <= max_sweeps
    for series in rounds:
        assert series.origin + (series.first + 1) * series.thin >= (series.last_sweep - series.origin) / 4
        assert summary_only or series.stop <= max(2**29 // bytes_per_draw, 200)


def test_float32_warns_where_it_cannot_resolve_the_posterior():
    with pytest.warns(jg.SamplingWarning) as seen:
        jg.sample(0, jg.models.normal_sample(1e7 + np.arange(9.0)), draws=100, precision="float32")
    assert any("float32 is too coarse for `mu`" in str(warning.message) for warning in seen)


def test_float32_is_refused_where_it_cannot_apply():
    def program():
        root = jax.lax.while_loop(lambda x: x > 1 + 1e-12, jax.numpy.sqrt, sample("x", distributions.Gamma(2, 1)))
        sample("y", distributions.Normal(root), obs=1.0)

    with pytest.raises(ValueError, match=r"its density has a `while` loop, which was traced for float64. Leave it out"):
        jg.sample(0, jg.from_numpyro(program), precision="float32")
    with pytest.raises(ValueError, match=r"cannot hold the data\['rho'\]"):
        jg.sample(0, pair(1e30), precision="float32")
