"""Tracing a network's pieces into a `Program`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.by_value import Fixed
from jgibbs._derive.families import Normal, Support
from jgibbs._derive.names import Names
from jgibbs._derive.parts import Draft, Observation, Quantity, Requirement, Shape, Simulator, Site, Term, term_of
from jgibbs._derive.program import Program
from jgibbs._languages.bugs.graph.network import Network
from jgibbs._languages.bugs.graph.nodes import Chosen, choices_in
from jgibbs._languages.bugs.graph.observations import values_of
from jgibbs._languages.bugs.graph.pieces import Piece, Role, pieces_of
from jgibbs._languages.bugs.graph.schedule import Schedule
from jgibbs._languages.bugs.laws import LAWS
from jgibbs._languages.bugs.laws.bounded import Bounded
from jgibbs._languages.bugs.tracing.terms import as_sampled, is_sampled_as_log, likelihood_terms, prior_terms
from jgibbs._languages.bugs.tracing.values import Values, picks_something
from jgibbs.dist._base import is_invalid

DEVIANCE = "deviance"
INDEX = "index"  # the label of a term that keeps an unknown index in range
_PLACEHOLDER = "_nothing"  # a sampler needs some site


class Front:
    """A random piece is a site. It has its variable's name if it is all of that, and otherwise a private one."""

    def __init__(self, network: Network) -> None:
        self.schedule = Schedule(pieces_of(network))
        self.pieces, self._chain_lengths = self.schedule.pieces, dict(self.schedule.random())
        self.variables = [x for name in network.relations if (x := network.variables[name]).size]
        self.names = Names(variable.name for variable in self.variables)
        self.sites = dict(self._site_names())
        self.evidence = [piece for piece in self.pieces if piece.role in (Role.OBSERVED, Role.CENSORED)]
        self.deviance = self.names.new(DEVIANCE) if self.evidence and DEVIANCE not in self.names.taken else None
        self.piece_of_term: list[Piece | None] = []
        self.choices: list[tuple[Chosen, Piece]] = []  # one for each of the program's requirements
        shapes = [jax.ShapeDtypeStruct(self._shape(number), self._dtype(number)) for number in self.sites]
        if not any(piece.role is Role.LATENT for piece in self.pieces):
            shapes.insert(0, jax.ShapeDtypeStruct((), np.float64))
        self.program = Program.of(*jax.make_jaxpr(self._draft, return_shape=True)(*shapes))

    def _shape(self, number: int) -> Shape:
        return self.pieces[number].statement.positions.shape

    def _dtype(self, number: int) -> Any:
        return np.int64 if self.pieces[number].statement.law.kind == "discrete" else np.float64  # type: ignore[union-attr]

    def _site_names(self) -> Iterator[tuple[int, str]]:
        counts, seen = Counter(self.pieces[number].statement.variable for number in self._chain_lengths), Counter[Any]()
        for number in self._chain_lengths:
            piece = self.pieces[number]
            variable, positions = piece.statement.variable, piece.statement.positions
            seen[variable] += 1
            is_whole = np.array_equal(positions, np.arange(variable.size).reshape(variable.shape))
            is_as_drawn = not is_sampled_as_log(piece) and not self._may_be_invalid(number)
            if is_whole and is_as_drawn and piece.role is not Role.CENSORED:
                yield number, self.names[variable.name]
            else:
                yield number, self.names.new(f"_{variable.name}" + f"_{seen[variable]}" * (counts[variable] > 1))

    def _may_be_invalid(self, number: int) -> bool:
        """A count that is drawn forward from invalid parameters has a stand-in for NaN."""
        return self.pieces[number].role is not Role.LATENT and self._dtype(number) is np.int64

    def values(self, sites: Mapping[int, Any], only_informative: bool = False) -> Values:
        random = {number: jnp.exp(x) if is_sampled_as_log(self.pieces[number]) else x for number, x in sites.items()}
        random |= {n: jnp.where(is_invalid(x), jnp.nan, x) for n, x in sites.items() if self._may_be_invalid(n)}
        return Values(self.schedule, random, only_informative)

    def _draft(self, *arguments: Array) -> Draft:
        draft = Draft()
        if len(arguments) > len(self.sites):
            draft.sites.append(Site(_PLACEHOLDER, "interval", (), -np.inf, np.inf, 0.0))
            self._add_terms(draft, None, [term_of(_PLACEHOLDER, "dnorm", Normal(arguments[0], 0.0, 1.0))])
        sites = dict(zip(self.sites, arguments[len(arguments) - len(self.sites) :], strict=True))
        values = self.values(sites)
        for number, x in sites.items():
            self._add_site(draft, number, x, as_sampled(self.pieces[number], values))
        for piece in (piece for piece in self.pieces if piece.role is Role.IMPLIED):
            variable, x = piece.statement.variable, values.read(piece.statement.variable, piece.statement.positions)
            self._add_terms(draft, piece, prior_terms(self.names[variable.name], piece, values.law(piece), x))
        likelihood: list[Term] = []
        for piece in self.evidence:
            name = self.names[piece.statement.variable.name]
            terms = likelihood_terms(name, piece, values)
            self._add_terms(draft, piece, terms)
            likelihood += terms
            if terms:
                draft.observations.append(Observation(name, _as_observed(piece, values)))
        for variable in self.variables:
            if self.names[variable.name] not in self.sites.values():
                draft.quantities.append(Quantity(self.names[variable.name], jnp.asarray(values.whole(variable))))
        if self.deviance:
            deviance = jnp.asarray(-2 * sum((term.summands().sum() for term in likelihood), 0.0))
            draft.quantities.append(Quantity(self.deviance, deviance, tuple(term.outline for term in likelihood)))
        for piece in self.pieces:
            self._add_index_checks(draft, piece, values)
        return draft

    def _add_terms(self, draft: Draft, piece: Piece | None, terms: list[Term]) -> None:
        draft.terms += terms
        self.piece_of_term += [piece] * len(terms)

    def _add_site(self, draft: Draft, number: int, x: Array, bounded: Bounded) -> None:
        name, piece, law = self.sites[number], self.pieces[number], bounded.law
        ends, is_latent = (bounded.lower, bounded.upper), piece.role is Role.LATENT
        written: Any = tuple(float(end) if isinstance(end, float) and law.kind != "discrete" else None for end in ends)
        typical = bounded.typical if is_latent and law.kind != "discrete" else np.nan
        draft.sites.append(Site(name, law.kind, x.shape, 1.0 * ends[0], 1.0 * ends[1], 1.0 * typical, written))
        if is_latent:
            self._add_terms(draft, piece, prior_terms(name, piece, bounded, x))
            return
        # With no terms, it sets its parents no limit.
        limits = [bounded.first, bounded.last, bounded.above, bounded.up_to]
        draw = Fixed(_draw, law.names[0], x.shape, tuple(end is not None for end in limits))
        parameters = (*vars(law).values(), *(end for end in limits if end is not None))
        draft.simulators.append(Simulator(name, name, draw, parameters, passes=self._chain_lengths[number]))

    def _add_index_checks(self, draft: Draft, piece: Piece, values: Values) -> None:
        statement = piece.statement
        for choice in (x for node in (*statement.operands, *filter(None, statement.limits)) for x in choices_in(node)):
            indices = [values.of(index, piece) for index in choice.operands[1:]]
            is_valid = picks_something(choice, indices)
            self.choices.append((choice, piece))
            draft.requirements.append(Requirement("", "", "", 0, indices, ~is_valid))
            if piece.is_informative:
                name = f"the index of {choice.candidates.variable.name}"
                self._add_terms(draft, None, [term_of(name, INDEX, Support(is_valid))])


def _as_observed(piece: Piece, values: Values) -> Any:
    """A censored value is represented by an end of its interval."""
    if piece.role is Role.OBSERVED:
        return values_of(piece.statement)
    bounded = values.law(piece)
    end = jnp.where(jnp.isfinite(bounded.upper), bounded.upper, bounded.lower)
    return jnp.broadcast_to(end, piece.statement.rows.shape)


def _draw(name: str, shape: Shape, has_limit: tuple[bool, ...], key: Array, parameters: tuple[Array, ...]) -> Array:
    count = len(parameters) - sum(has_limit)
    limits = iter(parameters[count:])
    ends = [next(limits) if is_there else None for is_there in has_limit]
    return Bounded(LAWS[name](*parameters[:count]), *ends).draw(key, shape)
