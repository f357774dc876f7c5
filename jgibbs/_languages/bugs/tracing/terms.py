"""A piece's terms of the log density."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jgibbs._derive.families import CensoredNormal, Equal, Family, Other, Support
from jgibbs._derive.parts import Term, term_of
from jgibbs._languages.bugs.graph.nodes import Known, Node
from jgibbs._languages.bugs.graph.observations import values_of
from jgibbs._languages.bugs.graph.pieces import Piece, Role
from jgibbs._languages.bugs.graph.totals import SUMS
from jgibbs._languages.bugs.laws.base import numbers
from jgibbs._languages.bugs.laws.bounded import Bounded
from jgibbs._languages.bugs.laws.continuous import Normal, Uniform
from jgibbs._languages.bugs.laws.discrete import Binomial
from jgibbs._languages.bugs.laws.multivariate import Multinomial
from jgibbs._languages.bugs.laws.positive import LogNormal
from jgibbs._languages.bugs.tracing.values import Values
from jgibbs.dist import _linalg
from jgibbs.dist._base import is_known


def is_sampled_as_log(piece: Piece) -> bool:
    return piece.statement.law is LogNormal and piece.role is Role.LATENT


def as_sampled(piece: Piece, values: Values) -> Bounded:
    bounded = values.law(piece)
    if not is_sampled_as_log(piece):
        return bounded
    ends = [bounded.first, bounded.last, bounded.above, bounded.up_to]
    logs = (end if end is None else numbers(end).log(numbers(end).maximum(end, 0)) for end in ends)
    return Bounded(bounded.law.of_log, *logs)  # type: ignore[attr-defined]


def prior_terms(name: str, piece: Piece, bounded: Bounded, x: Any) -> list[Term]:
    """Of a latent piece."""
    law, shape = bounded.law, piece.statement.rows.shape
    terms = [term_of(name, piece.statement.distribution, family, shape) for family in law.families(x)]
    if bounded.is_truncated and not is_known(list(vars(law).values()), bounded.first, bounded.last):
        terms.append(term_of(name, "truncation", Other(bounded.log_normaliser()), shape))
    if law.kind == "positive_definite":
        is_inside = (jnp.diagonal(_linalg.differentiable_cholesky(x), 0, -2, -1) > 0).all(-1)
    else:
        is_inside = True if isinstance(law, Uniform) and bounded.is_plain else bounded.contains(x)
    return terms if is_known(is_inside) else [*terms, term_of(name, "support", Support(is_inside))]


def likelihood_terms(name: str, piece: Piece, values: Values) -> list[Term]:
    """Of an observed or a censored piece. Each has a summand for each row."""
    statement = piece.statement
    families = _censored(piece, values) if piece.role is Role.CENSORED else _observed(piece, values)
    return [term_of(name, label or statement.distribution, family, statement.rows.shape) for label, family in families]


def _observed(piece: Piece, values: Values) -> Iterator[tuple[str, Family]]:
    statement, x = piece.statement, values_of(piece.statement)
    event_axes = tuple(range(-len(statement.value_shape), 0))
    if not statement.law:
        yield from _constraint(piece, values, x, event_axes)
        return
    bounded = values.law(piece)
    yield from (("", family) for family in bounded.law.families(x))
    if bounded.is_truncated:
        yield "truncation", Other(bounded.log_normaliser())
    has_own_support = isinstance(bounded.law, Binomial | Multinomial | Uniform)
    is_inside = (replace(bounded, law=Normal(0, 1)) if has_own_support else bounded).contains(x)
    if not is_known(is_inside):
        yield "support", Support(is_inside.all(event_axes))


def _constraint(
    piece: Piece, values: Values, x: np.ndarray, event_axes: tuple[int, ...]
) -> Iterator[tuple[str, Family]]:
    statement, result = piece.statement, piece.statement.operands[0]
    if isinstance(result, Known):
        return
    if statement.distribution == "dinterval":
        yield from _order_of(statement.operands[2], piece, values)
    difference = values.of(result, piece) - x
    if statement.distribution not in SUMS:
        yield "", Support((abs(difference) <= 1e-12 * abs(x)).all(event_axes))
    else:
        differences = difference.reshape(*statement.rows.shape, -1)
        yield from (("", Equal(differences[..., place])) for place in range(differences.shape[-1]))


def _censored(piece: Piece, values: Values) -> Iterator[tuple[str, Family]]:
    bounded, label = values.law(piece), f"censored {piece.statement.distribution}"
    assert piece.interval
    if isinstance(bounded.law, Normal) and is_known(bounded.lower, bounded.upper):
        lower, upper = (np.broadcast_to(end, piece.statement.rows.shape) for end in (bounded.lower, bounded.upper))
        yield label, CensoredNormal(lower, upper, bounded.law.mean, bounded.law.sd)
    else:
        yield label, Other(bounded.log_mass())
    if bounded.is_truncated:
        yield "truncation", Other(bounded.log_normaliser())
    yield from _order_of(piece.interval.cuts, piece, values)


def _order_of(cuts: Node | None, piece: Piece, values: Values) -> Iterator[tuple[str, Family]]:
    if cuts and cuts.shape and not isinstance(cuts, Known):
        yield "order of the cuts", Support((jnp.diff(values.of(cuts, piece)) > 0).all(-1))
