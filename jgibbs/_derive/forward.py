"""Barren sites are drawn forward: each from its own distribution, given the sites before it.

That is the last block of the sweep. `sample` takes it out, and runs it only for the draws that it keeps.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Block, Conditional, Kernel, State, compose
from jgibbs._derive import families
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.structure import Structure
from jgibbs._derive.parts import Draft, Simulator, Term
from jgibbs._derive.program import Program
from jgibbs._derive.rewrites.barren import barren_simulators
from jgibbs.dist._poisson import Poisson
from jgibbs.dist._random import fold

# Ours are exact, quick to compile, and known to `jgibbs.density`. The front end draws from all others.
_DISTRIBUTIONS: dict[type, Callable[[Any], dist.Distribution]] = {
    families.Bernoulli: lambda family: dist.Bernoulli(family.probability),
    families.Beta: lambda family: dist.Beta(family.a, family.b),
    families.Binomial: lambda family: dist.Binomial(family.size, family.probability),
    families.Categorical: lambda family: dist.Categorical(family.probabilities),
    families.Exponential: lambda family: dist.Exponential(family.rate),
    families.Gamma: lambda family: dist.Gamma(family.shape, family.rate),
    families.InverseGamma: lambda family: dist.InverseGamma(family.shape, family.scale),
    families.Normal: lambda family: dist.Normal(family.mean, family.sd),
    families.Poisson: lambda family: Poisson(family.rate),
}


def with_forward_draws(whole: Program, fields: dict[str, Any], data: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """A model's fields and data, from those for the program without its barren sites."""
    simulators = barren_simulators(whole)
    if not simulators:
        return fields, data
    names = {simulator.site for simulator in simulators}
    terms = [term for simulator in simulators for term in whole.terms_of(simulator.owner)]
    quantities = [quantity for quantity in whole.quantities if names & whole.reads(quantity)]
    program = whole.with_parts(Draft(list(whole.sites), terms, quantities, simulators=simulators))
    block = ForwardBlock(program.code, fields["derived"], note="it informs nothing")
    structure = Structure(program)
    changes = {
        "kernel": compose(fields["kernel"], Kernel((block,))),
        "log_density": Fixed(_log_density, fields["log_density"], block),
        "derived": Fixed(_quantities, block) if quantities else fields["derived"],
        "support": fields["support"] | {name: Blanket(structure, name).support for name in block.names},
    }
    return fields | changes, data | {"forward": program.data}


@dataclass(frozen=True)
class ForwardBlock(Block):
    program: Program  # it has all the sites, and the barren ones' other parts
    derived: Callable[[State, Any], State] | None  # the rest of the model's, which has the sites that it transforms
    kind = "forward"

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(simulator.site for simulator in self.program.simulators)

    @property
    def method(self) -> str:
        return "drawn forward"

    def with_derived(self, state: State, data: Any) -> State:
        """A site that has no value yet gets zeros. A recursion reads those only for steps that are not yet drawn."""
        blank = {site.name: jnp.zeros(site.shape, site.dtype) for site in map(self.program.site, self.names)}
        return blank | state | (self.derived(state, data) if self.derived else {})

    def conditional_of(self, name: str) -> Conditional | None:
        term = self._known_term(name) if name in self.names else None
        return Fixed(ForwardBlock._given_parents, self, term) if term else None

    def _known_term(self, name: str) -> Term | None:
        terms = [term for term in self.program.terms_of(name) if not isinstance(term.family, families.Support)]
        if len(terms) != 1 or type(terms[0].family) not in _DISTRIBUTIONS:
            return None
        # A random walk is drawn whole, and its term is for each step given the last.
        (simulator,) = (simulator for simulator in self.program.simulators if simulator.site == name)
        parents = self.program.reads(replace(terms[0].family, value=None))  # type: ignore[type-var]
        return terms[0] if parents <= self.program.reads(simulator) else None

    def _distribution(self, term: Term, values: State, data: Any) -> dist.Distribution:
        parameters = replace(term.family, value=None)  # type: ignore[type-var]
        return _DISTRIBUTIONS[type(term.family)](self.program.evaluate(parameters, values, data["forward"]))

    def _given_parents(self, term: Term, state: State, data: Any) -> dist.Distribution:
        return self._distribution(term, self.with_derived(state, data), data)

    def update(self, key: Array, state: State, data: Any) -> State:
        values = self.with_derived({name: x for name, x in state.items() if name not in self.names}, data)
        for place, group in enumerate(_groups(self.program)):
            if self.program.reads(group).isdisjoint(simulator.site for simulator in group):
                values[group[0].site] = self._drawn(fold(key, place), group[0], values, data)
            elif group[0].passes:
                values |= self._in_passes(fold(key, place), group, values, data)
            else:
                values |= self._step_by_step(fold(key, place), group, values, data)
        return {name: values[name] for name in self.names}

    def _drawn(self, key: Array, simulator: Simulator, values: State, data: Any) -> Array:
        site = self.program.site(simulator.site)
        if term := self._known_term(site.name):
            return self._distribution(term, values, data).sample(key, site.shape)
        parameters = self.program.evaluate(simulator.parameters, values, data["forward"])
        return simulator.draw(key, parameters).astype(site.dtype)

    def _in_passes(self, key: Array, group: Sequence[Simulator], values: State, data: Any) -> State:
        """Every pass has the same random numbers, so an element stays as it is once its parents do."""

        def draw_all(_: Array, drawn: State) -> State:
            for place, simulator in enumerate(group):
                drawn = drawn | {simulator.site: self._drawn(fold(key, place), simulator, values | drawn, data)}
            return drawn

        return lax.fori_loop(0, group[0].passes, draw_all, {x.site: values[x.site] for x in group})

    def _step_by_step(self, key: Array, group: Sequence[Simulator], values: State, data: Any) -> State:
        """Each pass through a recursion gives one more of its steps the right parameters."""

        def draw_step(step: Array, drawn: State) -> State:
            for place, simulator in enumerate(group):
                new = self._drawn(fold(fold(key, step), place), simulator, values | drawn, data)
                drawn = drawn | {simulator.site: drawn[simulator.site].at[step].set(new[step])}
            return drawn

        blank = {simulator.site: values[simulator.site] for simulator in group}
        return lax.fori_loop(0, len(blank[group[0].site]), draw_step, blank)


def _groups(program: Program) -> Iterator[list[Simulator]]:
    """Single sites, and those of one recursion, which read each other's earlier steps."""
    waiting, group = {simulator.site for simulator in program.simulators}, []
    for simulator in program.simulators:
        group.append(simulator)
        waiting.remove(simulator.site)
        if waiting.isdisjoint(program.reads(group)):
            yield group
            group = []


def _log_density(of_the_rest: Any, block: ForwardBlock, state: State, data: Any) -> Array:
    """Barren sites count only if the state has them, as it does for a user's own update of one."""
    if not all(name in state for name in block.names):
        return of_the_rest(state, data)
    own = block.program.total(block.program.terms, block.with_derived(state, data), data["forward"])
    return of_the_rest(state, data) + own


def _quantities(block: ForwardBlock, state: State, data: Any) -> State:
    earlier = block.derived(state, data) if block.derived else {}
    quantities = block.program.evaluate(block.program.quantities, state | earlier, data["forward"])
    return earlier | {quantity.name: quantity.value for quantity in quantities}
