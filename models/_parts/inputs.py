"""Checking users' data and coding their labels, for all models."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jgibbs.models._parts.columns import with_arrow_categories


def numbers(name: str, values: Any) -> np.ndarray:
    """An array of floats, in which every kind of missing value is NaN."""
    import pandas as pd

    if values is None:
        raise TypeError(f"`{name}` is missing: give a list, an array or a column of numbers.")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "mMc":
            raise TypeError("dates, durations and complex numbers have to be converted first")
        return (np.where(pd.isna(array), np.nan, array) if array.dtype == object else array).astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must hold only numbers, with NaN for a missing one: {error}.") from None


def require(name: str, values: np.ndarray, valid: Any, requirement: str) -> None:
    if not np.all(valid):
        where = tuple(int(i) for i in np.argwhere(~np.asarray(valid))[0])
        place = f" at position {where[0] if len(where) == 1 else where}" if where else ""
        raise ValueError(f"`{name}` must be {requirement}; got {values[where]}{place}.")


def _require_shape(name: str, shape: tuple[int, ...], length: int | None) -> None:
    if len(shape) != 1 or not shape[0]:
        raise ValueError(f"`{name}` must be one column of one or more values; got shape {shape}.")
    if length not in (None, shape[0]):
        raise ValueError(f"`{name}` has {shape[0]} values, but the data have {length} rows. Give one for each.")


def column(name: str, values: Any, length: int | None = None) -> np.ndarray:
    array = numbers(name, values)
    _require_shape(name, array.shape, length)
    return array


def scalar(name: str, value: Any) -> np.ndarray:
    array = numbers(name, value)
    if array.size != 1:
        raise ValueError(f"`{name}` must be a single number; got shape {array.shape}.")
    return array.reshape(())


def counts(name: str, values: np.ndarray) -> np.ndarray:
    require(name, values, np.isfinite(values) & (values >= 0) & (values == np.floor(values)), "whole and at least 0")
    return values


def response(y: Any) -> np.ndarray:
    y = column("y", y)
    require("y", y, ~np.isinf(y), "finite, or NaN where it is missing")
    if np.isnan(y).all():
        raise ValueError("`y` has no observed value: all are NaN.")
    return y


def code_labels(name: str, values: Any, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in order, and each row's position among them."""
    import pandas as pd

    if values is None:
        raise TypeError(f"`{name}` is missing: give one label for each row.")
    _require_shape(name, np.shape(values), length)
    series = with_arrow_categories(name, pd.Series(values))
    require(name, series.to_numpy(), series.notna().to_numpy(), "a label in every row (drop the rows with none)")
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.cat.remove_unused_categories()
        codes, distinct = series.cat.codes.to_numpy(int), list(series.cat.categories)
        order = list(range(len(distinct)))
    else:
        codes, uniques = pd.factorize(series)
        distinct = list(uniques)
        order = _sorting_order(distinct)
    all_numbers = all(isinstance(x, Real) and not isinstance(x, bool) for x in distinct)
    labels = np.array([distinct[i] if all_numbers else str(distinct[i]) for i in order])
    if len(set(labels)) < len(labels):
        raise ValueError(f"`{name}` has labels that differ only in type, such as 1 and '1'. Make them all one type.")
    return labels, np.argsort(order)[codes]


def _sorting_order(labels: list[Any]) -> list[int]:
    try:
        return sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:  # mixed types: numbers first, and the rest as text
        keys = [(False, label) if isinstance(label, Real) else (True, str(label)) for label in labels]
        return sorted(range(len(labels)), key=keys.__getitem__)


