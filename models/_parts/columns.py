"""Where every model, and its predictions, takes users' columns. Past here there are only pandas and NumPy."""

import inspect
import sys
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from jgibbs._alignment import require_aligned
from jgibbs.models._parts.kinds import Counts, Covariates, Edges, Factors, Labels, Number, Numbers, Response

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_BY_ROW = (Numbers, Response, Labels, Covariates, Factors)


def takes_columns(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Takes each argument as its annotation from `_kinds.py` says."""
    kinds = {name: parameter.annotation for name, parameter in inspect.signature(function).parameters.items()}

    @wraps(function)
    def with_columns(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            call = inspect.signature(function).bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        given = call.arguments
        given.update(take_rows({name: values for name, values in given.items() if kinds[name] in _BY_ROW}))
        for name, values in given.items():
            if kinds[name] in (Counts, Edges) and isinstance(values, list | tuple):
                parts = {f"{name}[{position}]": part for position, part in enumerate(values)}
                if kinds[name] == Counts:
                    require_aligned(parts)
                given[name] = [as_pandas(label, part) for label, part in parts.items()]
            elif kinds[name] in (Counts, Edges, Number):
                given[name] = as_pandas(name, values)
        return function(*call.args, **call.kwargs)

    return with_columns


def take_rows(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Columns, frames and dicts of columns that all describe the same rows."""
    taken: dict[str, Any] = {}
    originals = {}
    for name, values in arguments.items():
        if isinstance(values, Mapping):
            originals.update({f"{name}[{key!r}]": column for key, column in values.items()})
            taken[name] = {key: as_pandas(f"{name}[{key!r}]", column) for key, column in values.items()}
        else:
            originals[name] = values
            taken[name] = as_pandas(name, values)
    # Converting makes up an index, which says nothing about the rows.
    require_aligned(originals)
    return taken


def as_pandas(name: str, values: Any) -> Any:
    """A polars or Arrow column or frame as a pandas one. Anything else is left as it is."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(values).__mro__}
    if not libraries & {"polars", "pyarrow"}:
        return values
    import narwhals.stable.v2 as nw
    import pandas as pd

    if "pyarrow" in libraries:
        # narwhals knows only chunked arrays and tables.
        arrow = sys.modules["pyarrow"]
        if isinstance(values, arrow.Scalar):
            return values.as_py()
        if isinstance(values, arrow.Array):
            values = arrow.chunked_array([values])
        elif isinstance(values, arrow.RecordBatch):
            values = arrow.Table.from_batches([values])
    try:
        wrapped = nw.from_native(values, allow_series=True, eager_only=True)
    except TypeError:
        raise TypeError(
            f"`{name}` must be a column or a frame that holds its values; got a {type(values).__name__}. "
            f"If it is lazy, collect() it."
        ) from None
    except nw.exceptions.DuplicateError:
        raise ValueError(f"`{name}` must have distinct column names; got {values.column_names}.") from None
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({key: _series(f"{name}[{key!r}]", wrapped[key]) for key in wrapped.columns})
    # NumPy reads a column of fixed-size arrays as a matrix.
    return values if wrapped.dtype.is_nested() else _series(name, wrapped)


def with_arrow_categories(name: str, series: Any) -> Any:
    """pandas does not treat an Arrow dictionary inside one of its own columns as a categorical."""
    arrow_type = getattr(series.dtype, "pyarrow_dtype", None)
    if not hasattr(arrow_type, "ordered"):
        return series
    return as_pandas(name, sys.modules["pyarrow"].array(series.array))


def _series(name: str, column: Any) -> Any:
    import narwhals.stable.v2 as nw
    import pandas as pd

    # narwhals's own test can count a polars Categorical as ordered, by where each label first appears.
    arrow_type = getattr(column.to_native(), "type", None)
    if column.dtype == nw.Enum or getattr(arrow_type, "ordered", False):
        values = pd.Categorical(column.to_list(), _categories(name, column), ordered=True)
    elif column.dtype in (nw.Float64, nw.Int64, nw.Int32):
        values = column.to_numpy()
    else:
        # Slower, but to_numpy gives a null in an Arrow dictionary some other row's label.
        values = column.to_list()
    return pd.Series(values, name=column.name or None)


def _categories(name: str, column: Any) -> list[Any]:
    native = column.to_native()
    if not hasattr(native, "chunks"):
        return list(column.dtype.categories)
    # Each Arrow chunk has a dictionary of its own, and merging them would lose their order.
    orders = [list(dict.fromkeys(chunk.dictionary.drop_null().to_pylist())) for chunk in native.chunks]
    longest = max(orders, key=len, default=[])
    for order in orders:
        members = set(order)
        if [label for label in longest if label in members] != order:
            raise ValueError(
                f"`{name}` has chunks whose ordered categories differ: {longest!s:.100} and {order!s:.100}. "
                f"Give every chunk the same dictionary."
            )
    return longest
