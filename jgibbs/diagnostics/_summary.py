"""The table of estimates and diagnostics."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jgibbs.diagnostics._draws import in_parallel
from jgibbs.diagnostics._ess import bulk_ess, error_of_mean
from jgibbs.diagnostics._verdict import Batch, Verdict, batches, judge

if TYPE_CHECKING:
    import pandas as pd

_QUANTILES = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}


def summary(idata: Any, var_names: str | Sequence[str] | None = None) -> "pd.DataFrame":
    """A table with one row for each scalar in the posterior.

    Args:
        idata: The result of `sample`, any other ArviZ object, or an xarray data set of draws.
        var_names: The variables to include; by default, all.

    Returns:
        The columns `mean`, `sd`, `2.5%`, `50%` and `97.5%`; the mean's Monte Carlo error, `mcse`; the bulk
        effective sample size, `ess`; Gelman and Rubin's `rhat` and `rhat_upper`; `split_rhat`;
        `nested_rhat` if the run had superchains; and `status`: "ok", "constant", "not converged", "stray
        chains", "stuck apart", "not finite" or "too few draws". Variances and probabilities from `sample`
        have their R-hats computed on the log and logit scales.
    """
    import pandas as pd

    posterior = posterior_of(idata)
    available = list(posterior.data_vars)
    names = available if var_names is None else [var_names] if isinstance(var_names, str) else list(var_names)
    if not names or any(name not in available for name in names):
        raise ValueError(f"`var_names` must name one or more of {available}; got {var_names!r}.")
    max_rhat, superchains = posterior.attrs.get("max_rhat", 1.01), posterior.attrs.get("superchains")
    # After a selection of chains, the groups that shared a start are no longer known.
    if posterior.sizes.get("chain") != posterior.attrs.get("chains"):
        superchains = None

    def rows(batch: Batch) -> list[dict[str, Any]]:
        x = batch.draws()
        return [row(x[..., i], verdict) for i, verdict in enumerate(judge(x, batch.scale, max_rhat, superchains))]

    def row(x: np.ndarray, verdict: Verdict) -> dict[str, Any]:
        long_enough = x.shape[1] >= 4
        return {
            "mean": x.mean(),
            "sd": x.std(ddof=1) if x.size > 1 else np.nan,
            # NumPy's vectorised sort is quicker than the selection that `quantile` would do instead.
            **dict(zip(_QUANTILES, _quantiles(np.sort(x, axis=None)), strict=True)),
            "mcse": error_of_mean(x) if long_enough else np.nan,
            "ess": bulk_ess(x) if long_enough else np.nan,
            "rhat": verdict.rhat,
            "rhat_upper": verdict.rhat_upper,
            "split_rhat": verdict.split_rhat,
            **({"nested_rhat": verdict.nested_rhat} if superchains else {}),
            "status": verdict.status,
        }

    parts = list(batches({name: posterior[name] for name in names}))
    table = [row for part in in_parallel(rows, parts) for row in part]
    return pd.DataFrame(table, index=[label for part in parts for label in part.labels])


def _quantiles(ordered: np.ndarray) -> np.ndarray:
    position = np.array(list(_QUANTILES.values())) * (len(ordered) - 1)
    below, above = ordered[np.floor(position).astype(int)], ordered[np.ceil(position).astype(int)]
    return np.where(np.isnan(ordered[-1]), np.nan, below + position % 1 * (above - below))


def posterior_of(idata: Any) -> Any:
    posterior = getattr(idata, "posterior", idata)
    if not getattr(posterior, "data_vars", None):
        raise TypeError(
            f"`idata` must be the result of jgibbs.sample, or another ArviZ object with a posterior group; "
            f"got {type(idata).__name__}. For a plain array, use the functions in jgibbs.diagnostics."
        )
    return posterior
