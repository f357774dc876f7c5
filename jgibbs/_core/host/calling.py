"""Calling a JAX function in NumPy. It is traced once, or not at all if an earlier process has kept the routine."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import jax
import numpy as np

from jgibbs._cache import plain
from jgibbs._cache.entries import Entry
from jgibbs._core.graph import Graph, is_key
from jgibbs._core.host.interpreter import NeedsJax, perform
from jgibbs._core.host.routine import KINDS, Routine, routine_of, without_jax


class _Call:
    """Of one function, with arguments of one form."""

    def __init__(self, function: Any, tree: Any, types: Sequence[Any], is_wide: bool, may_keep: bool = True) -> None:
        self._function, self._is_wide = function, is_wide
        self._arguments = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*own) for own in types])
        entry = Entry.of(function, jax.tree.flatten(self._arguments), is_wide) if may_keep else None
        if entry and (content := entry.read()):
            self.routine, numbered = plain.loaded(content, KINDS)
            self._results = jax.tree.structure(numbered)
            return
        self._trace()
        if entry:
            numbered = jax.tree.unflatten(self._results, range(len(self.routine.outputs)))
            with suppress(TypeError):  # its results are in classes of their own
                entry.write(plain.dumped((without_jax(self.routine), numbered), KINDS))

    def _trace(self) -> None:
        with jax.enable_x64(self._is_wide), jax.core.eval_context():
            closed, results = jax.make_jaxpr(lambda *given: self._function(*given), return_shape=True)(*self._arguments)
        self.routine, self._results = routine_of(Graph.of(closed)), jax.tree.structure(results)

    def __call__(self, leaves: Sequence[Any]) -> Any:
        try:
            results = perform(self.routine, leaves)
        except NeedsJax:
            self._trace()
            results = perform(self.routine, leaves)
        return jax.tree.unflatten(self._results, results)


_kept_call = lru_cache(maxsize=512)(_Call)


def _flat(arguments: Any) -> tuple[list[Any], Any, tuple[Any, ...]]:
    leaves, tree = jax.tree.flatten(arguments)
    leaves = [leaf if isinstance(leaf, jax.Array) and is_key(leaf) else np.asarray(leaf) for leaf in leaves]
    return leaves, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def on_host(function: Callable[..., Any], *arguments: Any, is_wide: bool = True) -> Any:
    """`function(*arguments)` in 64 bits, or else 32, as NumPy arrays. An equal function is traced only once."""
    leaves, *form = _flat(arguments)
    return _kept_call(function, *form, is_wide)(leaves)


def once_on_host(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
    """The same for each of several arguments of one form. The trace is not kept, and nor is what the function holds."""
    call_for = cache(_Call)
    return [call_for(function, *form, True, False)(leaves) for leaves, *form in (_flat((x,)) for x in arguments)]


def trace_for_host(function: Callable[..., Any], *arguments: Any) -> Routine:
    """What `on_host` will go through for arguments like these."""
    return _kept_call(function, *_flat(arguments)[1:], True).routine
