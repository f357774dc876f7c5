"""Each observation's log likelihood, and replicates, from a stored draw."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._languages.bugs.graph.pieces import Piece, Role
from jgibbs._languages.bugs.graph.variables import Variable
from jgibbs._languages.bugs.laws.bounded import Bounded
from jgibbs._languages.bugs.tracing.front import Front
from jgibbs._languages.bugs.tracing.taking import assembled, taken
from jgibbs._languages.bugs.tracing.terms import likelihood_terms
from jgibbs._languages.bugs.tracing.values import Values
from jgibbs.dist._random import fold


def log_likelihood(front: Front, draw: State, _: Any) -> State:
    """A vector's is at its first element. That of a censored value is its interval's."""
    values, parts = _values_at(front, draw), {}
    for piece in _measurements(front):
        positions = piece.statement.positions.reshape(*piece.statement.rows.shape, -1)[..., 0]
        parts[piece] = positions, sum(term.summands() for term in likelihood_terms("", piece, values))
    return _by_variable(front, parts)


def predictive(front: Front, key: Array, draw: State, _: Any) -> State:
    """Each observation is drawn afresh given its parents, observed ones included, and with no censoring."""
    values, parts = _values_at(front, draw), {}
    for number, piece in enumerate(_measurements(front)):
        bounded, positions = values.law(piece), piece.statement.positions
        parts[piece] = (
            positions,
            Bounded(bounded.law, bounded.first, bounded.last).draw(fold(key, number), positions.shape),
        )
    return _by_variable(front, parts)


def no_inputs(**given: Any) -> dict[str, Any]:
    if given:
        raise ValueError(f"A BUGS model takes no new {list(given)}. Add those rows to its data, with NA as responses.")
    return {}


def _measurements(front: Front) -> list[Piece]:
    if not (found := [piece for piece in front.evidence if piece.statement.law]):
        raise ValueError("The model observes no value of a distribution. Give data for one.")
    return found


def _values_at(front: Front, draw: State) -> Values:
    random = {}
    for number, piece in enumerate(front.pieces):
        if piece.role is Role.LATENT:
            whole = draw[front.names[piece.statement.variable.name]]
            random[number] = taken(whole, np.maximum(piece.statement.positions, 0)) * (piece.statement.positions >= 0)
    return Values(front.schedule, random, only_informative=True)


def _by_variable(front: Front, parts: dict[Piece, tuple[np.ndarray, Any]]) -> State:
    """Whole arrays, with NaN elsewhere."""

    def whole(variable: Variable) -> Array:
        own = [part for piece, part in parts.items() if piece.statement.variable is variable]
        which, offsets = np.full((2, variable.size + 1), -1)
        for number, (positions, _) in enumerate(own):
            which[positions.ravel()], offsets[positions.ravel()] = number, np.arange(positions.size)
        tables = (x[:-1].reshape(variable.shape) for x in (which, offsets, np.full(len(which), np.nan)))
        return assembled({number: jnp.asarray(x) for number, (_, x) in enumerate(own)}, *tables)

    variables = dict.fromkeys(piece.statement.variable for piece in parts)
    return {front.names[variable.name]: whole(variable) for variable in variables}
