import json
import os
import resource
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jgibbs as jg
from jgibbs import dist
from jgibbs._workflow import settings
from jgibbs._workflow.storage import checkpoint, stores
from jgibbs._workflow.storage.folder import CHECKPOINT_VERSION
from tests.examples import pair
from tests.workflow.test_results import LABELS, Y

OPTIONS = {"chains": 8, "draws": 300, "max_rhat": 1.5}


def groups(y=Y, labels=LABELS, scale=4):
    return jg.models.variance_components(y, labels, priors={"sigma2_between": dist.InverseGamma(3, scale)})


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "run.lock"}


def assert_identical(first, second):
    for group in ("posterior", "sample_stats", "observed_data", "modes"):
        assert list(first[group].variables) == list(second[group].variables)
        for name in first[group].variables:
            np.testing.assert_array_equal(first[group][name], second[group][name])


@pytest.fixture
def saved(tmp_path):
    jg.sample(0, groups(), checkpoint=tmp_path / "run", **OPTIONS)
    return tmp_path / "run"


def test_more_draws_extend_the_run_and_fewer_reread_it(saved, tmp_path):
    for draws in (451, 120):
        options = OPTIONS | {"draws": draws}
        resumed, unbroken = jg.sample(0, groups(), checkpoint=str(saved), **options), jg.sample(0, groups(), **options)
        assert_identical(resumed, unbroken)
        assert str(resumed["posterior"].attrs) == str(unbroken["posterior"].attrs)
    assert jg.load_checkpoint(saved)["posterior"].sizes["draw"] >= 451
    resumed.to_netcdf(tmp_path / "copy.nc")


def test_draws_stay_on_disk(saved):
    theta = jg.sample(0, groups(), checkpoint=saved, **OPTIONS)["posterior"]["theta"]
    with (saved / "draws-500-5.bin").open("r+b") as file:
        file.write(np.array(123.0, "<f8").tobytes())
    assert theta[0, 0, 0] == 123


@pytest.mark.parametrize("options", [{}, {"summary_only": True}, {"precision": "float32"}], ids=str)
@pytest.mark.parametrize("round_bytes", [1, 2**29])
def test_a_run_until_convergence_resumes_from_any_chunk(options, round_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(settings, "_ROUND_BYTES", round_bytes)
    unbroken, room_for, calls = jg.sample(0, pair(0.95), chains=16, **options), stores.Store.room_for, []

    def interrupt_every_third(store, draws):
        calls.append(draws)
        if len(calls) % 3 == 0:
            raise KeyboardInterrupt
        return room_for(store, draws)

    monkeypatch.setattr(stores.Store, "room_for", interrupt_every_third)
    for _ in range(100):
        try:
            resumed = jg.sample(0, pair(0.95), chains=16, checkpoint=tmp_path, **options)
            break
        except KeyboardInterrupt:
            pass
    assert len(calls) > 9
    assert jg.summary(resumed).equals(jg.summary(unbroken))
    assert len(list(tmp_path.glob("state-*"))) == 1 and len(list(tmp_path.glob("draws-*"))) <= 3


@pytest.mark.parametrize(
    ("key", "model", "options", "message"),
    [
        (1, groups, {}, "its `key` is"),
        (0, lambda: groups(scale=4.001), {}, "data or priors differ"),
        (0, lambda: groups(y=[1.001, *Y[1:]]), {}, "data or priors differ"),
        (0, lambda: groups(labels=[label + "x" for label in LABELS]), {}, "data or priors differ"),
        (0, groups, {"chains": 16}, "its `chains` is 8, not 16"),
        (0, groups, {"thin": 2}, "its `thin` is 1, not 2"),
        (0, groups, {"keep": "mu"}, "its `keep` is"),
        (0, groups, {"init": {"mu": 0}}, "its `init` differs"),
        (0, lambda: replace(groups(), log_density=lambda state, data: -(state["mu"] ** 2)), {}, "code or priors"),
    ],
)
def test_another_run_is_refused_and_the_folder_left_intact(saved, key, model, options, message):
    before = contents(saved)
    with pytest.raises(ValueError, match=message):
        jg.sample(key, model(), checkpoint=saved, **OPTIONS | options)
    assert contents(saved) == before


@pytest.mark.parametrize(
    ("name", "whole"), [("draws-500-0.bin", 150), ("state-800.npz", 300), ("fixed.npz", 0), ("manifest.json", 0)]
)
def test_a_cut_off_file_is_named_and_the_rest_kept(saved, name, whole, recwarn):
    os.truncate(saved / name, (saved / name).stat().st_size // 2 + 3)
    before = contents(saved)
    with pytest.raises(OSError, match=f"{name} is .*cut off"):
        jg.sample(0, groups(), checkpoint=saved, **OPTIONS)
    assert contents(saved) == before
    if whole:
        assert_identical(jg.load_checkpoint(saved), jg.sample(0, groups(), **OPTIONS | {"draws": whole}))
        assert any("is cut off" in str(warning.message) for warning in recwarn) == (whole < 300)


def test_a_full_disk_is_explained_and_loses_no_chunk(tmp_path):
    options, limits = {"chains": 1024, "draws": 600}, resource.getrlimit(resource.RLIMIT_FSIZE)
    unbroken = jg.sample(0, pair(), **options)["posterior"]["x"]
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024 * 8 * 420, limits[1]))
    try:
        with pytest.raises(OSError, match=r"Cannot write the checkpoint .* Free some space"):
            jg.sample(0, pair(), checkpoint=tmp_path, **options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert 400 <= jg.load_checkpoint(tmp_path)["posterior"].sizes["draw"] <= 420
    np.testing.assert_array_equal(jg.sample(0, pair(), checkpoint=tmp_path, **options)["posterior"]["x"], unbroken)


def test_draws_that_the_disk_cannot_hold_are_refused(tmp_path):
    with pytest.raises(OSError, match=r"need 24\.6 PB"):
        jg.sample(0, pair(), draws=10**12, checkpoint=tmp_path)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "state-of-the-art.txt").touch()
    with pytest.raises(ValueError, match="holds other files"):
        jg.sample(0, pair(), checkpoint=tmp_path)
    with pytest.raises(FileNotFoundError, match="holds no checkpoint"):
        jg.load_checkpoint(tmp_path)
    assert os.listdir(tmp_path) == ["state-of-the-art.txt"]


