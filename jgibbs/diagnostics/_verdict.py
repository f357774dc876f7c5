"""One judgement of convergence, shared by `sample` and `summary`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from jgibbs.diagnostics._draws import SCALES, chain_moments, scalars
from jgibbs.diagnostics._gelman_rubin import scale_reduction
from jgibbs.diagnostics._rhat import nested_rhat, split_rhat
from jgibbs.diagnostics._strays import strays_of_scalar


@dataclass(frozen=True)
class Verdict:
    """The diagnostics of one scalar. Those that cannot be computed are NaN."""

    status: str
    rhat: float = np.nan
    rhat_upper: float = np.nan
    split_rhat: float = np.nan
    nested_rhat: float = np.nan
    deciding_rhat: float = np.nan
    strays: tuple[int, ...] = ()

    @property
    def passed(self) -> bool:
        return self.status in ("ok", "constant")


def judge(x: np.ndarray, scale: str | None, max_rhat: float, superchains: int | None) -> Verdict:
    """`x` has the axes (chain, draw). It is put on `scale` if all of it can be."""
    x = np.ascontiguousarray(x, float)
    chains, draws = x.shape
    if not np.isfinite(x).all():
        return Verdict("not finite", strays=tuple(np.flatnonzero(~np.isfinite(x).all(1)).tolist()))
    if scale and np.isfinite(transformed := SCALES[scale][0](x)).all():
        x = transformed
    if draws < 4 and not superchains:
        return Verdict("too few draws")
    means, variances = chain_moments(x)
    if draws > 1 and not variances.any():
        return Verdict("stuck apart", np.inf, np.inf, np.inf, np.inf) if means.any() else Verdict("constant")

    rhat, upper = scale_reduction(means, variances, draws)[:2] if min(x.shape) > 1 else (np.nan, np.nan)
    split = split_rhat(x) if draws >= 4 else np.nan
    nested = nested_rhat(x, superchains) if superchains else np.nan
    # Gelman and Rubin's allowance for sampling error assumes normal draws, and would fail any rare event.
    is_discrete = x[0, 0] % 1 == 0 and not (x % 1).any()
    deciding = nested if superchains else split if is_discrete else np.fmax(rhat, split)
    strays = tuple(strays_of_scalar(x, (means, variances))) if chains >= 3 and draws >= 4 else ()
    status = "stray chains" if strays else "ok" if deciding <= max_rhat else "not converged"
    return Verdict(status, rhat, upper, split, nested, deciding, strays)


def labelled_scalars(variables: Mapping[Any, Any]) -> Iterator[tuple[str, str, np.ndarray, str | None]]:
    """Each scalar of an xarray data set: its variable, its label, its draws, and its monitoring scale."""
    for name, array in variables.items():
        if not {"chain", "draw"} <= set(array.dims):
            raise ValueError(f"`{name}` must have the dimensions chain and draw; it has {array.dims}.")
        array = array.transpose("chain", "draw", ...)
        positions = product(*(map(str, array[dim].values) for dim in array.dims[2:]))
        for position, x in zip(positions, scalars(array.values), strict=True):
            label = f"{name}[{', '.join(position)}]" if position else str(name)
            yield str(name), label, x, array.attrs.get("monitoring_scale")
