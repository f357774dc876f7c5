"""JAX's usual keys as NumPy arrays, with each key's two words as one element."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_KEY = np.dtype("V8")
_USUAL = "key<fry>"
# Operations that only move keys about, or hand them to inner steps.
MOVING = frozenset(
    [
        "broadcast_in_dim",
        "concatenate",
        "cond",
        "jit",
        "optimization_barrier",
        "random_unwrap",
        "random_wrap",
        "reshape",
        "scan",
        "select_n",
        "slice",
        "squeeze",
        "transpose",
        "while",
    ]
)


def dtype_for(key: Any) -> np.dtype | None:
    return _KEY if str(key.dtype) == _USUAL else None


def _wrapped(words: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(words).view(_KEY)[..., 0]


def _words(keys: np.ndarray) -> Any:
    return np.array(keys[..., None], order="C").view(np.uint32)


def for_numpy(x: Any) -> Any:
    is_usual_key = isinstance(x, jax.Array) and str(x.dtype) == _USUAL
    return _wrapped(np.asarray(jax.random.key_data(x))) if is_usual_key else x


def for_jax(x: Any) -> Any:
    is_ours = isinstance(x, np.ndarray) and x.dtype == _KEY
    return jax.random.wrap_key_data(_words(x), impl="threefry2x32") if is_ours else x


RULES: dict[str, Callable[..., Any]] = {
    "random_wrap": lambda params, words: _wrapped(words),
    "random_unwrap": lambda params, keys: _words(keys),
}
