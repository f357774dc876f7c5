"""One judgement of convergence, shared by `sample` and `summary`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jgibbs.diagnostics._draws import SCALES, chain_moments
from jgibbs.diagnostics._ess import normal_scores
from jgibbs.diagnostics._gelman_rubin import scale_reduction
from jgibbs.diagnostics._rhat import nested_rhat, split_rhat
from jgibbs.diagnostics._strays import find_strays

_NUMBERS_IN_BATCH = 2**18
_HEAVY_TAILED = 5  # the largest of the chains' variances over their median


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


def judge(x: np.ndarray, scale: str | None, max_rhat: float, superchains: int | None) -> list[Verdict]:
    """`x` has the axes (chain, draw, scalar). Each scalar is put on `scale` if all its draws can be."""
    chains, draws, count = x.shape
    finite = np.isfinite(x).all(1)
    is_discrete = (x[0, 0] % 1 == 0).all() and not (x % 1).any()
    if scale:
        transformed = SCALES[scale][0](x)
        usable = np.isfinite(transformed).all((0, 1))
        x = transformed if usable.all() else np.where(usable, transformed, x)
    means, variances = chain_moments(x)
    unknown = np.full(count, np.nan)
    rhat, upper = scale_reduction(means, variances, draws)[:2] if min(chains, draws) > 1 else (unknown, unknown)
    split = split_rhat(x) if draws >= 4 else unknown
    nested = nested_rhat(x, superchains) if superchains else unknown
    # Gelman and Rubin's allowance for sampling error assumes normal draws, and would fail any rare event.
    deciding = nested if superchains else split if is_discrete else np.fmax(rhat, split)
    if draws >= 4 and not superchains and not is_discrete:
        # Under heavy tails a few excursions decide every variance, so ranks give the better verdict.
        heavy = variances.max(0) > _HEAVY_TAILED * np.median(variances, 0)
        for i in np.flatnonzero(heavy & (deciding > max_rhat)):
            scores = normal_scores(x[..., i])
            deciding[i] = np.fmax(split_rhat(scores), scale_reduction(*chain_moments(scores), draws)[0])
    strays = find_strays(x, means, variances) if chains >= 3 and draws >= 4 else np.zeros_like(finite)

    def verdict(i: int) -> Verdict:
        if not finite[:, i].all():
            return Verdict("not finite", strays=tuple(np.flatnonzero(~finite[:, i]).tolist()))
        if draws < 4 and not superchains:
            return Verdict("too few draws")
        if draws > 1 and not variances[:, i].any():
            return Verdict("stuck apart", np.inf, np.inf, np.inf, np.inf) if means[:, i].any() else Verdict("constant")
        named = tuple(np.flatnonzero(strays[:, i]).tolist())
        status = "stray chains" if named else "ok" if deciding[i] <= max_rhat else "not converged"
        return Verdict(status, rhat[i], upper[i], split[i], nested[i], deciding[i], named)

    return [verdict(i) for i in range(count)]


class Batch(NamedTuple):
    """Some scalars of one variable."""

    name: str
    labels: list[str]
    view: np.ndarray  # with the axes (chain, draw, scalar)
    scale: str | None

    def draws(self) -> np.ndarray:
        """A copy of the view in which each scalar's draws lie together."""
        return np.moveaxis(np.ascontiguousarray(np.moveaxis(self.view, -1, 0), float), 0, -1)


def scalar_labels(array: Any) -> list[str]:
    """For a named xarray with the axes (chain, draw, ...)."""
    positions = product(*(map(str, array[dim].values) for dim in array.dims[2:]))
    return [f"{array.name}[{', '.join(position)}]" if position else str(array.name) for position in positions]


def batches(variables: Mapping[Any, Any]) -> Iterator[Batch]:
    """The scalars of an xarray data set, in batches that are large enough to vectorise and fit a cache."""
    for name, array in variables.items():
        if not {"chain", "draw"} <= set(array.dims):
            raise ValueError(f"`{name}` must have the dimensions chain and draw; it has {array.dims}.")
        array = array.transpose("chain", "draw", ...)
        labels = scalar_labels(array)
        x = array.values.reshape(*array.shape[:2], len(labels))
        size = max(_NUMBERS_IN_BATCH // max(x.shape[0] * x.shape[1], 1), 1)
        for first in range(0, len(labels), size):
            part = slice(first, first + size)
            yield Batch(str(name), labels[part], x[..., part], array.attrs.get("monitoring_scale"))