@dataclass(frozen=True)
class Groups:
    """Sufficient statistics for normal data in groups. A group with no data has the grand mean."""

    labels: np.ndarray
    codes: np.ndarray  # each row's group
    n: np.ndarray
    mean: np.ndarray
    ss: np.ndarray  # the sum of squares about the group's mean
    observed: dict[str, np.ndarray]  # the rows as given, to store with the results

    @property
    def total(self) -> float:
        return float(self.n.sum())

    @property
    def occupied(self) -> int:
        return int(np.count_nonzero(self.n))

    @property
    def grand_mean(self) -> float:
        return float(self.mean[0] + self.n @ (self.mean - self.mean[0]) / self.total)

    @property
    def total_ss(self) -> float:
        return float(self.ss.sum() + self.n @ (self.mean - self.grand_mean) ** 2)

    @property
    def constants(self) -> list[str]:
        return [name for name in self.observed if name not in ("y", "mean", "sd")]

    @property
    def observed_dims(self) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(self.observed, ("observation",))


def group_statistics(
    y: Any, group: Any, n: Any = None, mean: Any = None, sd: Any = None, *, name: str | None = "group"
) -> Groups:
    """From responses `y`, or from rows of summaries. `name` is the labels' argument; None means one group."""
    if (y is None) == (n is None and mean is None and sd is None):
        raise TypeError("Give either the responses `y`, or the summaries `n`, `mean` and `sd`, but not both.")
    if y is None:
        observed = _summaries(n, mean, sd)
        if group is None:
            # The result of a pandas groupby carries its labels in its index.
            group = mean.index if hasattr(mean, "iloc") else np.arange(len(observed["n"]))
        n, mean = observed["n"], observed["mean"]
        ss = np.where(n > 1, (n - 1) * observed["sd"] ** 2, 0)
    else:
        observed = {"y": response(y)}
        n, mean, ss = (~np.isnan(observed["y"])).astype(float), observed["y"], np.zeros(1)
    if name:
        labels, codes = code_labels(name, group, len(n))
        observed[name] = labels[codes]
    else:
        labels, codes = np.zeros(1, int), np.zeros(len(n), int)

    # Measured from one of its own values, a group loses no digits to an offset, and is exact if constant.
    origin = np.zeros(len(labels))
    origin[codes[n > 0]] = mean[n > 0]
    offset = np.where(n > 0, mean - origin[codes], 0)
    size = np.bincount(codes, n)
    shift = np.bincount(codes, n * offset) / np.maximum(size, 1)
    group_mean = np.where(size > 0, origin + shift, size @ (origin + shift) / size.sum())
    return Groups(labels, codes, size, group_mean, np.bincount(codes, ss + n * (offset - shift[codes]) ** 2), observed)


def _summaries(n: Any, mean: Any, sd: Any) -> dict[str, np.ndarray]:
    mean = column("mean", np.atleast_1d(numbers("mean", mean)))
    n, sd = numbers("n", n), numbers("sd", sd)
    n, sd = (column(name, x if x.ndim else np.full(len(mean), x), len(mean)) for name, x in (("n", n), ("sd", sd)))
    if not counts("n", n).any():
        raise ValueError("`n` is 0 throughout: there are no data.")
    require("mean", mean, np.isfinite(mean) | (n == 0), "finite")
    require("sd", sd, (np.isfinite(sd) & (sd >= 0)) | (np.isnan(sd) & (n <= 1)), "finite and at least 0")
    return {"n": n, "mean": mean, "sd": sd}


def positions(name: str, values: Any, size: int, order: Any) -> np.ndarray:
    """Labels for data that come as one value for each position: a pandas index, or else 0, 1, 2..."""
    if not (hasattr(values, "iloc") and values.index.is_unique):
        return np.arange(size)
    labels, codes = code_labels(f"{name}.index", values.index.to_flat_index(), size)
    # Text may be in a meaningful order that is not the alphabet's, but `value_counts` sorts by frequency.
    deliberate = values.index.inferred_type == "string" and values.name != "count"
    if order is not None and not deliberate and np.any(np.diff(codes) < 0):
        raise ValueError(
            f"`order` runs along `{name}` as it stands, but its index is not sorted: {labels[codes].tolist()!s:.100}. "
            f"Use sort_index(), or to_numpy() if that sequence is what you mean."
        )
    return labels[codes]
