"""Storing XLA's executables, and calling them with no help from `jax.jit`.

`jax.export` would be the usual way. But it lowers some operations by other formulas, which changes the draws, and
can double the time to compile. JAX's own way to store an executable is a pickle.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jgibbs._cache.entries import Entry
from jgibbs._cache.identity import digest

_FEW_NUMBERS = 128  # such as a schedule, which recurs, and takes as long to put on the device as a small sweep to run


class Heading(NamedTuple):
    """All that a call needs, besides the code. That is stored by its content, so that many headings may share it."""

    content: str
    constants: list[np.ndarray]  # newer JAX passes a program's larger ones to it, before its arguments
    used: list[int]  # the places of those that it takes, among the constants and the arguments' leaves
    results: Any  # their tree, with numbers for leaves

    @classmethod
    def of(cls, lowered: Any, name: str, options: Any) -> "Heading":
        """The function's `name` is no part of the content."""
        lowering, tree = lowered._lowering, lowered.out_tree
        return cls(
            digest((lowered.as_text().replace(name, ""), options)),
            [np.asarray(x) for x in getattr(lowering, "const_args", ())],
            sorted(lowering.compile_args["kept_var_idx"]),
            jax.tree.unflatten(tree, range(tree.num_leaves)),
        )

    def code(self) -> bytes | None:
        return entry.read() if (entry := Entry.of(self.content)) else None

    def store(self, executable: Any) -> None:
        if (entry := Entry.of(self.content)) and len(executable.get_parameter_layouts()) == len(self.used):
            entry.write(executable.client.serialize_executable(executable))


class Executable:
    def __init__(self, heading: Heading, code: bytes) -> None:
        if b"lapack_" in code:  # JAX links LAPACK only when it first lowers a call to it
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
        (device,) = jax.devices()
        self._executable = device.client.deserialize_executable(code, [device])
        self._constants, self._used = jax.device_put(heading.constants), heading.used
        self._execute, self._results = self._executable.execute_sharded, jax.tree.structure(heading.results)
        self._put_once = lru_cache(maxsize=256)(_put)

    def __call__(self, *arguments: Any) -> Any:
        leaves = [*self._constants, *jax.tree.leaves(arguments)]
        results = self._execute([self._as_buffer(leaves[place]) for place in self._used])
        return jax.tree.unflatten(self._results, [x for (x,) in results.disassemble_into_single_device_arrays()])

    def _as_buffer(self, x: Any) -> jax.Array:
        if isinstance(x, jax.Array):
            return x if isinstance(x.dtype, np.dtype) else jax.random.key_data(x)
        x = np.asarray(x)
        return self._put_once(x.tobytes(), x.dtype, x.shape) if x.size <= _FEW_NUMBERS else jax.device_put(x)


def _put(content: bytes, dtype: np.dtype, shape: tuple[int, ...]) -> jax.Array:
    return jax.device_put(np.frombuffer(content, dtype).reshape(shape))
