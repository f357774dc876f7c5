"""The program's arguments as JAX needs them, and plain words for what JAX cannot trace."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from traceback import walk_tb
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.contrib.control_flow.scan import scan_wrapper

from jgibbs._core.graph import is_key
from jgibbs._derive.checks.source_lines import line_of_error
from jgibbs.dist._base import is_known

_WIDER = {"int32": np.int64, "float32": np.float64}


class NeedsArrays(ValueError):
    """The program might be traced if its arguments were `as_indexable`."""


class _Indexable(np.ndarray):
    """A NumPy array that a latent label, or the counter of a `scan`, can index."""

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index) if is_known(index) else jnp.asarray(np.asarray(self))[index]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(type(self)) if array.ndim else array[()]


class _Column(_Indexable):
    """A column of a table, which keeps those of its ways that differ from an array's."""

    def to_numpy(self, dtype: Any = None) -> np.ndarray:
        return np.asarray(self, dtype).view(_Indexable)

    values = property(to_numpy)

    def var(self, *args: Any, ddof: int = 1, **kwargs: Any) -> Any:  # type: ignore[override]
        return self.to_numpy().var(*args, ddof=ddof, **kwargs)

    def std(self, *args: Any, ddof: int = 1, **kwargs: Any) -> Any:  # type: ignore[override]
        return self.to_numpy().std(*args, ddof=ddof, **kwargs)


def is_column(x: Any) -> bool:
    """Of pandas, polars or Arrow, and holding numbers."""
    return hasattr(x, "to_numpy") and np.ndim(x) == 1 and np.asarray(x).dtype.kind in "biuf"


def widened(x: Any) -> Any:
    """A copy: the user may change the original, and JAX remembers the precision in which it last met an array."""
    if type(x) is float:
        return np.float64(x)  # which tells it from a number that is written in the program
    if hasattr(x, "iloc"):
        return x.copy()
    if not isinstance(x, np.ndarray | jax.Array) or is_key(x):
        return x
    wide = np.array(x, _WIDER.get(str(x.dtype)), subok=True)
    return jax.device_put(wide) if isinstance(x, jax.Array) else wide


def unmasked(x: Any) -> np.ndarray:
    """As a plain array. What a masked array hides is missing."""
    return np.ma.filled(x.astype(float), np.nan) if np.ma.is_masked(x) else np.asarray(x)


def as_indexable(arguments: Any) -> Any:
    """Columns become arrays, and so are paired by position."""

    def convert(x: Any) -> Any:
        if is_column(x):
            return widened(np.asarray(x)).view(_Column)
        return x.view(_Indexable) if type(x) is np.ndarray else x

    return jax.tree.map(convert, arguments)


class Adapted(handlers.Messenger):
    """The program, with its plates kept out of traces, and with 64 bits for what each `scan` carries."""

    def process_message(self, site: Any) -> None:
        if site["type"] == "plate":
            if site["args"][1] not in (None, site["args"][0]):
                raise ValueError(
                    f"The plate `{site['name']}` subsamples, which Gibbs sampling cannot use. Drop `subsample_size`."
                )
            site["stop"] = True  # in a trace, it would take the place of a site with its name
        elif site["type"] == "control_flow" and site["fn"] is scan_wrapper:
            step, start, rows, *rest = site["args"]
            rows = jax.tree.map(lambda x: unmasked(x) if isinstance(x, np.ma.MaskedArray) else x, rows)
            site["args"] = (partial(_wide_step, Adapted(step)), jax.tree.map(_wide_carry, start), rows, *rest)


def _wide_carry(x: Any) -> Any:
    wider = _WIDER.get(str(getattr(x, "dtype", "")))
    return x.astype(wider) if wider else x


def _wide_step(step: Callable[..., Any], carry: Any, row: Any) -> Any:
    carry, result = step(carry, row)
    return jax.tree.map(_wide_carry, carry), result


def _involves_a_table(error: TypeError) -> bool:
    packages = {frame.f_globals.get("__package__", "") or "" for frame, _ in walk_tb(error.__traceback__)}
    is_within = any(package.startswith(("pandas", "polars", "pyarrow")) for package in packages)
    return is_within or "DataFrame" in str(error) or "Series" in str(error)


@contextmanager
def explained(place: Callable[[], str]) -> Iterator[None]:
    """`place()` says how far the program had come."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise NeedsArrays(
            f"After {place()}, {line_of_error(error)} hands a latent value or a loop's counter to NumPy or to a table. "
            f"Use jax.numpy there, wrap an array that is indexed in `jnp.asarray`, and pass each column as an "
            f"argument of its own, or as `column.to_numpy()`."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise ValueError(
            f"After {place()}, {line_of_error(error)} branches on a value, so the program's structure may change "
            f"between runs. Use jnp.where, masks and jax.numpy."
        ) from error
    except TypeError as error:
        message = str(error)
        if _involves_a_table(error):
            remedy = "computes with a table. Pass each column as an argument of its own, or use `.to_numpy()`"
        elif any(f"{kind}32" in message and f"{kind}64" in message for kind in ("int", "float")):
            remedy = "mixes 32-bit values with sites, which have 64 bits here. Write the types as `int` and `float`"
        else:
            raise
        raise NeedsArrays(f"After {place()}, {line_of_error(error)} {remedy}.") from error
