"""A model as a front end hands it over: latent sites, the terms of the log density, and one jaxpr for them all."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._core.reads import needed_equations


@dataclass(frozen=True)
class Site:
    """A latent variable. `lower` and `upper` are outputs of the program, and so may depend on other sites."""

    name: str
    example: np.ndarray = field(repr=False)
    kind: Literal["interval", "ordered", "simplex", "positive_definite", "discrete"]
    lower: int
    upper: int

    @property
    def size(self) -> int:
        return math.prod(self.example.shape)


@dataclass(frozen=True)
class Term:
    """An array of summands of the log density.

    `parameters` are the outputs that it is made of, "value" and "weight" among them. Updates know a few families, and
    "support" is the term that is minus infinity outside a site's support.
    """

    site: str
    family: str
    log_density: int
    parameters: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Program:
    """The jaxpr takes the sites' values, in order. Its constants are the data, and outputs are known by position."""

    jaxpr: Any
    constants: Sequence[Any]
    sites: Mapping[str, Site]
    terms: Sequence[Term]
    deterministic: Mapping[str, int]

    def evaluate(self, outputs: Iterable[int], state: State, data: Any) -> list[Array]:
        """Only the equations behind these outputs are run, and only the sites behind them are looked up."""
        results = [self.jaxpr.outvars[output] for output in outputs]
        equations, needed = needed_equations(self.jaxpr, results)
        arguments = [
            jnp.asarray(state[name], variable.aval.dtype) if variable in needed else site.example
            for (name, site), variable in zip(self.sites.items(), self.jaxpr.invars, strict=True)
        ]
        part = self.jaxpr.replace(
            eqns=equations, outvars=results, debug_info=self.jaxpr.debug_info.with_unknown_names()
        )
        return [jnp.asarray(x) for x in jax.core.eval_jaxpr(part, data["constants"], *arguments)]

    def total(self, terms: Sequence[Term], state: State, data: Any) -> Array:
        parts = self.evaluate([term.log_density for term in terms], state, data)
        return sum((jnp.sum(part) for part in parts), jnp.zeros(()))

    def bounds(self, name: str, state: State, data: Any) -> list[Array]:
        return self.evaluate([self.sites[name].lower, self.sites[name].upper], state, data)

    def shape(self, output: int) -> tuple[int, ...]:
        return self.jaxpr.outvars[output].aval.shape
