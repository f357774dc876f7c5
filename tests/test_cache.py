"""The cache of compiled programs. `jax.clear_caches` stands in for a new process."""

import os
import subprocess
import sys
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import numpy as np
import pytest

import jgibbs as jg
from jgibbs._cache import folder, identity
from jgibbs._cache.entries import Entry
from jgibbs._cache.executables import Heading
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


REPEATED = """
import hashlib, sys, jax, jgibbs as jg
if sys.argv[1] == "bugs":
    text = "for (i in 1:3) { y[i] ~ dpois(exp(a + b[i])); b[i] ~ dnorm(0, t) }; a ~ dnorm(0, 1); t ~ dgamma(2, 1)"
    model = jg.from_bugs(f"model {{ {text} }}", {"y": [1, 4, int(sys.argv[2])]})
else:
    model = jg.models.prevalence(int(sys.argv[2]), 100, sensitivity=0.9, specificity=0.95)
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
posterior = jg.sample(0, model, chains=32, draws=200)["posterior"]
print(sum("/compile/" in event for event in events), hashlib.sha256(repr(posterior.to_dict()).encode()).hexdigest())
"""


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ready-made", "bugs"])
def test_a_new_process_samples_without_tracing_and_no_entry_changes_a_draw(kind, tmp_path):
    def run(count, cache=tmp_path):
        command, environment = [sys.executable, "-c", REPEATED, kind, str(count)], {"JGIBBS_CACHE": str(cache)}
        done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)
        return done.stdout.split()

    (work, draws), (_, other_draws) = run(20), run(30, "off")
    assert work != "0" and other_draws != draws
    assert [run(20), run(30)] == [["0", draws], ["0", other_draws]]
    paths = sorted(tmp_path.glob("*/trace-*"))
    contents = [path.read_bytes() for path in paths]
    for place, path in enumerate(paths):
        flipped = contents[place][:-1] + bytes([contents[place][-1] ^ 1])
        path.write_bytes([contents[place - 1], flipped, b""][place % 3])
    (work, again), repaired = run(20), run(20)
    assert work != "0" and again == draws and repaired == ["0", draws]


def test_code_is_shared_only_if_the_constants_that_are_in_it_agree():
    def heading(table, unused):
        return Heading.of(jax.jit(lambda _, x: x @ table).lower(unused, np.ones(len(table))), "", ())

    table, changed = np.arange(100_000.0), np.arange(100_000.0) + (np.arange(100_000) == 54_321)
    first, longer, other = heading(table, np.ones(3)), heading(table, np.ones(4)), heading(changed, np.ones(3))
    assert first.content == longer.content and len(first.used) == len(first.constants) + 1
    assert first.content != other.content or not np.array_equal(first.constants, other.constants)


@pytest.mark.slow
def test_a_few_more_rows_compile_no_sweep_and_get_their_own_draws(tmp_path, monkeypatch):
    def draws(rows, cache):
        monkeypatch.setenv("JGIBBS_CACHE", str(cache))
        jax.clear_caches()
        text = "for (i in 1:N) { y[i] ~ dpois(m[i]); log(m[i]) <- a + b * x[i] }; a ~ dnorm(0, 1); b ~ dnorm(0, 1)"
        data = {"N": rows, "x": np.sin(np.arange(rows)), "y": np.arange(rows) % 3}
        return jg.sample(0, jg.from_bugs(f"model {{ {text} }}", data), chains=32, draws=200)["posterior"]

    stored, store = [], Heading.store
    monkeypatch.setattr(Heading, "store", lambda *arguments: stored.append(1) or store(*arguments))
    draws(130, tmp_path)
    assert len(stored) == 1
    found, expected = draws(137, tmp_path), draws(137, "off")
    assert len(stored) == 1
    for name in ("a", "b", "deviance"):
        np.testing.assert_array_equal(found[name], expected[name])


@dataclass(frozen=True)
class Target:
    def height(self, x):
        return -x * x


def test_only_our_own_code_has_a_name_and_the_name_goes_by_all_that_matters(x64):
    def name(text, **data):
        return identity.name_of(jg.from_bugs(f"model {{ {text} }}", data).kernel)

    text = "y ~ dnorm(exp(m), 1); m ~ dnorm(0, 1)"
    assert name(text, y=1.5) == name(text, y=2.5) != name(text.replace("exp", "sin"), y=1.5)
    usual = identity.name_of(1)
    with jax.default_matmul_precision("highest"):
        assert identity.name_of(1) != usual
    assert len({identity.digest(x) for x in (1, 1.0, True, "1", (1,), [1], np.float32(1), 0.0, -0.0)}) == 9
    for foreign in (pair().kernel, np.ones(2), jax.jit(Target().height), object()):
        with pytest.raises(identity.Unidentified):
            identity.name_of(foreign)


def test_nothing_is_read_or_written_after_the_source_has_changed(tmp_path, monkeypatch):
    entry = Entry(tmp_path / "entry")
    entry.write(b"traced")
    assert entry.read() == b"traced"
    monkeypatch.setattr(identity, "IMPORTED_AT", 0)
    entry.write(b"by older code")
    assert entry.read() is None and (tmp_path / "entry").read_bytes().endswith(b"traced")


@pytest.mark.slow
def test_a_kept_program_that_calls_lapack_runs_in_a_process_that_has_not_linked_it(tmp_path):
    code = """if True:
        import jax, numpy as np, jgibbs as jg
        from jgibbs._cache import folder, programs
        from jgibbs.dist._linalg import differentiable_cholesky
        with folder.cached_compiling(jg.Model):
            program = programs.program_for(differentiable_cholesky, [4 * np.eye(6)])
            print(program(4 * np.eye(6)).sum(), type(program._run).__name__ == "Executable")"""
    command, environment = [sys.executable, "-c", code], os.environ | {"JGIBBS_CACHE": str(tmp_path)}
    said = [subprocess.run(command, env=environment, capture_output=True, text=True).stdout for _ in range(2)]
    assert said == ["12.0 False\n", "12.0 True\n"]
