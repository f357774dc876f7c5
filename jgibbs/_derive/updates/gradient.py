"""One Hamiltonian step for several sites, perhaps with conjugate effects integrated out."""

from collections.abc import Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.multipliers import Multiplier, multipliers_of
from jgibbs._derive.families import MultivariateNormal
from jgibbs._derive.parts import Term
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import Tables
from jgibbs._derive.updates.tools.standardising import Multipliers, Standardised, population_of
from jgibbs._derive.updates.tools.standardising_vectors import StandardisedVectors
from jgibbs._kernels.collapsing import collapsed
from jgibbs._kernels.gibbs import GibbsBlock
from jgibbs._kernels.hamiltonian.block import HamiltonianBlock
from jgibbs._kernels.hamiltonian.charts import Between, Chart, Increasing

_MOST_RIVALS = 24  # numbers
_COARSEST_ROUNDING = 0.002  # of a shape; the log density's is some thirty times that


def build(sites: Sequence[Blanket], redraws: Sequence[tuple[Blanket, Any]], tables: Tables, reason: str) -> Kernel:
    """`redraws` has each site that is integrated out, with the block of its exact draw."""
    program, blankets = sites[0].program, [*sites, *(blanket for blanket, _ in redraws)]
    # A site's own chart keeps it inside bounds that no other site can move.
    needed = [t for b in blankets for t in b.all_terms if t in b.terms or program.reads(t) != {b.site.name}]
    terms, draws = tuple(term for term in program.terms if term in needed), tuple(block for _, block in redraws)
    # Coordinates that went by a stale value would not be exact.
    current = set(program.shapes) - {block.name for block in draws}
    try:
        charts = _in_order(_with_rivals(sites, [_chart(blanket, tables, current) for blanket in sites]))
    except CycleError:
        charts = _in_order([_chart(blanket, tables, set()) for blanket in sites])
    standardised = [f"`{chart.name}`" for chart in charts if isinstance(chart, Standardised)]
    note = reason + f"; {', '.join(standardised)} centred as far as the data say" * bool(standardised)
    kernel = Kernel((HamiltonianBlock(charts[0].name, charts, Fixed(_height, program.code, terms, draws), note=note),))
    if not draws:
        return kernel
    step, *after = collapsed(kernel, **{block.name: block.conditional for block in draws}).blocks
    return Kernel((step, *(replace(new, family=old.family) for new, old in zip(after, draws, strict=True))))  # type: ignore[call-arg]


def _chart(blanket: Blanket, tables: Tables, may_multiply: set[str]) -> tuple[Chart, set[str]]:
    """With the sites that it reads."""
    program, site, support = blanket.program, blanket.site, blanket.support
    if blanket.prior and len(blanket.terms) > 1 and (population := population_of(blanket)):
        multipliers = () if isinstance(blanket.prior.family, MultivariateNormal) else multipliers_of(blanket)
        multipliers = multipliers if all(multiplier.sites <= may_multiply for multiplier in multipliers) else ()
        if read := program.reads(population).union(*(multiplier.sites for multiplier in multipliers)):
            return _standardised(blanket, multipliers, tables), read
    if site.kind == "ordered":
        return Increasing(site.name, support), set()
    if isinstance(support, str) or (
        blanket.is_always(site.lower, support[0]) and blanket.is_always(site.upper, support[1])
    ):
        return Chart(site.name, support), set()
    ends = (site.lower, site.upper)
    return Between(site.name, support, Fixed(Program.evaluate, program.code, ends)), program.reads(ends)


def _standardised(blanket: Blanket, multipliers: tuple[Multiplier, ...], tables: Tables) -> Standardised:
    prior, program, site = blanket.prior, blanket.program.code, blanket.site
    assert prior
    others = tuple(term for term in blanket.terms if term != prior)
    fields = site.name, (-np.inf, np.inf), program, prior, others, Multipliers.of(program, multipliers, tables)
    axes = [found.axis for found in multipliers if found.axis is not None]
    if not (axes or isinstance(prior.family, MultivariateNormal)):
        return Standardised(*fields)
    return StandardisedVectors(*fields, axis=axes[0] if axes else -1)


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
        if effects.largest_component <= length and sum(b.size for b in rivals) <= _MOST_RIVALS:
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


def _height(program: Program, terms: tuple[Term, ...], draws: tuple[GibbsBlock, ...], state: State, data: Any) -> Array:
    """At any value of a site, the density without it is the joint over its conditional. A central one rounds least."""
    total = jnp.zeros(())
    for block in draws:
        conditional = block.conditional(state, data)
        centre = jnp.broadcast_to(stop_gradient(_centre(conditional)), program.site(block.name).shape)
        state, total = state | {block.name: centre}, total - conditional.log_density(centre).sum()
        # At huge shapes the two densities cancel to noise, whose spikes would trap a chain. A step to there diverges.
        is_resolved = jnp.all(_shape(conditional) < _COARSEST_ROUNDING / jnp.finfo(total.dtype).eps)
        total += jnp.where(is_resolved, 0, -jnp.inf)
    return total + program.total(terms, state, data)


def _shape(conditional: Any) -> Array:
    if isinstance(conditional, dist.Beta):
        return conditional.a + conditional.b
    return conditional.alpha if isinstance(conditional, dist.Dirichlet) else conditional.shape


def _centre(conditional: Any) -> Array:
    """The 1 keeps it from a bound, where tiny shapes would put it."""
    if isinstance(conditional, dist.Beta):
        return (conditional.a + 1) / (conditional.a + conditional.b + 2)
    if isinstance(conditional, dist.Dirichlet):
        return (conditional.alpha + 1) / (conditional.alpha + 1).sum(-1, keepdims=True)
    if isinstance(conditional, dist.InverseGamma):
        return conditional.scale / (conditional.shape + 1)
    return (conditional.shape + np.float64(1)) / conditional.rate
