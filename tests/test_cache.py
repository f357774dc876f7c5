"""The cache of compiled programs. `jax.clear_caches` stands in for a new process."""

import os

import jax
import numpy as np
import pytest

import jgibbs as jg
from jgibbs import _cache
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
    assert [hits(), hits(), hits()] == [0, 0, whole]


def test_it_can_be_off_or_unwritable(hits, tmp_path, monkeypatch):
    (tmp_path / "cache").write_text("a file")
    assert hits() == 0
    monkeypatch.setenv("JGIBBS_CACHE", "off")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert hits() == 0 and os.listdir(tmp_path) == ["cache"]


def test_it_keeps_within_its_size(hits, tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_MOST_BYTES", 10_000)
    hits()
    assert sum(path.stat().st_size for path in tmp_path.glob("cache/*/*-cache")) <= 10_000


@pytest.mark.parametrize("setting", ["jax_compilation_cache_dir", "jax_enable_compilation_cache"])
def test_the_users_own_settings_prevail(setting, hits, tmp_path):
    before, theirs = jax.config.values[setting], str(tmp_path / "theirs") if "dir" in setting else False
    _cache._configure({setting: theirs})
    try:
        hits()
        assert jax.config.values[setting] == theirs and not (tmp_path / "cache").exists()
    finally:
        _cache._configure({setting: before})
