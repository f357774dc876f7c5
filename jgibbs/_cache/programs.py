"""Compiled programs under names of our own, which a later process can find without tracing or lowering.

`jax.export` would be the usual way. But it lowers some operations by other formulas, which changes the draws, and
can double the time to compile. JAX's own way to store an executable is a pickle.
"""

import math
import os
import threading
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.extend.backend import register_backend_cache

from jgibbs._cache import plain
from jgibbs._cache.entries import Entry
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
    return tree, tuple((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, leaves))


class _Program:
    def __init__(self, function: Any, donated: int | None, options: Any, form: Hashable, settings: Hashable) -> None:
        self._form, self._lock, self._is_prepared = form, threading.Lock(), False
        self._entry = Entry.of(function, donated, options, form, os.environ.get("XLA_FLAGS")) if _may_keep() else None
        self._content = self._entry.read() if self._entry else None
        self._run: Callable[..., Any] | None = None
        named = _newly_named(function) if self._entry else function
        self._jitted = jax.jit(named, donate_argnums=donated, compiler_options=dict(options) or None, keep_unused=True)

    def prepare(self, arguments: Sequence[Any]) -> None:
        """The part that is done in Python, which no other thread could share."""
        with self._lock:
            if not (self._is_prepared or self._content):
                self._jitted.lower(*arguments)  # JAX keeps the result
            self._is_prepared = True

    def __call__(self, *arguments: Any) -> Any:
        if not self._entry or _form_of(arguments) != self._form:
            return self._jitted(*arguments)
        if not self._run:
            with self._lock:
                self._run = self._run or self._loaded() or self._compiled(self._entry, arguments)
        return self._run(*arguments)

    def _loaded(self) -> Callable[..., Any] | None:
        content, self._content = self._content, None
        with suppress(*_REFUSALS):
            return _Executable(content) if content else None
        return None

    def _compiled(self, entry: Entry, arguments: Sequence[Any]) -> Callable[..., Any]:
        with _with_no_copy_in_jaxs_cache():
            compiled = self._jitted.lower(*arguments).compile()
        with suppress(*_REFUSALS):
            entry.write(_stored(compiled, len(jax.tree.leaves(arguments))))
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


def _stored(compiled: Any, argument_count: int) -> bytes:
    """A line of JSON, and then XLA's own form."""
    executable = compiled.runtime_executable()
    # Newer JAX passes a program's larger constants to it, before its arguments.
    constants = [np.asarray(x) for x in getattr(compiled._params, "const_args", ())]
    if len(executable.get_parameter_layouts()) != len(constants) + argument_count:
        raise ValueError("the executable has other parameters")
    numbered = jax.tree.unflatten(compiled.out_tree, range(compiled.out_tree.num_leaves))
    return plain.dumped((constants, numbered), ()) + b"\n" + executable.client.serialize_executable(executable)


class _Executable:
    def __init__(self, content: bytes) -> None:
        heading, _, code = content.partition(b"\n")
        constants, numbered = plain.loaded(heading, ())
        if b"lapack_" in code:  # JAX links LAPACK only when it first lowers a call to it
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
        (device,) = jax.devices()
        self._executable = device.client.deserialize_executable(code, [device])
        self._constants, self._results = jax.device_put(constants), jax.tree.structure(numbered)
        self._execute = self._executable.execute_sharded

    def __call__(self, *arguments: Any) -> Any:
        results = self._execute([*self._constants, *map(_as_buffer, jax.tree.leaves(arguments))])
        return jax.tree.unflatten(self._results, [x for (x,) in results.disassemble_into_single_device_arrays()])


def _as_buffer(x: Any) -> jax.Array:
    if not isinstance(x, jax.Array):
        return jax.device_put(x)
    return x if isinstance(x.dtype, np.dtype) else jax.random.key_data(x)
