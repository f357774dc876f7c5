"""Barren sites, which inform nothing, are left out. Their densities integrate to 1, so the others' posterior stays."""

from collections.abc import Collection

import jax

from jgibbs._core.graph import graphs_in
from jgibbs._derive.checks.examples import has_no_end
from jgibbs._derive.families import Multinomial, Other
from jgibbs._derive.graphs.output_ranges import OutputRanges
from jgibbs._derive.parts import Draft, Simulator
from jgibbs._derive.program import Program
from jgibbs.dist._random import as_key


def without_barren_sites(program: Program) -> Program:
    barren = barren_simulators(program)
    if not barren:
        return program
    names, owners = {simulator.site for simulator in barren}, {simulator.owner for simulator in barren}
    sites = [site for site in program.sites if site.name not in names]
    terms = [term for term in program.terms if term.site not in owners]
    quantities = [quantity for quantity in program.quantities if names.isdisjoint(program.reads(quantity))]
    observations = [seen for seen in program.observations if names.isdisjoint(program.reads(seen))]
    return program.with_parts(Draft(sites, terms, quantities, observations))


def barren_simulators(program: Program) -> list[Simulator]:
    """Those of the barren sites, in the program's order."""
    found = _informing_nothing(program, program.simulators)
    if found:
        ranges = OutputRanges(program)
        found = _informing_nothing(program, [x for x in found if _is_proper(program, x, ranges) and _works(program, x)])
    if len(found) < len(program.sites):
        return found
    # With nothing observed, the sampler keeps all the sites but counts with no end, which it would only creep through.
    names = {simulator.site for simulator in found if has_no_end(program, program.site(simulator.site))}
    while children := {x.site for x in found if names & program.reads(x)} - names:
        names |= children
    return [simulator for simulator in found if simulator.site in names] if len(names) < len(found) else []


def _informing_nothing(program: Program, candidates: Collection[Simulator]) -> list[Simulator]:
    """The most of them that are read only by each other."""
    names, owners = {simulator.site for simulator in candidates}, {simulator.owner for simulator in candidates}
    other_sites = [site for site in program.sites if site.name not in names]
    read = program.reads([other_sites, [term for term in program.terms if term.site not in owners]])
    unread = [simulator for simulator in candidates if simulator.site not in read]
    return unread if len(unread) == len(candidates) else _informing_nothing(program, unread)


def _is_proper(program: Program, simulator: Simulator, ranges: OutputRanges) -> bool:
    """Whether its density integrates to 1, whatever the other sites are.

    One that is 0 where a parameter leaves its range rules out those values of its parents, and so informs them.
    """
    for term in program.terms_of(simulator.owner):
        if term.weight is not None or any(ranges(getattr(term.family, r)).lower <= 0 for r in term.family.positive):
            return False
    # Ranges say nothing of matrices. One that is not positive definite gives NaN, and not a density of 0.
    requirements = [x for x in program.requirements if x.site == simulator.owner and x.event_ndim < 2]
    return all(ranges(requirement.is_broken).upper == 0 for requirement in requirements)


def _works(program: Program, simulator: Simulator) -> bool:
    """Tracing takes time, so the front end's sampler is tried only for families that may have none."""
    if simulator.is_recursive and not _has_plain_loops(program, simulator):
        return False
    if not any(isinstance(term.family, Other | Multinomial) for term in program.terms_of(simulator.owner)):
        return True
    types = [program.graph.types[program.graph.outputs[output]] for output in simulator.parameters]
    parameters = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types)
    try:
        return bool(jax.eval_shape(simulator.draw, as_key(0), parameters).shape == program.site(simulator.site).shape)
    except (NotImplementedError, TypeError, ValueError):
        return False


def _has_plain_loops(program: Program, simulator: Simulator) -> bool:
    """Whether a recursion runs forward, and along one axis."""
    for step in program.part([simulator, program.terms_of(simulator.owner)]).steps:
        has_inner_loop = any(inner.name in ("scan", "cond") for graph in graphs_in(step) for inner in graph.steps)
        if step.name == "cond" or (step.name == "scan" and (step.params["reverse"] or has_inner_loop)):
            return False
    return True
