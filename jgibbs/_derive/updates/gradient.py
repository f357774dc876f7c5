"""One Hamiltonian step for several sites, perhaps with hidden states or conjugate effects integrated out."""

from collections.abc import Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.multipliers import multipliers_of
from jgibbs._derive.analysis.recursions import recursion_in
from jgibbs._derive.families import MultivariateNormal
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import Tables
from jgibbs._derive.updates.tools.integrating import height_without
from jgibbs._derive.updates.tools.standardising import Multipliers, Standardised, population_of
from jgibbs._derive.updates.tools.standardising_chains import StandardisedChain, StandardisedSteps, chain_in_prior
from jgibbs._derive.updates.tools.standardising_vectors import StandardisedVectors
from jgibbs._kernels.collapsing import with_redraws
from jgibbs._kernels.hamiltonian.block import HamiltonianBlock
from jgibbs._kernels.hamiltonian.charts import Between, Chart, Increasing

_MOST_RIVALS = 24  # numbers


def build(sites: Sequence[Blanket], redraws: Sequence[tuple[Blanket, Any]], tables: Tables, reason: str) -> Kernel:
    """`redraws` has each site that is integrated out, with the block of its exact draw."""
    program, blankets = sites[0].program, [*sites, *(blanket for blanket, _ in redraws)]
    # A site's own chart keeps it inside bounds that no other site can move.
    needed = [t for b in blankets for t in b.all_terms if t in b.terms or program.reads(t) != {b.site.name}]
    terms, draws = tuple(term for term in program.terms if term in needed), tuple(block for _, block in redraws)
    # Coordinates that went by a stale value would not be exact.
    current = set(program.shapes) - {name for block in draws for name in block.names}
    try:
        charts = _in_order(_with_rivals(sites, [_chart(blanket, tables, current, current) for blanket in sites]))
    except CycleError:
        charts = _in_order([_chart(blanket, tables, current, set()) for blanket in sites])
    standardised = [f"`{chart.name}`" for chart in charts if isinstance(chart, Standardised)]
    note = reason + f"; {', '.join(standardised)} centred as far as the data say" * bool(standardised)
    height = Fixed(height_without, program.code, terms, draws)
    return with_redraws(Kernel((HamiltonianBlock(charts[0].name, charts, height, note=note),)), draws)


def _chart(blanket: Blanket, tables: Tables, may_read: set[str], may_multiply: set[str]) -> tuple[Chart, set[str]]:
    """With the sites that it reads."""
    program, site, support = blanket.program, blanket.site, blanket.support
    if found := _for_effects(blanket, tables, may_read, may_multiply):
        return found
    if site.kind == "ordered":
        return Increasing(site.name, support), set()
    if isinstance(support, str) or (
        blanket.is_always(site.lower, support[0]) and blanket.is_always(site.upper, support[1])
    ):
        return Chart(site.name, support), set()
    ends = (site.lower, site.upper)
    return Between(site.name, support, Fixed(Program.evaluate, program.code, ends)), program.reads(ends)


def _for_effects(
    blanket: Blanket, tables: Tables, may_read: set[str], may_multiply: set[str]
) -> tuple[Chart, set[str]] | None:
    prior, program, site = blanket.prior, blanket.program.code, blanket.site
    if not prior or len(blanket.terms) == 1 or not program.reads(prior) <= may_read:
        return None
    if not ((bands := chain_in_prior(blanket)) or population_of(blanket)):
        return None
    is_vector, read = isinstance(prior.family, MultivariateNormal), program.reads(prior) - {site.name}
    steps = None if bands or is_vector else recursion_in(blanket)
    steps = steps if steps and steps.recursion.reads <= may_multiply else None
    multipliers = () if is_vector else multipliers_of(blanket, (steps.path, steps.origins) if steps else None)
    if not all(found.sites <= may_multiply and (found.axis is None or not (bands or steps)) for found in multipliers):
        multipliers = ()
    read = read.union(*(found.sites for found in multipliers))

    others = tuple(term for term in blanket.terms if term != prior)
    fields = site.name, (-np.inf, np.inf), program, prior, others, Multipliers.of(program, multipliers, tables)
    axes = [found.axis for found in multipliers if found.axis is not None]
    if bands:
        return StandardisedChain(*fields, chains=StandardisedChain.by_prior(blanket, bands, tables)), read
    if steps:
        slots = tables.slots(steps.elements, site.size)
        return StandardisedSteps(*fields, recursion=steps.recursion, slots=slots), read | steps.recursion.reads
    if axes or is_vector:
        return (StandardisedVectors(*fields, axis=axes[0] if axes else -1), read) if read else None
    return (Standardised(*fields), read) if read else None


def _with_rivals(sites: Sequence[Blanket], found: list[tuple[Chart, set[str]]]) -> list[tuple[Chart, set[str]]]:
    """Only one site of effects may make up for a coefficient. It is the smallest, whose ridge varies the most."""
    coefficients = [b for b, (chart, _) in zip(sites, found, strict=True) if type(chart) is Chart and b.is_unbounded]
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
            found[place] = replace(chart, rivals=names), read | set(names)
            coefficients = [b for b in coefficients if b not in rivals]
    return found


def _in_order(found: list[tuple[Chart, set[str]]]) -> tuple[Chart, ...]:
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
