"""Names that are the same in two processes only if the same code would do the same work in both.

Only what jgibbs itself has made can be named. A user's function may read anything, so it has no name.
"""

import dataclasses
import enum
import hashlib
import os
import re
import sys
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.tree_util import PyTreeDef

from jgibbs._cache import IMPORTED_AT

_PACKAGE = Path(__file__).parents[1]
# In a clone the models lie beside the package, and only a link within it.
_FOLDERS = [_PACKAGE, _PACKAGE.parent / "models"] if (_PACKAGE / "models").is_file() else [_PACKAGE]
_PLAIN = (type(None), bool, int, float, str, bytes, range)
# JAX's types whose `repr` tells all. That of a jitted function, for one, tells nothing of its code.
_SHOWN_WHOLE = ("FTTuple", "KeyTy", "Mesh", "UnspecifiedValue")
_IDLE_SETTING = re.compile("cache|_log|traceback")


class Unidentified(Exception):
    """For a value that has no name."""


def name_of(*values: Any) -> str:
    """With the versions of the code, and JAX's settings."""
    return digest((_code(), _settings_that_matter(), settings(), values))


def settings() -> str:
    """JAX's, in this thread."""
    values = jax.config.values
    return repr([values[name] for name in _settings_that_matter()])


@cache
def _settings_that_matter() -> list[str]:
    return sorted(name for name in jax.config.values if name.startswith("jax_") and not _IDLE_SETTING.search(name))


def digest(value: Any) -> str:
    return hashlib.sha256(repr(_described(value)).encode()).hexdigest()


def is_as_imported() -> bool:
    """After an edit or an upgrade, the files no longer show what this process runs."""
    return all(max(found.st_mtime, found.st_ctime) < IMPORTED_AT for found in map(os.stat, _sources()))


def _sources() -> Iterator[str]:
    for top in _FOLDERS:
        for folder, inner, names in os.walk(top, followlinks=True):
            inner[:] = sorted(set(inner) - {"__pycache__"})
            yield from (os.path.join(folder, name) for name in sorted(names) if name.endswith(".py"))


@cache
def _code() -> str:
    texts = [Path(path).read_bytes() for path in _sources()]
    if not texts:  # as in a zip file
        raise Unidentified
    versions = sys.version, jax.__version__, jax.lib.__version__, np.__version__, jax.default_backend()
    return digest((versions, hashlib.sha256(b"\0".join(texts)).hexdigest()))


def _is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == "jgibbs"


def _described(value: Any) -> Any:
    """Nested lists of plain values. What `==` tells apart they do too."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind in (tuple, list):
        return [kind.__name__, *map(_described, value)]
    if kind is dict:
        return ["dict", *map(_described, value.items())]
    if isinstance(value, np.dtype | np.generic):
        return ["NumPy", repr(value)]
    if isinstance(value, enum.Enum):
        return [kind.__module__, kind.__qualname__, value.name]
    if kind is FunctionType:
        return _function(value)
    if kind is MethodType:
        return ["method", _described((value.__func__, value.__self__))]
    if kind is partial:
        return ["partial", _described((value.func, value.args, value.keywords))]
    if isinstance(value, type) and (_is_ours(value.__module__) or value.__module__ == "builtins"):
        return ["class", value.__module__, value.__qualname__]
    if _is_ours(kind.__module__):
        return [kind.__module__, kind.__qualname__, _described(_parts(value))]
    return _of_jax(value)


def _parts(value: Any) -> Any:
    if hasattr(value, "identity"):
        return value.identity
    if isinstance(value, tuple):
        return tuple(value)
    if dataclasses.is_dataclass(value) and vars(type(value))["__dataclass_params__"].eq:
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    raise Unidentified(type(value))


def _function(function: FunctionType) -> Any:
    if not _is_ours(module := function.__globals__.get("__name__")):
        raise Unidentified(function)
    code, held = function.__code__, [cell.cell_contents for cell in function.__closure__ or ()]
    place = code.co_qualname, [*code.co_positions()][:8]  # two lambdas may share a line
    return ["function", module, place, _described((held, function.__defaults__, function.__kwdefaults__))]


def _of_jax(value: Any) -> Any:
    if isinstance(value, PyTreeDef):
        return ["tree", _described((value.node_data(), value.children()))]
    if isinstance(value, jax.ShapeDtypeStruct):
        return ["array", value.shape, str(value.dtype), value.weak_type]
    if isinstance(value, Primitive):
        return ["primitive", value.name]
    if type(value).__module__.startswith("jax") and type(value).__name__ in _SHOWN_WHOLE:
        return [type(value).__name__, repr(value)]
    raise Unidentified(type(value))
