"""Real processes: with several devices, under `jax.distributed`, and killed."""

import signal
import socket
import time

import numpy as np
import pytest

import jgibbs as jg
from tests.examples import pair
from tests.workflow.job import finish, launch

UNTIL_CONVERGED = {"chains": 37, "rho": 0.9}


@pytest.fixture(scope="module")
def alone():
    idata = jg.sample(0, pair(0.9), chains=37)
    assert idata["posterior"].attrs["sweeps"] > 500, "the run should take several rounds"
    return idata


def two_processes(folder, second=None, **options):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    own = [options, options | (second or {})]
    jobs = [launch(output=folder / f"{i}.npz", port=port, process=i, **own[i]) for i in range(2)]
    return [(finish(job), job.returncode) for job in jobs]


def assert_same_run(folder, idata):
    parts = [np.load(path) for path in sorted(folder.glob("*.npz"))]
    assert np.concatenate([part["chain"] for part in parts]).tolist() == list(range(37))
    np.testing.assert_allclose(np.concatenate([part["x"] for part in parts]), idata["posterior"]["x"], atol=1e-10)
    for part in parts:
        for column in ("mean", "sd", "rhat", "split_rhat"):
            np.testing.assert_allclose(part[column], jg.summary(idata)[column], atol=1e-10)


@pytest.mark.parametrize("devices", [2, 3])
@pytest.mark.slow
def test_any_number_of_devices_gives_the_same_draws(devices, alone, tmp_path):
    printed = finish(job := launch(output=tmp_path / "0.npz", devices=devices, **UNTIL_CONVERGED))
    assert job.returncode == 0, printed
    assert_same_run(tmp_path, alone)


def test_two_processes_give_the_same_draws_and_diagnose_them_all(alone, tmp_path):
    outcomes = two_processes(tmp_path, devices=2, **UNTIL_CONVERGED)
    assert [status for _, status in outcomes] == [0, 0], outcomes
    assert_same_run(tmp_path, alone)


@pytest.mark.slow
def test_two_processes_share_a_batch(tmp_path):
    outcomes = two_processes(tmp_path, batch=[0.1, 0.2, 0.3])
    assert [status for _, status in outcomes] == [0, 0], outcomes
    joined = np.concatenate([np.load(tmp_path / f"{i}.npz")["x"] for i in range(2)], 2)
    np.testing.assert_allclose(joined, jg.sample_batch(0, pair, [0.1, 0.2, 0.3])["posterior"]["x"], atol=1e-10)


@pytest.mark.slow
def test_a_lost_process_is_reported_and_the_run_resumes(alone, tmp_path):
    options = {"checkpoint": tmp_path / "run", "eager_saves": True, **UNTIL_CONVERGED}
    (printed, status), (_, killed) = two_processes(tmp_path, {"die_at": 400}, **options)
    assert killed == -signal.SIGKILL and status != 0
    assert "Process 0 has lost touch with another" in printed
    assert jg.load_checkpoint(tmp_path / "run")["posterior"].sizes == {"chain": 37, "draw": 300}
    outcomes = two_processes(tmp_path, **options)
    assert [status for _, status in outcomes] == [0, 0], outcomes
    assert "saved 400\n" not in outcomes[1][0]
    assert_same_run(tmp_path, alone)
    with pytest.raises(ValueError, match="another number of processes"):
        jg.sample(0, pair(0.9), chains=37, checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_a_failure_in_one_process_stops_the_other(tmp_path):
    (tmp_path / "file").touch()
    outcomes = two_processes(tmp_path, {"checkpoint": tmp_path / "file"}, **UNTIL_CONVERGED)
    assert "Process 1 has failed" in outcomes[0][0] and "must be a folder" in outcomes[1][0]


def started(**options):
    job = launch(**options)
    assert any(line.startswith("saved") for line in job.stdout)
    return job


@pytest.mark.slow
def test_twenty_killed_runs_resume_to_identical_draws(tmp_path):
    options = {"chains": 64, "draws": 10_000}
    unbroken, stops = jg.sample(0, pair(), **options)["posterior"]["x"].values, set()
    for number, delay in enumerate(np.random.default_rng(0).uniform(0, 0.25, 20)):
        folder = tmp_path / str(number)
        job = started(output=tmp_path / "unused", checkpoint=folder, eager_saves=True, **options)
        time.sleep(delay)
        job.kill()
        stops.add((folder / "draws-500-0.bin").stat().st_size)
        finish(job)
        np.testing.assert_array_equal(jg.sample(0, pair(), checkpoint=folder, **options)["posterior"]["x"], unbroken)
    assert len(stops) > 5, "the runs should die at different points"


def test_a_folder_has_one_writer_and_ctrl_c_keeps_what_was_drawn(tmp_path):
    options = {"chains": 8, "thin": 100, "warmup": 0, "checkpoint": tmp_path / "run"}
    job = started(output=tmp_path / "unused", draws=10**6, **options)
    try:
        with pytest.raises(BlockingIOError, match="Another run is writing"):
            jg.sample(0, pair(), draws=100, **options)
    finally:
        job.send_signal(signal.SIGINT)
        printed = finish(job)
    assert "KeyboardInterrupt" in printed and "The same call resumes it" in printed
    kept = jg.load_checkpoint(tmp_path / "run")["posterior"]["x"]
    assert kept.nbytes == (tmp_path / "run" / "draws-0-0.bin").stat().st_size
    unbroken = jg.sample(0, pair(), draws=kept.sizes["draw"], max_rhat=9, **options | {"checkpoint": None})
    np.testing.assert_array_equal(kept, unbroken["posterior"]["x"])
