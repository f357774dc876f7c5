"""Keeping compiled programs on disk, in JAX's own cache, for as long as one of our calls lasts.

A user who has given JAX a cache folder, or has switched its cache off, keeps those settings untouched.
"""

import hashlib
import os
import platform
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_MOST_BYTES = 2**28
_LOCK = threading.Lock()


@cache
def _processor() -> str:
    """A cluster's nodes share a home folder, but not always an instruction set."""
    features = platform.machine() + platform.processor()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def _folder() -> Path | None:
    chosen = os.environ.get("JGIBBS_CACHE", "")
    is_users = jax.config.values["jax_compilation_cache_dir"] or not jax.config.values["jax_enable_compilation_cache"]
    if is_users or chosen.lower() in ("off", "0", "false", "no"):
        return None
    with suppress(OSError, RuntimeError):  # there may be no home folder
        top = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jgibbs").expanduser()
        (top / _processor()).mkdir(mode=0o700, parents=True, exist_ok=True)
        return top / _processor()
    return None


class _InUse:
    """JAX's settings are global, so calls that overlap share one of these."""

    calls = 0
    current: "_InUse | None" = None

    def __init__(self, folder: Path) -> None:
        self._folder, self._misses, self._before = folder, 0, set[Path]()
        ours = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}
        self._theirs = {name: jax.config.values[name] for name in ours}
        _configure(ours)
        # JAX then compiles as it would have with no cache.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
        jax.monitoring.register_event_listener(self._count)

    def _entries(self) -> set[Path]:
        return set(self._folder.glob("*-cache"))

    def _count(self, event: str, **_: Any) -> None:
        if event.endswith("/cache_misses"):
            self._before, self._misses = self._before if self._misses else self._entries(), self._misses + 1

    def close(self) -> None:
        jax.monitoring.unregister_event_listener(self._count)
        _configure(self._theirs)
        if self._misses:
            with suppress(OSError):
                self._tidy()

    def _tidy(self) -> None:
        entries = self._entries()
        # JAX never replaces an entry, so a miss that added none has met a corrupt one. It does not say which.
        if len(entries - self._before) < self._misses:
            outdated = self._before
        else:
            outdated, size = set(), 0
            for path in sorted(entries, key=lambda path: path.stat().st_mtime, reverse=True):
                size += path.stat().st_size
                outdated |= {path} if size > _MOST_BYTES else set()
        for path in outdated:
            path.unlink(missing_ok=True)


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()


@contextmanager
def cached_compiling() -> Iterator[None]:
    with _LOCK:
        if not _InUse.calls and (folder := _folder()):
            _InUse.current = _InUse(folder)
        _InUse.calls += 1
    try:
        yield
    finally:
        with _LOCK:
            _InUse.calls -= 1
            if not _InUse.calls and _InUse.current:
                _InUse.current.close()
                _InUse.current = None
