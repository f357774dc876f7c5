"""Each observation's log likelihood, from a program as its front end wrote it."""

from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jgibbs._core.kernel import State
from jgibbs._derive.families import Factor
from jgibbs._derive.parts import STATIC, Term
from jgibbs._derive.program import Program
from jgibbs._derive.rewrites.missing import without_missing_values


def responses_of(program: Program) -> list[str]:
    """The observed sites that hold data. Others put a prior on latent values."""
    return [seen.site for seen in program.observations if not program.reads(seen.value)]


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
        sites, program = responses_of(program) or factors, without_missing_values(program)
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
