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
from jgibbs._derive.names import unused_name


@dataclass(frozen=True)
class Site:
    """A latent variable. `lower`, `upper` and `typical` are outputs of the program, and so may depend on other sites.

    `typical` is a central value of the prior given those, which broadcasts to the site's shape. NaN means unknown.
    """

    name: str
    example: np.ndarray = field(repr=False)
    kind: Literal["interval", "ordered", "simplex", "positive_definite", "discrete"]
    lower: int
    upper: int
    typical: int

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

    def unused_name(self, wanted: str) -> str:
        """For a value that an update keeps in the state."""
        return unused_name(wanted, {*self.sites, *self.deterministic})

    def shape(self, output: int) -> tuple[int, ...]:
        return self.jaxpr.outvars[output].aval.shape


class Draft:
    """What a front end collects while it is traced. `examples` has a value for each site, in order."""

    def __init__(self, examples: Mapping[str, np.ndarray]) -> None:
        self.outputs: list[Array] = []
        self._examples = examples
        self._sites: dict[str, Site] = {}
        self._terms: list[Term] = []
        self._deterministic: dict[str, int] = {}

    def _output(self, value: Any) -> int:
        self.outputs.append(jnp.asarray(value))
        return len(self.outputs) - 1

    def add_site(self, name: str, kind: Any, lower: Any, upper: Any, typical: Any) -> None:
        outputs = (self._output(1.0 * x) for x in (lower, upper, typical))
        self._sites[name] = Site(name, self._examples[name], kind, *outputs)

    def add_deterministic(self, name: str, value: Any) -> None:
        self._deterministic[name] = self._output(value)

    def add_term(
        self, site: str, family: str, log_density: Array, shape: Any = (), weight: Any = 1.0, **parameters: Any
    ) -> None:
        weighted = jnp.where(weight != 0, weight * log_density, 0)
        summands = self._output(jnp.broadcast_to(weighted, np.broadcast_shapes(shape, weighted.shape)))
        outputs = {name: self._output(x) for name, x in {**parameters, "weight": weight}.items()}
        self._terms.append(Term(site, family, summands, outputs))

    def finished(self, closed: Any) -> Program:
        """`closed` is the trace of a function from the sites' values to `outputs`."""
        constants = [np.array(constant) for constant in closed.consts]
        # While JAX's own view of an array lives, it is reused in the wrong precision once 64-bit mode ends.
        jaxpr = closed.jaxpr.replace(consts=constants) if hasattr(closed.jaxpr, "consts") else closed.jaxpr
        sites = {name: self._sites[name] for name in self._examples}
        return Program(jaxpr, constants, sites, self._terms, self._deterministic)
