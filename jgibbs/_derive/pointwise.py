"""A program's observations one by one, as its front end wrote them: their log likelihoods, and their own sites."""

from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jgibbs._core.kernel import State
from jgibbs._derive.families import Factor
from jgibbs._derive.graphs.reach import inputs_behind
from jgibbs._derive.parts import STATIC, Observation, Term
from jgibbs._derive.program import Program
from jgibbs._derive.rewrites.missing import with_gaps_masked


def responses_of(program: Program) -> list[str]:
    """The observed sites that hold data. Others put a prior on latent values."""
    return [seen.site for seen in program.observations if not program.reads(seen.value)]


def _holds_measurements(program: Program, seen: Observation) -> bool:
    """As a residual `y - mean` does, though it depends on latent sites too."""
    (read,) = inputs_behind(program.part(seen.value))
    return any(place in read and x.ndim and x.dtype.kind == "f" for place, x in enumerate(program.constants))


def sites_by_position(program: Program) -> tuple[set[str], set[str]]:
    """The sites with an element for each observation; and all that meet the responses by position, with no code."""
    responses = responses_of(program)
    terms = [term for term in program.terms if term.site in responses]
    indexed, filled_in = (_sites_in(program, terms, *where) for where in (("gather", 0), ("scatter", 2)))
    by_row, by_position = set(), set(filled_in)
    for site in (site for site in program.sites if site.shape and site.name not in indexed):
        shapes = [term.shape for term in terms if site.name in program.reads(term)]
        if shapes and all(shape == site.shape for shape in shapes):
            by_row.add(site.name)
        if any(shape[:1] == site.shape[:1] for shape in shapes):
            by_position.add(site.name)
    return by_row, by_position


def _sites_in(program: Program, terms: list[Term], operation: str, operand: int) -> set[str]:
    """Those that this operand of that operation is computed from, anywhere behind the terms."""
    part, first = program.part(terms), len(program.constants)
    operands = part.only(step.inputs[operand] for step in part.steps if step.name == operation)
    return {program.sites[place - first].name for place in set().union(*inputs_behind(operands)) if place >= first}


@register_dataclass
@dataclass(frozen=True)
class Likelihood:
    program: Program = field(metadata=STATIC)
    sites: tuple[str, ...] = field(metadata=STATIC)
    constants: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, program: Program) -> "Likelihood":
        """Factors may be part of the prior, and so count only if nothing is observed."""
        factors = [term.site for term in program.terms if isinstance(term.family, Factor)]
        observed = [
            x.site for x in program.observations if not program.reads(x.value) or _holds_measurements(program, x)
        ]
        sites, program = observed or factors, with_gaps_masked(program)
        return cls(program.code, tuple(sites), program.constants)

    def __call__(self, draw: State) -> State:
        if not self.sites:
            raise ValueError("The program observes nothing, so it has no likelihood.")
        data = {"constants": self.constants}
        return {site: _total(self.program.evaluate(self.program.terms_of(site), draw, data)) for site in self.sites}


def _total(terms: tuple[Term, ...]) -> Array:
    """NaN where the observation is missing or masked."""
    total, weight = sum((term.summands() for term in terms), jnp.zeros(())), terms[0].weight if terms else None
    return total if weight is None else jnp.where(weight != 0, total, jnp.nan)
