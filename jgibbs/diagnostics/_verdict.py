"""One judgement of convergence, shared by `sample` and `summary`."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jgibbs.diagnostics._draws import SCALES, chain_moments
from jgibbs.diagnostics._ess import normal_scores
from jgibbs.diagnostics._gelman_rubin import scale_reduction
from jgibbs.diagnostics._rhat import have_drifted, plain_rhat, rhat_of_groups, split_rhat
from jgibbs.diagnostics._strays import LONG_ENOUGH_TO_FREEZE, find_strays
from jgibbs.diagnostics._tally import Tally

HEAVY_TAILS = "heavy tails"
UNDEFINED = "undefined"  # such a scalar gets no row
HAS_UNDEFINED = "has_undefined"  # the attribute of a variable whose elements are undefined if they are always NaN
PASSING = ("ok", "constant", HEAVY_TAILS, UNDEFINED)  # statuses
_RHAT_FOR_STATES = 1.05
_MOST_DRAWS_TO_RANK = 1000
_NUMBERS_IN_BATCH = 2**18
_LARGE_SHARE, _MANY_CHAINS = 0.02, 4096  # of the sum of so many chains' variances
GROUPS_TO_SEE_DRIFT = 64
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
    note: str = ""  # why it passed, if `rhat` or `split_rhat` did not

    @property
    def passed(self) -> bool:
        return self.status in PASSING


def rhat_for_states(max_rhat: float) -> float:
    """Among thousands of hidden states, some would miss a strict limit by chance, long after all else had settled."""
    return max(max_rhat, _RHAT_FOR_STATES)


def thinned(draws: np.ndarray) -> np.ndarray:
    """Those along the first axis that a verdict reads."""
    return draws[:: math.ceil(len(draws) / _MOST_DRAWS_TO_RANK)]


def judge(
    tally: Tally, draws_of: Callable[[int], np.ndarray], max_rhat: float, superchains: int | None
) -> list[Verdict]:
    """One for each scalar. `draws_of(i)`, with the axes (chain, draw), is read only in doubt, and is `thinned`."""
    first, middle, last = tally.moments()
    whole, draws, on_scale = first.join(middle).join(last), tally.draws, tally.on_scale()
    means, variances = whole.mean - whole.mean[0], whole.variance
    (chains, count), finite = means.shape, np.isfinite(whole.mean)
    is_discrete = np.asarray(~tally.fractional.any(0))

    def monitored(i: Any) -> np.ndarray:
        return SCALES[tally.scale if on_scale[i] else None][0](np.asarray(draws_of(i), float))

    unknown = np.full(count, np.nan)
    rhat, upper = scale_reduction(means, variances, draws)[:2] if min(chains, draws) > 1 else (unknown, unknown)
    halves = np.concatenate([first.mean, last.mean]) - whole.mean[0], np.concatenate([first.variance, last.variance])
    split = plain_rhat(*halves, first.n) if draws >= 4 else unknown
    nested = rhat_of_groups(means, variances, superchains) if superchains else unknown
    # Gelman and Rubin's allowance for sampling error assumes normal draws, and would fail any rare event.
    deciding = nested if superchains else np.where(is_discrete, split, np.fmax(rhat, split))
    if draws >= 4 and superchains and superchains >= GROUPS_TO_SEE_DRIFT:
        deciding = np.where(have_drifted(first, last, superchains), np.fmax(nested, split), nested)
    if draws >= 4 and not superchains and (deciding > max_rhat).any():
        # Under heavy tails a few excursions decide every variance, so ranks give the better verdict.
        heavy = variances.max(0) > _HEAVY_TAILED * np.median(variances, 0)
        for i in np.flatnonzero(heavy & (deciding > max_rhat) & ~is_discrete):
            scores = normal_scores(monitored(i)[None])[0]
            deciding[i] = np.fmax(split_rhat(scores), scale_reduction(*chain_moments(scores), scores.shape[1])[0])
    strays = np.zeros_like(finite)
    if chains >= 3 and draws >= 4:
        strays = find_strays(monitored, whole.mean, variances, ~is_discrete & (draws >= LONG_ENOUGH_TO_FREEZE))
    all_finite, moves, any_stray = np.array([finite.all(0), variances.any(0), strays.any(0)])
    # Nested R-hat averages over a group, and so cannot see that a few excursions decide the moments.
    is_dominated = ~is_discrete & (variances.max(0) > _LARGE_SHARE * variances.sum(0))
    is_dominated &= bool(superchains) and chains >= _MANY_CHAINS

    def verdict(i: int) -> Verdict:
        if not all_finite[i]:
            return Verdict("not finite", strays=tuple(np.flatnonzero(~finite[:, i]).tolist()))
        if draws < 4 and not superchains:
            return Verdict("too few draws")
        if draws > 1 and not moves[i]:
            return Verdict("stuck apart", np.inf, np.inf, np.inf, np.inf) if means[:, i].any() else Verdict("constant")
        named = tuple(np.flatnonzero(strays[:, i]).tolist()) if any_stray[i] else ()
        status, note = "ok", ""
        if named or not deciding[i] <= max_rhat:
            status = "stray chains" if named else "not converged"
        elif is_dominated[i]:
            status, note = HEAVY_TAILS, "mean and sd are unreliable: one of the chains has much of the variance"
        elif rhat[i] > max_rhat or split[i] > max_rhat:
            if superchains:
                note = "the chains are too short for rhat and split_rhat, so nested_rhat decides"
            elif is_discrete[i]:
                note = "mean and sd are unreliable: they rest on a few rare values, so split_rhat decides"
            else:
                status = HEAVY_TAILS
                note = f"mean and sd are unreliable; quantiles pass, with an R-hat of {deciding[i]:.3f} on ranks"
        return Verdict(status, rhat[i], upper[i], split[i], nested[i], deciding[i], named, note)

    return [verdict(i) for i in range(count)]


class Batch(NamedTuple):
    """Some scalars of one variable."""

    name: str
    labels: list[str]
    view: np.ndarray  # with the axes (chain, draw, scalar)
    scale: str | None
    are_states: bool = False
    has_undefined: bool = False

    def gathered(self) -> "Batch":
        """A copy in which each scalar's draws lie together."""
        return self._replace(view=np.moveaxis(np.ascontiguousarray(np.moveaxis(self.view, -1, 0), float), 0, -1))

    def judge(self, max_rhat: float, superchains: int | None) -> list[Verdict]:
        chains, draws, scalars = self.view.shape
        tally = Tally.empty(draws, self.scale, scalars, chains)
        tally.add(0, self.view.transpose(1, 2, 0))
        max_rhat = rhat_for_states(max_rhat) if self.are_states else max_rhat
        verdicts = judge(tally, lambda i: thinned(self.view[..., i].T).T, max_rhat, superchains)
        return excusing(verdicts, np.flatnonzero(np.isnan(self.view).all((0, 1))) if self.has_undefined else ())


