"""Derived quantities, intervals, and the probabilities of events."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jgibbs._analysis.groups import as_dataset, find, find_scalar, with_group
from jgibbs._problems import check_level, warn
from jgibbs.diagnostics._summary import posterior_of, summary
from jgibbs.diagnostics._verdict import scalar_labels

if TYPE_CHECKING:
    import pandas as pd


def _evaluate(argument: str, function: Callable[[Any], Any], posterior: Any) -> Any:
    try:
        result = function(posterior) if callable(function) else function
    except KeyError as error:
        raise ValueError(
            f"`{argument}` failed to look something up; the variables are {list(posterior.data_vars)}."
        ) from error
    if not {"chain", "draw"} <= set(getattr(result, "dims", ())):
        raise TypeError(
            f"`{argument}` must be a function of the posterior that keeps its chain and draw dimensions, such as "
            f"lambda draws: draws['mu'] > 0. Use NumPy's functions in it, not JAX's; it gave {type(result).__name__}."
        )
    # Labels left over from selecting an element, and the source's monitoring scale, are not the new quantity's.
    return result.reset_coords(drop=True).drop_attrs(deep=False).transpose("chain", "draw", ...)


def with_derived(idata: Any, **quantities: Callable[[Any], Any]) -> Any:
    """A result with further variables, which `summary`, `density` and the plots treat like any other.

    Args:
        idata: The result of `sample`. It is left as it is.
        quantities: For each new name, a function of the posterior, which is an xarray data set.
    """
    posterior = as_dataset(posterior_of(idata))
    for name, function in quantities.items():
        if name in posterior.variables:
            raise ValueError(f"The posterior already has `{name}`; choose another name.")
        posterior = posterior.assign({name: _evaluate(name, function, posterior)})
    return with_group(idata, "posterior", posterior)


def probability(idata: Any, event: Callable[[Any], Any]) -> "pd.DataFrame":
    """The posterior `probability` of an event, with its Monte Carlo error `mcse` and a `status` as in `summary`.

    `event` is a function of the posterior, such as `lambda draws: draws["mu"] > 0`. An array of events gives a row
    each.
    """
    posterior = as_dataset(posterior_of(idata))
    happened = _evaluate("event", event, posterior)
    if happened.dtype != bool:
        raise TypeError(f"`event` must give True or False for each draw, by a comparison; it gave {happened.dtype}.")
    table = summary(happened.to_dataset(name="event").assign_attrs(posterior.attrs))
    if (table["status"] == "constant").any():
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        warn(
            f"An event is the same in all {count} draws. Its probability may still differ from 0 or 1 by about "
            f"{3 / count:.1g}."
        )
    return table[["mean", "mcse", "status"]].rename(columns={"mean": "probability"})


def interval(
    idata: Any, names: str | Sequence[str], level: float = 0.95, *, bound: Literal["both", "lower", "upper"] = "both"
) -> "pd.DataFrame":
    """Posterior intervals, with the columns `lower` and `upper` and a row for each scalar.

    Args:
        idata: The result of `sample`.
        names: Variables, or elements as `summary` labels them.
        level: The intervals' probability.
        bound: "both" for equal tails. "upper" gives an upper bound alone, with `lower` at minus infinity, and "lower"
            the reverse.
    """
    import pandas as pd

    level = check_level(level)
    levels = {"both": ((1 - level) / 2, (1 + level) / 2), "lower": (1 - level, 1), "upper": (0, level)}
    if bound not in levels:
        raise ValueError(f'`bound` must be "both", "lower" or "upper"; got {bound!r}.')
    tables = []
    for name in [names] if isinstance(names, str) else names:
        array, position = find(idata, name)
        labels, array = (scalar_labels(array), array) if position is None else ([name], find_scalar(idata, name))
        ends = np.quantile(array.values.reshape(-1, len(labels)).astype(float), levels[bound], axis=0)
        tables.append(pd.DataFrame(ends.T, labels, ["lower", "upper"]))
    open_end = {"both": {}, "lower": {"upper": np.inf}, "upper": {"lower": -np.inf}}[bound]
    return pd.concat(tables).assign(**open_end)
