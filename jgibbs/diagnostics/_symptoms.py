"""What chains that do not converge look like: separate modes, switched labels, a drift or a ridge."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jgibbs.diagnostics._gaps import split_at_gaps
from jgibbs.diagnostics._tally import Tally

_MOST_SCALARS = 200  # of one variable
_MOST_MODES_LISTED = 4
_ABSURD = 1e40


class Unsettled(NamedTuple):
    """A variable of which some scalars have failed."""

    labels: Sequence[str]
    tally: Tally
    failed: np.ndarray


class _Table:
    """The failed scalars' moments in each chain, with the axes (chain, scalar)."""

    def __init__(self, variables: Mapping[str, Unsettled]) -> None:
        chosen = {name: np.flatnonzero(v.failed)[:_MOST_SCALARS] for name, v in variables.items()}
        self.labels = [variables[name].labels[i] for name, own in chosen.items() for i in own]
        self.owners = np.array([name for name, own in chosen.items() for _ in own])
        parts = []
        for name, own in chosen.items():
            first, middle, last = variables[name].tally.moments()
            whole, as_drawn = first.join(middle).join(last), variables[name].tally.moments(as_drawn=True)[-1]
            calmer_sd = np.sqrt(np.minimum(first.variance, last.variance))
            columns = whole.mean, np.sqrt(whole.variance), last.mean - first.mean, calmer_sd, as_drawn.mean
            parts.append(np.stack([x[:, own] for x in columns]))
        self.means, self.sds, self.shifts, self.calmer_sds, self.values = np.concatenate(parts, -1)


def describe(variables: Mapping[str, Unsettled]) -> str:
    """A sentence or two on what was seen and what to try. Empty if the chains only seem slow."""
    table = _Table(variables)
    if len(table.means) < 2 or not np.isfinite(table.means).all():
        return ""
    if (is_lost := np.median(abs(table.values), 0) > _ABSURD).any():
        return (
            f"They have run off towards infinity in {table.labels[is_lost.argmax()]}, so the posterior is improper, as "
            f"under a flat prior when a covariate separates the responses. Use proper priors."
        )
    if len(modes := _modes(table)) > 1:
        return _switched_labels(table, modes) or _separate_modes(table, modes)
    return _drift(table) or _ridge(table)


def _modes(table: _Table) -> list[np.ndarray]:
    """Groups of chains that agree among themselves and not with each other, largest first."""
    # A chain that has crossed over would join two groups.
    staying = np.flatnonzero((abs(table.shifts) <= 2 * table.calmer_sds).all(1))
    if 2 * len(staying) < len(table.means):
        return []
    groups = sorted((staying[rows] for rows in split_at_gaps(table.means[staying], table.sds[staying])), key=len)[::-1]
    agrees = np.all(table.means[groups[0]].std(0) <= table.sds[groups[0]].mean(0) / 2)
    return groups if agrees and (len(groups[0]) > 1 or len(groups) == 2) else []


def _switched_labels(table: _Table, modes: list[np.ndarray]) -> str:
    """The same values in another order: within one variable, or among the scalar ones."""
    first, second = (table.means[chains].mean(0) for chains in modes[:2])
    names, sizes = np.unique(table.owners, return_counts=True)
    for owners in [*names[sizes > 1, None], names[sizes == 1]]:
        own = np.isin(table.owners, owners)
        apart, apart_when_sorted = (np.linalg.norm(f(first[own]) - f(second[own])) for f in (np.array, np.sort))
        if apart_when_sorted < apart / 5:
            return (
                f"They hold the same values of {', '.join(owners)} in different orders, so the labels have switched. "
                f"Order the components, or give them priors that tell them apart."
            )
    return ""


def _separate_modes(table: _Table, modes: list[np.ndarray]) -> str:
    first, second = modes[:2]
    gaps = abs(table.means[first].mean(0) - table.means[second].mean(0))
    clearest = np.nan_to_num(gaps / (table.sds[first].mean(0) + table.sds[second].mean(0))).argmax()
    places = [f"{len(own)} near {table.values[own, clearest].mean():.4g}" for own in modes[:_MOST_MODES_LISTED]]
    return (
        f"They sit in {len(modes)} separate modes, which they seldom or never leave; by {table.labels[clearest]}, "
        f"{', '.join(places)}. More sweeps will not settle the modes' weights. Look for a prior or an order that "
        f"conflicts with the data, or study each mode by itself with `init`."
    )


def _drift(table: _Table) -> str:
    error = table.shifts.std(0, ddof=1) / np.sqrt(len(table.shifts))
    together = abs(table.shifts.mean(0)) > np.maximum(5 * error, table.calmer_sds.mean(0))
    if not together.any():
        return ""
    return (
        f"They all drift one way in {table.labels[together.argmax()]}. If a longer `warmup` does not end that, the "
        f"posterior is improper: use proper priors."
    )


def _ridge(table: _Table) -> str:
    if len(table.labels) < 2 or len(table.means) < 4:
        return ""
    correlations = np.nan_to_num(abs(np.corrcoef(table.means.T)))
    # A scalar and its copy, as in a symmetric matrix, make no ridge.
    correlations[(table.means[:2, :, None] == table.means[:2, None]).all(0)] = 0
    first, second = sorted(np.unravel_index(correlations.argmax(), correlations.shape))
    if correlations[first, second] < 0.9:
        return ""
    return (
        f"They lie along a ridge, on which {table.labels[first]} and {table.labels[second]} move together: the data "
        f"tell only a combination of the two. Centre the covariates, drop or fix one of the two, give them tighter "
        f"priors, or update them in one block."
    )
