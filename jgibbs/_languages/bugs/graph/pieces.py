"""Statements, cut into pieces whose rows all play one part."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from jgibbs._languages.bugs.graph.ancestry import Ancestry
from jgibbs._languages.bugs.graph.censoring import Censoring, Interval
from jgibbs._languages.bugs.graph.centring import with_innovations_centred
from jgibbs._languages.bugs.graph.network import Network
from jgibbs._languages.bugs.graph.observations import observed_rows, require_possible
from jgibbs._languages.bugs.graph.statements import Statement
from jgibbs._languages.bugs.graph.totals import implied_parts, is_continuous_sum
from jgibbs._languages.bugs.graph.variables import Variable
from jgibbs._languages.bugs.laws.continuous import Flat


class Role(Enum):
    COMPUTED = "deterministic"
    OBSERVED = "with a value in the data"
    LATENT = "sampled"
    BARREN = "with no observed descendant, and so drawn forward"
    IMPLIED = "fixed by an observed sum. It has the density, and a computed piece has the value"
    CENSORED = "observed only to lie in an interval, whose probability counts; then drawn forward within it"


@dataclass(frozen=True, eq=False)
class Piece:
    statement: Statement
    role: Role
    is_informative: bool  # whether any observation depends on it. If so, the same holds of all that it reads
    interval: Interval | None = None

    @property
    def is_random(self) -> bool:
        return self.role in (Role.LATENT, Role.BARREN, Role.CENSORED)


def pieces_of(network: Network) -> list[Piece]:
    statements = with_innovations_centred(network.statements)
    ancestry, observed = Ancestry(statements), list(map(observed_rows, statements))
    informative = ancestry.split(ancestry.ancestors(ancestry.towards_parents(), ancestry.joined(observed)))
    censoring, implied = Censoring(statements, observed, informative), list(implied_parts(statements, observed))
    pieces = [Piece(part.density, Role.IMPLIED, True) for part in implied]
    pieces += [Piece(part.value, Role.COMPUTED, True) for part in implied]
    for statement, is_observed, is_informative in zip(statements, observed, informative, strict=True):
        is_open = ~statement.by_row(statement.variable.is_known)[1]
        is_open &= ~np.any([part.is_chosen for part in implied if part.owner is statement], 0)
        pieces += _cut(statement, is_open, is_observed & (not is_continuous_sum(statement)), is_informative, censoring)
    for piece in pieces:
        if piece.statement.law is Flat and piece.role is Role.BARREN:
            raise piece.statement.error(
                f"`{piece.statement.variable.name}` has a flat prior, and no data depend on it. Give it a proper one."
            )
        if piece.role is not Role.COMPUTED:
            require_possible(piece.statement, piece.role is Role.OBSERVED, piece.interval)
    return pieces


def _cut(
    statement: Statement, is_open: np.ndarray, is_observed: np.ndarray, is_informative: np.ndarray, censoring: Censoring
) -> Iterator[Piece]:
    for is_chosen, interval, is_summed in censoring.subjects_in(statement):
        yield Piece(statement.where(is_chosen), Role.CENSORED if is_summed else Role.LATENT, True, interval)
        is_open = is_open & ~is_chosen
    # Known rows go along with the others, so that a grid stays whole.
    is_needed = is_open & is_informative
    if is_needed.any() and not statement.relation.is_stochastic:
        is_needed = is_informative
    for is_chosen, role, informs in [
        (is_observed & ~censoring.used_rows(statement), Role.OBSERVED, True),
        (is_needed, Role.LATENT if statement.law else Role.COMPUTED, True),
        (is_open & ~is_informative, Role.BARREN if statement.law else Role.COMPUTED, False),
    ]:
        if is_chosen.any():
            yield Piece(statement.where(is_chosen), role, informs)


class Locations:
    """For each unknown element, which of the pieces holds it, and where in its flat array. Others have -1."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self._tables: dict[Variable, np.ndarray] = {}
        for number, piece in enumerate(pieces):
            variable, positions = piece.statement.variable, piece.statement.positions.ravel()
            if piece.role not in (Role.OBSERVED, Role.IMPLIED):
                if variable not in self._tables:
                    self._tables[variable] = np.full((2, variable.size + 1), -1, np.int32)
                self._tables[variable][0, positions] = number
                self._tables[variable][1, positions] = np.arange(len(positions))
        for table in self._tables.values():
            table[:, -1] = -1

    def of(self, variable: Variable, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if variable not in self._tables:
            return np.full(positions.shape, -1), np.full(positions.shape, -1)
        return np.asarray(self._tables[variable][0][positions]), np.asarray(self._tables[variable][1][positions])

    def parents(self, piece: Piece) -> list[int]:
        reads = (*piece.statement.reads, *(piece.interval.reads if piece.interval else ()))
        found = [self.of(x.variable, x.table)[0][~x.variable.is_known[x.table]].ravel() + 1 for x in reads]
        return np.flatnonzero(np.bincount(np.concatenate([np.zeros(0, int), *found]))[1:]).tolist()
