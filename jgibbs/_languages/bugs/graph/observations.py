"""Holding observed values against what their relations allow, as far as the data alone can tell."""

from typing import Any

import numpy as np

from jgibbs._languages.bugs.graph.censoring import Interval
from jgibbs._languages.bugs.graph.nodes import Known, Node
from jgibbs._languages.bugs.graph.rows import element
from jgibbs._languages.bugs.graph.statements import Statement
from jgibbs._languages.bugs.laws.base import are_positive_definite, is_whole
from jgibbs._languages.bugs.laws.bounded import Bounded
from jgibbs._languages.bugs.laws.multivariate import Multinomial


def observed_rows(statement: Statement) -> np.ndarray:
    some, all_of_them = statement.by_row(statement.variable.is_data)
    if (is_partial := some & ~all_of_them).any():
        positions = element(statement.positions, statement.rows.first(is_partial)[0]).ravel()
        raise statement.error(
            f"{statement.variable.label(positions[~statement.variable.is_data[positions]][0])} is NA, but others in "
            f"its vector are observed. Write that vector as a chain of conditional distributions, or leave it all NA."
        )
    return some


def values_of(statement: Statement) -> np.ndarray:
    return np.where(statement.positions < 0, 0, statement.variable.values[statement.positions])


def _or_nan(node: Node | None) -> Any:
    """Comparisons with NaN are false, so what is unknown gives no complaint."""
    return node and (node.value if isinstance(node, Known) else np.full(node.shape, np.nan))


def require_possible(statement: Statement, is_observed: bool, interval: Interval | None) -> None:
    if not statement.law:
        return _require_result(statement) if is_observed else None
    ends = (*statement.limits, *((interval.above, interval.up_to) if interval else ()))
    bounded = Bounded(statement.law(*map(_or_nan, statement.operands)), *map(_or_nan, ends))
    lower, upper = (np.broadcast_to(end, statement.positions.shape) for end in (bounded.lower, bounded.upper))
    is_discrete, name = statement.law.kind == "discrete", statement.distribution
    if (is_empty := lower > upper if is_discrete else lower >= upper).any():
        where = statement.rows.first(is_empty)[0]
        raise statement.error(
            f"{statement.variable.label(statement.positions[where])} must be above {lower[where]:.12g} and below "
            f"{upper[where]:.12g}, which leaves it no value. Mend its limits."
        )
    if not is_observed:
        return None
    x, own = values_of(statement), (bounded.law.lower, bounded.law.upper)
    _require(statement, np.isfinite(x), "is not finite")
    _require(statement, is_whole(x) | (not is_discrete), f"`{name}` gives whole numbers")
    _require(statement, ~(x < lower), f"`{name}` here gives at least {{:.12g}}", lower)
    _require(statement, ~(x > upper), f"`{name}` here gives at most {{:.12g}}", upper)
    if not is_discrete and not statement.law.includes_ends:
        _require(statement, (x != own[0]) & (x != own[1]), f"`{name}` never gives exactly that")
    if statement.law is Multinomial:
        total = np.broadcast_to(own[1], x.shape)
        _require(statement, ~(abs(x.sum(-1, keepdims=True) - total) > 0), "its vector must sum to {:.12g}", total)
    if statement.law.kind == "simplex":
        _require(statement, abs(x.sum(-1, keepdims=True) - 1) < 1e-6, "its vector must sum to 1")
    if statement.law.kind == "positive_definite":
        _require(statement, are_positive_definite(x)[..., None, None], "its matrix must be positive definite")
    return None


def _require_result(statement: Statement) -> None:
    x, (result, *arguments) = values_of(statement), statement.operands
    if statement.distribution == "dinterval":
        last = np.prod(arguments[1].shape, dtype=int)
        _require(statement, np.isin(x, np.arange(last + 1)), f"`dinterval` here gives a whole number from 0 to {last}")
    if isinstance(result, Known):
        expected = np.broadcast_to(result.value, x.shape)
        hint = " (a censored value must be NA, and one on a limit counts as below it)" * (
            statement.distribution == "dinterval"
        )
        _require(statement, np.isclose(x, expected, 1e-12, 1e-12), f"the other data make it {{:.12g}}{hint}", expected)


def _require(statement: Statement, is_fine: Any, problem: str, figures: np.ndarray | None = None) -> None:
    if (is_wrong := ~np.broadcast_to(is_fine, statement.positions.shape) & (statement.positions >= 0)).any():
        where = statement.rows.first(is_wrong)[0]
        label, value = statement.variable.label(statement.positions[where]), values_of(statement)[where]
        problem = problem if figures is None else problem.format(figures[where])
        raise statement.error(f"{label} is {value:.12g} in the data, but {problem}. Mend the data, or the relation.")
