"""Choosing the coordinates in which each site of a gradient step moves."""

from collections.abc import Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from jgibbs._core.by_value import Fixed
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.multipliers import Multiplier, multipliers_of
from jgibbs._derive.analysis.recursions import recursion_in
from jgibbs._derive.families import MultivariateNormal
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import Tables
from jgibbs._derive.updates.tools.one_sided import OneSided, may_be_one_sided
from jgibbs._derive.updates.tools.standardising import Multipliers, Standardised, population_of
from jgibbs._derive.updates.tools.standardising_chains import StandardisedChain, StandardisedSteps, chain_in_prior
from jgibbs._derive.updates.tools.standardising_vectors import StandardisedVectors
from jgibbs._kernels.hamiltonian.charts import Between, Chart, Increasing

_MOST_RIVALS = 24  # numbers


class _Charted(NamedTuple):
    chart: Chart
    reads: set[str]  # the other sites that it goes by


def charts_for(sites: Sequence[Blanket], current: set[str], tables: Tables) -> tuple[Chart, ...]:
    """They go only by the `current` sites. One that went by a stale value would not be exact."""
    try:
        return _in_order(_with_rivals(sites, [_chart(blanket, tables, current, current) for blanket in sites]))
    except CycleError:
        return _in_order([_chart(blanket, tables, current, set()) for blanket in sites])


def _chart(blanket: Blanket, tables: Tables, may_read: set[str], may_multiply: set[str]) -> _Charted:
    program, site, support = blanket.program, blanket.site, blanket.support
    if blanket.prior and len(blanket.terms) > 1 and program.reads(blanket.prior) <= may_read:
        for way in (_as_chain, _as_steps, _as_effects):
            if found := way(blanket, tables, may_multiply):
                return found
    if may_be_one_sided(blanket) and program.reads(blanket.terms) <= may_read:
        others = tuple(term for term in blanket.terms if term != blanket.prior)
        return _Charted(OneSided(site.name, support, program.code, others), set())
    if site.kind == "ordered":
        return _Charted(Increasing(site.name, support), set())
    if isinstance(support, str) or (
        blanket.is_always(site.lower, support[0]) and blanket.is_always(site.upper, support[1])
    ):
        return _Charted(Chart(site.name, support), set())
    ends = (site.lower, site.upper)
    return _Charted(Between(site.name, support, Fixed(Program.evaluate, program.code, ends)), program.reads(ends))


def _as_chain(blanket: Blanket, tables: Tables, may_multiply: set[str]) -> _Charted | None:
    if not (bands := chain_in_prior(blanket)):
        return None
    multipliers = _usable(multipliers_of(blanket), may_multiply)
    chains = StandardisedChain.by_prior(blanket, bands, tables)
    chart = StandardisedChain(*_fields(blanket, multipliers, tables), chains=chains)
    return _Charted(chart, _parents(blanket, multipliers))


def _as_steps(blanket: Blanket, tables: Tables, may_multiply: set[str]) -> _Charted | None:
    found = recursion_in(blanket) if population_of(blanket) and not _are_vectors(blanket) else None
    if not (found and found.recursion.reads <= may_multiply):
        return None
    multipliers = _usable(multipliers_of(blanket, (found.path, found.origins)), may_multiply)
    slots = tables.slots(found.elements, blanket.size)
    chart = StandardisedSteps(*_fields(blanket, multipliers, tables), recursion=found.recursion, slots=slots)
    return _Charted(chart, _parents(blanket, multipliers) | found.recursion.reads)


def _as_effects(blanket: Blanket, tables: Tables, may_multiply: set[str]) -> _Charted | None:
    if not population_of(blanket):
        return None
    multipliers = () if _are_vectors(blanket) else _usable(multipliers_of(blanket), may_multiply, with_matrices=True)
    if not (parents := _parents(blanket, multipliers)):
        return None
    fields, axes = _fields(blanket, multipliers, tables), [x.axis for x in multipliers if x.axis is not None]
    if axes or _are_vectors(blanket):
        vector_fields: tuple[Any, ...] = (*fields, axes[0] if axes else -1)
        return _Charted(StandardisedVectors(*vector_fields), parents)
    return _Charted(Standardised(*fields), parents)


def _are_vectors(blanket: Blanket) -> bool:
    return blanket.prior is not None and isinstance(blanket.prior.family, MultivariateNormal)


def _usable(found: Sequence[Multiplier], may_multiply: set[str], with_matrices: bool = False) -> Sequence[Multiplier]:
    """All of them, or none."""
    return found if all(x.sites <= may_multiply and (with_matrices or x.axis is None) for x in found) else ()


def _parents(blanket: Blanket, multipliers: Sequence[Multiplier]) -> set[str]:
    return blanket.program.reads(blanket.prior).union(*(x.sites for x in multipliers)) - {blanket.site.name}


def _fields(blanket: Blanket, multipliers: Sequence[Multiplier], tables: Tables) -> tuple[Any, ...]:
    """Those that every `Standardised` has."""
    prior, program = blanket.prior, blanket.program.code
    others = tuple(term for term in blanket.terms if term != prior)
    return blanket.site.name, (-np.inf, np.inf), program, prior, others, Multipliers.of(program, multipliers, tables)


def _with_rivals(sites: Sequence[Blanket], found: list[_Charted]) -> list[_Charted]:
    """Only one site of effects may make up for a coefficient. It is the smallest, whose ridge varies the most."""
    coefficients = [
        b for b, (chart, _) in zip(sites, found, strict=True) if type(chart) in (Chart, OneSided) and b.is_unbounded
    ]
    found = list(found)
    for place in sorted(range(len(sites)), key=lambda place: sites[place].size):
        effects, (chart, read) = sites[place], found[place]
        if not isinstance(chart, Standardised):
            continue
        length = effects.site.shape[chart.axis] if isinstance(chart, StandardisedVectors) else 1
        rivals = [b for b in coefficients if b.site.name not in read and set(b.terms) & set(chart.others)]
        if isinstance(chart, StandardisedChain):
            are_apart = (ties := effects.ties_by(chart.others)) is not None and ties.nnz == effects.size
        else:
            are_apart = effects.largest_component <= length or isinstance(chart, StandardisedSteps)
        if are_apart and sum(b.size for b in rivals) <= _MOST_RIVALS:
            names = tuple(b.site.name for b in rivals)
            found[place] = _Charted(replace(chart, rivals=names), read | set(names))
            coefficients = [b for b in coefficients if b not in rivals]
    return found


def _in_order(found: list[_Charted]) -> tuple[Chart, ...]:
    """Each comes after those that it reads."""
    charts, reads = {chart.name: chart for chart, _ in found}, {chart.name: read for chart, read in found}
    earlier = {name: [other for other in charts if other in read] for name, read in reads.items()}
    order = list(TopologicalSorter(earlier).static_order())
    effects: list[Any] = [charts[name] for name in order if isinstance(charts[name], Standardised)]
    for chart in effects:
        moving, followers = {chart.name}, []
        for other in effects:
            if reads[other.name] & moving:
                moving.add(other.name)
                followers.append(other)
        charts[chart.name] = replace(chart, followers=tuple(followers))
    return tuple(charts[name] for name in order)
