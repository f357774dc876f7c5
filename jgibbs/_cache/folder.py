"""Keeping compiled programs on disk, in JAX's own cache, for as long as one of our calls lasts.

A user who has given JAX a cache folder, or has switched its cache off, keeps those settings untouched.
"""

import hashlib
import os
import platform
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FrameType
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
    foreign_calls = 0  # of models whose traces are not worth looking for
    current: "_InUse | None" = None

    def __init__(self, folder: Path) -> None:
        self.folder, self.has_grown = folder, False
        ours = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}
        self._theirs = {name: jax.config.values[name] for name in ours}
        _configure(ours)
        # JAX then compiles as it would have with no cache.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
        jax.monitoring.register_event_listener(self._make_way)

    def _make_way(self, event: str, **_: Any) -> None:
        """JAX is about to write an entry, and never replaces one. What is there is corrupt, or is a rival's copy."""
        if event.endswith("/cache_misses"):
            self.has_grown = True
            if key := _key_being_written():
                with suppress(OSError):
                    (self.folder / f"{key}-cache").unlink()

    def close(self) -> None:
        jax.monitoring.unregister_event_listener(self._make_way)
        _configure(self._theirs)
        if self.has_grown:
            with suppress(OSError):
                self._trim()

    def _trim(self) -> None:
        size = 0
        for path in sorted(self.folder.glob("*-cache"), key=lambda path: path.stat().st_mtime, reverse=True):
            size += path.stat().st_size
            if size > _MOST_BYTES:
                path.unlink(missing_ok=True)


def _key_being_written() -> str | None:
    """JAX's event does not name the entry, but the function that sends it has the key."""
    frame: FrameType | None = sys._getframe()
    while frame and "cache_key" not in frame.f_code.co_varnames:
        frame = frame.f_back
    return frame.f_locals.get("cache_key") if frame else None


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()


def folder_for_traces() -> Path | None:
    current = _InUse.current
    return current.folder if current and not _InUse.foreign_calls else None


def note_growth() -> None:
    if current := _InUse.current:
        current.has_grown = True


@contextmanager
def cached_compiling(model: Any = None) -> Iterator[None]:
    """The results of tracing are kept too, if there is a `model` that allows it."""
    keeps_traces = getattr(model, "_keeps_traces", False)
    with _LOCK:
        if not _InUse.calls and (folder := _folder()):
            _InUse.current = _InUse(folder)
        _InUse.calls += 1
        _InUse.foreign_calls += not keeps_traces
    try:
        yield
    finally:
        with _LOCK:
            _InUse.calls -= 1
            _InUse.foreign_calls -= not keeps_traces
            if not _InUse.calls and _InUse.current:
                _InUse.current.close()
                _InUse.current = None
