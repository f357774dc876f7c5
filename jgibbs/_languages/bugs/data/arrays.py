"""From the arguments `data` and `inits` to arrays of floats, in which NaN is NA."""

import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jgibbs._languages.bugs.data import files
from jgibbs._languages.bugs.limits import MOST_AXES
from jgibbs._languages.bugs.source import nearest
from jgibbs._problems import warn

Arrays = dict[str, np.ndarray]


def data_of(given: Any, wanted: Collection[str]) -> tuple[Arrays, list[str]]:
    """Those of the model's names; and the other names."""
    found, origins, unused = Arrays(), dict[str, str](), []
    for origin, mapping in _mappings("data", given, wanted):
        unused += [name for name in mapping if name not in wanted]
        for name in (name for name in mapping if name in wanted):
            array = _as_array(mapping[name], name, origin)
            if name in found and not np.array_equal(found[name], array, equal_nan=True):
                raise ValueError(f"`{name}` has one value in {origins[name]}, and another in {origin}. Keep one.")
            found[name], origins[name] = array, origin
    return found, list(dict.fromkeys(unused))


def inits_of(given: Any, wanted: Collection[str]) -> list[Arrays]:
    """A set for each mapping. The settings of JAGS's generators, such as `.RNG.seed`, are passed over."""
    mappings = _mappings("inits", given, wanted)
    mention_unused("inits", [name for _, own in mappings for name in own if name not in wanted], wanted)
    return [{name: _as_array(x, name, origin) for name, x in own.items() if name in wanted} for origin, own in mappings]


def mention_unused(argument: str, names: list[str], others: Collection[str]) -> None:
    """`others` are the names that may have been meant."""
    if names := [name for name in dict.fromkeys(names) if not name.startswith(".")]:
        hint = next(filter(None, (nearest(name, others) for name in names[:20])), "")
        listed = ", ".join(f"`{name:.40}`" for name in names[:20]) + " and more" * (len(names) > 20)
        warn(f"The model does not use {listed} from `{argument}`.{hint}")


def _mappings(argument: str, given: Any, wanted: Collection[str]) -> list[tuple[str, dict[str, Any]]]:
    found = []
    for part in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        if isinstance(part, str | os.PathLike):
            found += [(os.fspath(part), mapping) for mapping in files.read(part, wanted)]
        elif isinstance(part, Mapping) or hasattr(part, "columns"):
            found += [(f"`{argument}`", mapping) for mapping in files.mappings_in(part, argument)]
        else:
            raise TypeError(f"`{argument}` must be a dict, a data frame, a path, or a list of those; got {part!r:.80}.")
    return found


def _as_array(value: Any, name: str, origin: str) -> np.ndarray:
    try:
        array = _numbers(value)
    except (TypeError, ValueError, OverflowError, RecursionError):
        array = None
    if array is None or array.ndim > MOST_AXES:
        raise ValueError(
            f"`{name}` in {origin} must be a number or a rectangular array of numbers; got {value!r:.60}. Code labels "
            f"as 1, 2, 3 and so on, and pad short rows with NA."
        )
    return array


def _numbers(value: Any) -> np.ndarray | None:
    """A factor gives its codes from 1, as in R."""
    kind = str(getattr(value, "dtype", "")).lower()
    if kind == "category":
        codes = np.asarray(getattr(value, "cat", value).codes)
        return np.where(codes < 0, np.nan, codes + 1.0)
    if kind.startswith("enum"):
        return value.to_physical().cast(float).to_numpy() + 1
    if hasattr(value, "isna") and hasattr(value, "to_numpy"):  # pandas, which has an NA of its own
        value = value.astype(object).where(~value.isna(), None) if hasattr(value, "where") else value.tolist()
    array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    if array.dtype.kind in "OU":
        cells = np.asarray(value, object)
        texts = [cell for cell in cells.flat if isinstance(cell, str) and cell not in ("NA", "NaN", "Inf", "-Inf")]
        return None if texts else np.where(cells == "NA", np.nan, cells).astype(float)
    return np.ma.filled(array.astype(float), np.nan) if array.dtype.kind in "biuf" else None
