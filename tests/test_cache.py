"""The cache of compiled programs. `jax.clear_caches` stands in for a new process."""

import os
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jgibbs as jg
from jgibbs._cache import folder
from tests.examples import pair

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def hits(tmp_path, monkeypatch):
    """A function that samples afresh, and returns how many programs came from the disk."""
    monkeypatch.setenv("JGIBBS_CACHE", str(tmp_path / "cache"))
    events, draws = [], []

    def listen(event, **details):
        events.append(event)

    def run():
        jax.clear_caches()
        events.clear()
        draws.append(jg.sample(0, pair(log_density=None), chains=64, draws=200)["posterior"]["x"].values)
        np.testing.assert_array_equal(draws[-1], draws[0])
        return sum(event.endswith("/cache_hits") for event in events)

    jax.monitoring.register_event_listener(listen)
    yield run
    jax.monitoring.unregister_event_listener(listen)


def test_programs_are_reused_and_corrupt_ones_replaced(hits, tmp_path):
    assert hits() == 0 and (whole := hits()) > 0
    assert jax.config.jax_compilation_cache_dir is None
    for path in tmp_path.glob("cache/*/*-cache"):
        os.truncate(path, path.stat().st_size // 2)
    assert [hits(), hits()] == [0, whole]


def compile_one(factor):
    with folder.cached_compiling():
        jax.jit(lambda x: factor * x)(np.ones(3))


def entries(tmp_path):
    return {path: path.read_bytes() for path in tmp_path.glob("cache/*/*-cache")}


def test_only_the_corrupt_entry_is_replaced(hits, tmp_path):
    compile_one(2)
    (corrupt,) = entries(tmp_path)
    corrupt.write_bytes(zlib.compress(b"whole, but no program"))
    compile_one(3)
    before = entries(tmp_path)
    compile_one(2)
    assert [path for path, content in before.items() if entries(tmp_path)[path] != content] == [corrupt]


def test_compiling_one_program_twice_at_once_loses_no_entry(hits, tmp_path):
    compile_one(2)
    before, both_have_missed, one_has_written = entries(tmp_path), threading.Barrier(2, timeout=60), threading.Event()

    def wait_for_the_other(event, **details):
        if event.endswith("/cache_misses") and both_have_missed.wait():
            one_has_written.wait(60)

    def compile_and_give_way():
        compile_one(3)
        one_has_written.set()

    jax.monitoring.register_event_listener(wait_for_the_other)
    try:
        with ThreadPoolExecutor(2) as pool:
            for job in [pool.submit(compile_and_give_way) for _ in range(2)]:
                job.result()
    finally:
        jax.monitoring.unregister_event_listener(wait_for_the_other)
    assert before.items() < entries(tmp_path).items() and len(entries(tmp_path)) == 2


def test_it_can_be_off_or_unwritable(hits, tmp_path, monkeypatch):
    (tmp_path / "cache").write_text("a file")
    assert hits() == 0
    monkeypatch.setenv("JGIBBS_CACHE", "off")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert hits() == 0 and os.listdir(tmp_path) == ["cache"]


def test_it_keeps_within_its_size(hits, tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_MOST_BYTES", 10_000)
    hits()
    assert sum(path.stat().st_size for path in tmp_path.glob("cache/*/*-cache")) <= 10_000


@pytest.mark.parametrize("setting", ["jax_compilation_cache_dir", "jax_enable_compilation_cache"])
def test_the_users_own_settings_prevail(setting, hits, tmp_path):
    before, theirs = jax.config.values[setting], str(tmp_path / "theirs") if "dir" in setting else False
    folder._configure({setting: theirs})
    try:
        hits()
        assert jax.config.values[setting] == theirs and not (tmp_path / "cache").exists()
    finally:
        folder._configure({setting: before})
