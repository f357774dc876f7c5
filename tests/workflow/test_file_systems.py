"""Checkpoints on file systems that are less obliging than Linux's own, whose refusals are simulated."""

import errno
import fcntl
import os
import re
import stat
from pathlib import Path

import numpy as np
import pytest

import jgibbs as jg
from jgibbs._workflow.storage import folder as files
from jgibbs._workflow.storage.lock import locked
from tests.examples import pair


def run(folder, draws=100):
    return jg.sample(0, pair(), chains=16, draws=draws, max_rhat=2, checkpoint=folder)["posterior"]["x"].values


def assert_resumes(folder):
    np.testing.assert_array_equal(run(folder, 150), run(None, 150))


def refuse(number):
    raise OSError(number, os.strerror(number))


@pytest.mark.parametrize("number", [errno.EINVAL, errno.ENOTSUP, errno.EACCES, errno.EBADF])
def test_folders_need_not_be_synced(number, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: stat.S_ISDIR(os.fstat(descriptor).st_mode) and refuse(number))
    run(tmp_path)
    assert_resumes(tmp_path)


def test_a_sync_that_fails_is_still_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: refuse(errno.EIO))
    with pytest.raises(OSError, match="Cannot write the checkpoint"):
        run(tmp_path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_with_no_locks_the_file_that_a_killed_run_left_is_named(number, tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *arguments: refuse(number))
    run(tmp_path)
    with locked(tmp_path), pytest.raises(BlockingIOError, match="Another run is writing"):
        run(tmp_path)
    (tmp_path / "run.lock").write_text("4242\nanother-node\n")
    with pytest.raises(BlockingIOError, match="was killed") as refusal:
        run(tmp_path)
    Path(re.search("remove the file (.*), and", str(refusal.value))[1]).unlink()
    assert_resumes(tmp_path)


def test_a_save_waits_for_a_reader_of_the_manifest(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [3]

    def as_on_windows(partial, path):
        if path.name == files.MANIFEST and path.exists() and refusals[0]:
            refusals[0] -= 1
            refuse(errno.EACCES)
        return replace(partial, path)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    run(tmp_path)
    assert refusals == [0]
    refusals[0] = 10**9
    with monkeypatch.context() as patch, pytest.raises(PermissionError, match=r"sweep 600\. .* close the program"):
        patch.setattr(files, "_SECONDS_TO_WAIT", 0.05)
        run(tmp_path, 150)
    refusals[0] = 0
    assert_resumes(tmp_path)


def test_an_outdated_file_that_is_in_use_is_removed_later(tmp_path, monkeypatch):
    run(tmp_path, 50)
    unlink = Path.unlink
    with monkeypatch.context() as patch:
        patch.setattr(
            Path, "unlink", lambda path, **how: refuse(errno.EACCES) if path.suffix == ".npz" else unlink(path, **how)
        )
        run(tmp_path)
    assert (tmp_path / "state-550.npz").exists()
    assert_resumes(tmp_path)
    assert [path.name for path in tmp_path.glob("state-*")] == ["state-650.npz"]
