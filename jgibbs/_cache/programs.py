"""Compiled programs under names of our own, which a later process can find without tracing or lowering."""

import math
import os
import threading
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import lru_cache
from typing import Any

import jax
from jax.extend.backend import register_backend_cache

from jgibbs._cache import plain
from jgibbs._cache.entries import Entry
from jgibbs._cache.executables import Executable, Heading
from jgibbs._cache.folder import folder_for_traces
from jgibbs._cache.identity import settings

# What a release of JAX may raise if it keeps or loads executables otherwise. Only speed depends on that.
_REFUSALS = (AttributeError, TypeError, ValueError, RuntimeError)


def program_for(
    function: Callable[..., Any], arguments: Sequence[Any], donated: int | None = None, options: Mapping[str, Any] = {}
) -> Callable[..., Any]:
    """`jax.jit(function)`, made ready for arguments of this form. It is lowered now, and its first call compiles it."""
    program = _program(function, donated, tuple(options.items()), _form_of(arguments), settings())
    program.prepare(arguments)
    return program


def _form_of(arguments: Sequence[Any]) -> Hashable:
    leaves, tree = jax.tree.flatten(tuple(arguments))
    types = (getattr(x, "aval", None) or jax.typeof(x) for x in leaves)  # the first is far quicker
    return tree, tuple((x.shape, x.dtype, x.weak_type) for x in types)


class _Program:
    def __init__(self, function: Any, donated: int | None, options: Any, form: Hashable, settings: Hashable) -> None:
        self._form, self._lock, self._is_prepared = form, threading.Lock(), False
        self._options = options, os.environ.get("XLA_FLAGS")
        self._entry = Entry.of(function, donated, self._options, form) if _may_keep() else None
        self._heading: Heading | None = None
        self._code: bytes | None = None
        self._run: Callable[..., Any] | None = None
        self._named = _newly_named(function) if self._entry else function
        self._jitted = jax.jit(self._named, donate_argnums=donated, compiler_options=dict(options) or None)

    def prepare(self, arguments: Sequence[Any]) -> None:
        """The part that is done in Python, which no other thread could share."""
        with self._lock:
            if not self._is_prepared and not self._is_found():
                self._describe(self._jitted.lower(*arguments))  # JAX keeps the result
            self._is_prepared = True

    def _is_found(self) -> bool:
        if self._entry and (content := self._entry.read()):
            self._heading = Heading(*plain.loaded(content, ()))
            self._code = self._heading.code()
        return bool(self._code)

    def _describe(self, lowered: Any) -> None:
        """Other data may have had the same code, if their shapes differed only where it does not look."""
        with suppress(*_REFUSALS, KeyError):
            if self._entry:
                self._heading = Heading.of(lowered, self._named.__name__, self._options)
                self._entry.write(plain.dumped(tuple(self._heading), ()))
                self._code = self._heading.code()

    def __call__(self, *arguments: Any) -> Any:
        if not self._entry or self._run is self._jitted or _form_of(arguments) != self._form:
            return self._jitted(*arguments)
        if not self._run:
            with self._lock:
                self._run = self._run or self._loaded() or self._compiled(arguments)
        return self._run(*arguments)

    def _loaded(self) -> Callable[..., Any] | None:
        code, self._code = self._code, None
        with suppress(*_REFUSALS):
            return Executable(self._heading, code) if self._heading and code else None
        return None

    def _compiled(self, arguments: Sequence[Any]) -> Callable[..., Any]:
        with _with_no_copy_in_jaxs_cache():
            compiled = self._jitted.lower(*arguments).compile()
        with suppress(*_REFUSALS):
            if self._heading:
                self._heading.store(compiled.runtime_executable())
        return self._jitted  # which has it too, and is quicker to call


_program = lru_cache(maxsize=256)(_Program)
register_backend_cache(_program, "jgibbs's programs")  # for `jax.clear_caches`


def _may_keep() -> bool:
    is_debugging = any(jax.config.values[name] for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))
    return bool(folder_for_traces()) and [x.platform for x in jax.devices()] == ["cpu"] and not is_debugging


def _newly_named(function: Callable[..., Any]) -> Callable[..., Any]:
    """So JAX never finds it in its cache. An executable that XLA has loaded would be stored with no machine code."""

    def named(*arguments: Any) -> Any:
        return function(*arguments)

    named.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    return named


def _with_no_copy_in_jaxs_cache() -> AbstractContextManager[Any]:
    with suppress(AttributeError, KeyError, TypeError):  # the public setting would hold for all threads
        return jax.config._value_holders["jax_persistent_cache_min_compile_time_secs"](math.inf)  # type: ignore[operator]
    return nullcontext()
