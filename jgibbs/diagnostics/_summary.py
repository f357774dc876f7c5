"""The table of estimates and diagnostics."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jgibbs.diagnostics._draws import in_parallel
from jgibbs.diagnostics._ess import errors_and_sizes
from jgibbs.diagnostics._verdict import (
    HAS_UNDEFINED,
    UNDEFINED,
    Batch,
    Verdict,
    batches,
    element_labels,
    excusing,
    rhat_for_states,
    scalar_labels,
)

if TYPE_CHECKING:
    import pandas as pd

_QUANTILES = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}
# The first axis of hidden states that were averaged and not stored, and its labels.
STATISTIC, STATISTICS = "statistic", ("mean", "sd", "mcse", "rhat")


def summary(idata: Any, var_names: str | Sequence[str] | None = None) -> "pd.DataFrame":
    """A table with one row for each scalar in the posterior.

    Args:
        idata: The result of `sample`, any other ArviZ object, or an xarray data set of draws.
        var_names: The variables to include; by default, all that were stored. Hidden states that were only averaged
            have rows with no quantiles.

    Returns:
        The columns `mean`, `sd`, `2.5%`, `50%` and `97.5%`; the mean's Monte Carlo error, `mcse`; the bulk
        effective sample size, `ess`; Gelman and Rubin's `rhat` and `rhat_upper`; `split_rhat`;
        `nested_rhat` if the run had superchains; and `status`: "ok", "constant", "heavy tails" (only the quantiles
        can be trusted), "not converged", "stray chains", "stuck apart", "not finite" or "too few draws". If a row
        passes though its `rhat` or `split_rhat` does not, a `note` says why. Variances and probabilities from `sample`
        have their R-hats computed on the log and logit scales. A batch is indexed by `case` and `scalar`.
    """
    import pandas as pd

    averages = getattr(getattr(idata, "states", None), "data_vars", {})
    if var_names is not None and (unstored := [name for name in np.atleast_1d(var_names).tolist() if name in averages]):
        rest = [name for name in np.atleast_1d(var_names).tolist() if name not in unstored]
        tables = [summary(idata, rest)] if rest else []
        return pd.concat([*tables, *(_indexed(_rows_of_averages(averages[name])) for name in unstored)])
    if (stored := getattr(idata, "summary", None)) is not None and hasattr(stored, "data_vars"):
        rows = pd.DataFrame({name: stored[name].values for name in stored.data_vars})
        return _indexed(rows[rows["variable"].isin(_chosen(var_names, list(rows["variable"].unique())))])
    posterior = posterior_of(idata)
    return _indexed(_rows(posterior, _chosen(var_names, list(posterior.data_vars))))


def _chosen(var_names: Any, available: list[str]) -> list[str]:
    names = available if var_names is None else [var_names] if isinstance(var_names, str) else list(var_names)
    if not names or any(name not in available for name in names):
        raise ValueError(f"`var_names` must name one or more of {available}; got {var_names!r}.")
    return names


def _indexed(rows: "pd.DataFrame") -> "pd.DataFrame":
    rows = rows[rows["status"] != UNDEFINED].drop(columns="variable")
    if "note" in rows and not rows["note"].str.len().any():
        rows = rows.drop(columns="note")
    return rows.set_index(["case", "scalar"]) if "case" in rows else rows.set_index("scalar").rename_axis(None)


def _rows(posterior: Any, names: Sequence[str]) -> "pd.DataFrame":
    """The table, with `variable`, `scalar` and, for a batch, `case` as columns."""
    import pandas as pd

    max_rhat, superchains = posterior.attrs.get("max_rhat", 1.01), posterior.attrs.get("superchains")
    # After a selection of chains, the groups that shared a start are no longer known.
    if posterior.sizes.get("chain") != posterior.attrs.get("chains"):
        superchains = None

    def columns(batch: Batch) -> dict[str, Any]:
        batch = batch.gathered()
        return batch_columns(batch, batch.judge(max_rhat, superchains), superchains)

    rows = join_columns(in_parallel(columns, batches({name: posterior[name] for name in names})))
    if "cases" not in posterior.attrs or "case" not in posterior.dims:
        return rows
    labels = [scalar_labels(posterior[name].transpose("chain", "draw", ...).isel(case=0)) for name in names]
    cases = posterior["case"].values
    position = np.concatenate([np.arange(len(cases)).repeat(len(own)) for own in labels])
    rows = rows.assign(scalar=[label for own in labels for label in own * len(cases)], case=pd.Index(cases)[position])
    return rows.iloc[np.argsort(position, kind="stable")]


def _rows_of_averages(array: Any) -> "pd.DataFrame":
    mean, sd, mcse, rhat = array.values.reshape(len(STATISTICS), -1)
    statuses = np.where(sd == 0, "constant", np.where(rhat <= rhat_for_states(1), "ok", "not converged"))
    verdicts = [Verdict(status, value) for status, value in zip(statuses.tolist(), rhat, strict=True)]
    verdicts = excusing(verdicts, np.flatnonzero(np.isnan(mean)) if HAS_UNDEFINED in array.attrs else ())
    labels = element_labels(str(array.name), [array[dim].values for dim in array.dims[1:]])
    estimates = {"mean": mean, "sd": sd} | dict.fromkeys(_QUANTILES, np.full_like(mean, np.nan))
    with np.errstate(all="ignore"):
        return join_columns([table_columns(array.name, labels, estimates, mcse, (sd / mcse) ** 2, verdicts, None)])


def batch_columns(batch: Batch, verdicts: Sequence[Verdict], superchains: int | None) -> dict[str, Any]:
    x = np.moveaxis(batch.view, -1, 0)
    flat, unknown = x.reshape(len(x), -1), np.full(len(x), np.nan)
    estimates = {"mean": flat.mean(1), "sd": flat.std(1, ddof=1) if flat.shape[1] > 1 else unknown}
    errors = errors_and_sizes(x) if x.shape[2] >= 4 else (unknown, unknown)
    return table_columns(batch.name, batch.labels, estimates | quantiles(flat), *errors, verdicts, superchains)


def table_columns(
    name: str,
    labels: Sequence[str],
    estimates: dict[str, Any],
    mcse: Any,
    ess: Any,
    verdicts: Sequence[Verdict],
    superchains: int | None,
) -> dict[str, Any]:
    fields = ["rhat", "rhat_upper", "split_rhat", *["nested_rhat"] * bool(superchains), "status", "note"]
    judged = {field: [getattr(verdict, field) for verdict in verdicts] for field in fields}
    return {"variable": [name] * len(labels), "scalar": labels, **estimates, "mcse": mcse, "ess": ess, **judged}


def join_columns(parts: Sequence[dict[str, Any]]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame({column: np.concatenate([part[column] for part in parts]) for column in parts[0]})


def quantiles(rows: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(_QUANTILES, np.quantile(rows, list(_QUANTILES.values()), 1), strict=True))


def posterior_of(idata: Any) -> Any:
    posterior = getattr(idata, "posterior", idata)
    if posterior is idata and hasattr(getattr(idata, "summary", None), "data_vars"):
        raise ValueError("`idata` holds a summary and no draws. Sample again without `summary_only`.")
    if not getattr(posterior, "data_vars", None):
        raise TypeError(
            f"`idata` must be the result of jgibbs.sample, or another ArviZ object with a posterior group; "
            f"got {type(idata).__name__}. For a plain array, use the functions in jgibbs.diagnostics."
        )
    return posterior
