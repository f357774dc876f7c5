"""Judging a run over all its chains, and saying in words what is wrong with it."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jgibbs._core.bookkeeping import LOG_DENSITY
from jgibbs._workflow import effort, hosts
from jgibbs._workflow.results import Description
from jgibbs._workflow.storage.stores import Store, slices
from jgibbs.diagnostics._summary import join_columns, quantiles, table_columns
from jgibbs.diagnostics._symptoms import Unsettled, describe
from jgibbs.diagnostics._tally import Tally
from jgibbs.diagnostics._verdict import HEAVY_TAILS, Verdict, excusing, judge, rhat_for_states

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS_AT_ONCE = 2**18
_FAR = 1e30  # for an R-hat that is infinite or undefined; a checkpoint's JSON holds neither


class Judgement:
    """Every process makes one at the same point, and gets the same."""

    def __init__(
        self, store: Store, chains: int, max_rhat: float, superchains: int | None, description: Description
    ) -> None:
        states = description.states
        self._store, self._chains, self._superchains, self._states = store, chains, superchains, states
        limits = dict.fromkeys(states, rhat_for_states(max_rhat))
        self._tallies = {
            name: own._replace(sums=hosts.join(own.sums, chains), fractional=hosts.gather(own.fractional).any(0))
            for name, own in store.tallies().items()
        }
        with np.errstate(all="ignore"):
            self.verdicts = {
                name: [
                    verdict
                    for part in self._parts(name)
                    for verdict in judge(
                        tally.some(part),
                        partial(self._draws, name, part.start),
                        limits.get(name, max_rhat),
                        superchains,
                    )
                ]
                for name, tally in self._tallies.items()
            }
        for name in set(self.verdicts) & set(description.undefined):
            self.verdicts[name] = excusing(self.verdicts[name], description.undefined[name])

    def _parts(self, name: str) -> list[slice]:
        return slices(self._tallies[name].sums.shape[-2], _NUMBERS_AT_ONCE // self._chains)

    def _draws(self, name: str, first: int, scalar: int) -> np.ndarray:
        return hosts.join(self._store.thinned(name, first + scalar), self._chains).T

    @property
    def passed(self) -> bool:
        return all(verdict.passed for verdicts in self.verdicts.values() for verdict in verdicts)

    @property
    def distance(self) -> float:
        """From passing: the largest R-hat's square less 1, or the number of strays. More draws should shrink both."""
        failed = (verdict for verdicts in self.verdicts.values() for verdict in verdicts if not verdict.passed)
        return max(
            (max(np.nan_to_num(v.deciding_rhat**2 - 1, nan=_FAR, posinf=_FAR), len(v.strays)) for v in failed),
            default=0,
        )

    def scarcest(self, wanted: int) -> tuple[float, str, int] | None:
        """The fewest effective draws, with their variable and its scalar, if they are fewer than `wanted`."""
        if wanted <= (self._superchains or self._chains):  # chains that have converged are worth a draw each
            return None
        found = []
        for name in (name for name in self._tallies if name != LOG_DENSITY and name not in self._states):
            stored, tally = self._store.draws(name), self._tallies[name]
            if len(stored) < tally.draws:
                # A summary's few draws cannot show more than their number, but the chains' means can.
                with np.errstate(all="ignore"):
                    estimates, mcse = _estimates(tally)
                    sizes = (estimates["sd"] / mcse) ** 2
            else:
                shape = len(stored), stored.shape[1], self._chains
                sizes = effort.effective_draws(partial(self._all_draws, name), shape, wanted)
            found += [(float(sizes[i]), name, int(i)) for i in np.flatnonzero(sizes < wanted)]
        return min(found, default=None)

    def _all_draws(self, name: str, scalars: slice) -> np.ndarray:
        return hosts.join(self._store.draws(name)[:, scalars], self._chains)

    @property
    def heavy_tailed(self) -> dict[tuple[str, int], float]:
        """The variables' scalars that passed on their ranks alone, each with the larger of its R-hats."""
        return {
            (name, position): max(verdict.rhat, verdict.split_rhat)
            for name, verdicts in self.verdicts.items()
            for position, verdict in enumerate(verdicts)
            if verdict.status == HEAVY_TAILS and name != LOG_DENSITY
        }

    def symptom(self, labels: Mapping[str, Sequence[str]], sampled: Collection[str]) -> str:
        """What the chains look like, and what to try. Derived variables count only if no `sampled` one failed."""
        failed = [name for name, verdicts in self.verdicts.items() if not all(v.passed for v in verdicts)]
        views = {
            name: Unsettled(labels[name], self._tallies[name], np.array([not v.passed for v in self.verdicts[name]]))
            for name in [name for name in failed if name in sampled] or failed
        }
        with np.errstate(all="ignore"):
            return describe(views)

    def table(self, labels: Mapping[str, Sequence[str]]) -> "pd.DataFrame":
        """The summary, from each chain's moments and a sample of the draws."""
        parts = []
        for name in (name for name in labels if name != LOG_DENSITY):
            for i, label in enumerate(labels[name]):
                with np.errstate(all="ignore"):
                    estimates, mcse = _estimates(self._tallies[name].some(slice(i, i + 1)))
                    estimates |= quantiles(self._draws(name, 0, i).reshape(1, -1).astype(float))
                    errors, verdicts = (mcse, (estimates["sd"] / mcse) ** 2), self.verdicts[name][i : i + 1]
                parts.append(table_columns(name, [label], estimates, *errors, verdicts, self._superchains))
        return join_columns(parts)


def _estimates(tally: Tally) -> tuple[dict[str, Any], np.ndarray]:
    """The error of the mean comes from the spread of the chains' means, which are independent."""
    first, middle, last = tally.moments(as_drawn=True)
    whole = first.join(middle).join(last)
    chains, mean = len(whole.mean), whole.mean.mean(0)
    between = np.sum((whole.mean - mean) ** 2, 0)
    variance = (whole.ss.sum(0) + whole.n * between) / (chains * whole.n - 1)
    return {"mean": mean, "sd": np.sqrt(variance)}, np.sqrt(between / (chains - 1) / chains)


def complaints(verdicts: Mapping[str, Sequence[Verdict]], labels: Mapping[str, Sequence[str]]) -> str:
    """A phrase for each variable that has not converged, the log density included."""
    if any(verdict.status == "too few draws" for own in verdicts.values() for verdict in own[:1]):
        return "there are too few draws to tell"
    failed = (
        [(label, verdict) for label, verdict in zip(labels[name], verdicts[name], strict=True) if not verdict.passed]
        for name in labels
    )
    return "; ".join(_describe(elements) for elements in failed if elements)


def _describe(elements: Sequence[tuple[str, Verdict]]) -> str:
    label, worst = max(elements, key=lambda pair: (pair[1].status != "not converged", pair[1].deciding_rhat))
    if len(elements) > 1:
        label += f" and {len(elements) - 1} more of its elements"
    if worst.status == "not converged":
        return f"{label} (R-hat {worst.deciding_rhat:.3f})"
    strays = sorted({chain for _, verdict in elements for chain in verdict.strays})
    listed = ", ".join(map(str, strays[:10])) + (f" and {len(strays) - 10} more" if len(strays) > 10 else "")
    return f"{label} ({worst.status}{': ' + listed if strays else ''})"