def excusing(verdicts: list[Verdict], undefined: Iterable[int]) -> list[Verdict]:
    excused = set(undefined)
    return [Verdict(UNDEFINED) if place in excused else verdict for place, verdict in enumerate(verdicts)]


def element_labels(name: str, axes: Sequence[Any]) -> list[str]:
    positions = product(*(map(str, labels) for labels in axes))
    return [f"{name}[{', '.join(position)}]" if position else name for position in positions]


def scalar_labels(array: Any) -> list[str]:
    """For a named xarray with the axes (chain, draw, ...)."""
    return element_labels(str(array.name), [array[dim].values for dim in array.dims[2:]])


def batches(variables: Mapping[Any, Any]) -> Iterator[Batch]:
    """The scalars of an xarray data set, in batches that are large enough to vectorise and fit a cache."""
    for name, array in variables.items():
        if not {"chain", "draw"} <= set(array.dims):
            raise ValueError(f"`{name}` must have the dimensions chain and draw; it has {array.dims}.")
        array = array.transpose("chain", "draw", ...)
        labels = scalar_labels(array)
        x = array.values.reshape(*array.shape[:2], len(labels))
        traits = array.attrs.get("monitoring_scale"), "hidden_states" in array.attrs, HAS_UNDEFINED in array.attrs
        yield from batches_of(str(name), labels, x, *traits)


def batches_of(name: str, labels: list[str], x: np.ndarray, *traits: Any) -> Iterator[Batch]:
    """`traits` are a `Batch`'s last fields."""
    size = max(_NUMBERS_IN_BATCH // max(x.shape[0] * x.shape[1], 1), 1)
    for first in range(0, len(labels), size):
        yield Batch(name, labels[first : first + size], x[..., first : first + size], *traits)