def test_a_folder_of_checkpoints_is_not_one(saved):
    with pytest.raises(FileNotFoundError, match="holds no checkpoint"):
        jg.load_checkpoint(saved.parent)


def test_a_later_format_is_refused(saved):
    manifest = json.loads((saved / "manifest.json").read_text())
    (saved / "manifest.json").write_text(json.dumps(manifest | {"jgibbs_checkpoint_version": CHECKPOINT_VERSION + 1}))
    with pytest.raises(ValueError, match="from a later release"):
        jg.load_checkpoint(saved)


@pytest.mark.parametrize("version", range(1, CHECKPOINT_VERSION + 1))
def test_checkpoints_of_every_format_open_whole_and_resume(version, tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).with_name(f"checkpoint_format_{version}"), tmp_path / "run")
    stored = jg.load_checkpoint(folder)
    assert stored["posterior"]["theta"].shape == (4, 20, 3)
    assert stored["posterior"]["group"].values.tolist() == ["01", "b", "é/1"]
    np.testing.assert_array_equal(stored["observed_data"]["y"], Y)
    monkeypatch.setattr(checkpoint, "__version__", "a later one")
    with pytest.warns(jg.SamplingWarning, match="from another release"):
        longer = jg.sample(0, groups(), chains=4, draws=500, checkpoint=folder)
    np.testing.assert_array_equal(longer["posterior"]["theta"][:, :20], stored["posterior"]["theta"])


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize("summary_only", [False, True])
def test_a_run_that_gave_up_goes_on_with_more_sweeps(summary_only, tmp_path):
    def run(max_sweeps, folder):
        options = {"chains": 16, "summary_only": summary_only, "max_sweeps": max_sweeps, "checkpoint": folder}
        return jg.summary(jg.sample(0, pair(0.9999), **options))

    run(1000, tmp_path)
    assert run(3000, tmp_path).equals(run(3000, None))
    with pytest.raises(ValueError, match="another `max_sweeps`"):
        run(300, tmp_path)


def test_a_change_to_a_variable_that_is_not_kept_is_noticed(tmp_path):
    def model(centre):
        kernel = jg.gibbs(
            x=lambda state, data: dist.Normal(state["y"], 1), y=lambda state, data: dist.Normal(centre, 1)
        )
        return jg.Model(kernel=kernel, init={"y": 0.0})

    jg.sample(0, model(0), keep="x", checkpoint=tmp_path, **OPTIONS)
    with pytest.raises(ValueError, match="code or priors"):
        jg.sample(0, model(100), keep="x", checkpoint=tmp_path, **OPTIONS)
