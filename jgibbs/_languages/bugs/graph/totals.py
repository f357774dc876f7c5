"""An observed sum of continuous unknowns implies one of them: it is the total less the others, with a Jacobian of 1."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jgibbs._languages.bugs.graph.ancestry import Ancestry
from jgibbs._languages.bugs.graph.nodes import Known, Node, Read, applied, known
from jgibbs._languages.bugs.graph.observations import values_of
from jgibbs._languages.bugs.graph.statements import Statement
from jgibbs._languages.bugs.graph.variables import Variable

SUMS = ("dsum", "sum")


class Implied(NamedTuple):
    owner: Statement
    is_chosen: np.ndarray  # for each of the owner's rows
    density: Statement  # those rows
    value: Statement  # the same, as deterministic ones


def is_continuous_sum(statement: Statement) -> bool:
    result = statement.operands[0] if statement.distribution in SUMS else None
    return result is not None and not (isinstance(result, Known) or result.is_discrete)


def implied_parts(statements: Sequence[Statement], observed: Sequence[np.ndarray]) -> Iterator[Implied]:
    random = [statement for statement in statements if statement.law]
    ancestry, is_used = Ancestry(random), dict[Variable, np.ndarray]()
    for statement, is_observed in zip(statements, observed, strict=True):
        if not (is_continuous_sum(statement) and is_observed.any()):
            continue
        total = statement.where(is_observed)
        parts = [part for part in total.operands[1:] if not isinstance(part, Known)]
        are_plain = all(isinstance(part, Read) and _are_unused(part, total, ancestry, is_used) for part in parts)
        if total.value_shape or not (are_plain and (found := next(_candidates(total, random), None))):
            raise statement.error(
                "An observed sum of continuous unknowns must be one number, of stochastic nodes in no other sum. Or "
                "work out one part as the total less the others, and give it its density with the zeros trick."
            )
        yield found


def _are_unused(part: Read, total: Statement, random: Ancestry, is_used: dict[Variable, np.ndarray]) -> bool:
    """Whether its unknown elements are stochastic, and in no sum so far. It marks them."""
    variable, is_unknown = part.variable, ~part.variable.is_known[part.table]
    are_random = (random.owners(part).reshape(part.table.shape)[is_unknown] >= 0).all()
    table = np.broadcast_to(part.table, total.rows.shape + part.shape)
    uses = is_used[variable] = is_used.get(variable, 0) + np.bincount(table.ravel(), minlength=variable.size)
    return bool(are_random and part.lengths is None and (uses[~variable.is_known] <= 1).all())


def _candidates(total: Statement, random: Sequence[Statement]) -> Iterator[Implied]:
    """The last element of each argument, from the last argument on."""
    for part in (part for part in total.operands[:0:-1] if isinstance(part, Read)):
        last = np.broadcast_to(part.table, total.rows.shape + part.shape).reshape(*total.rows.shape, -1)[..., -1]
        read = replace(part, batch=last.shape, shape=(), table=last)
        for owner in (x for x in random if x.variable is part.variable and not x.value_shape):
            rows = Ancestry([owner]).owners(read)[..., 0]
            if owner.law.kind == "interval" and rows.min() >= 0 and not part.variable.is_known[last].any():  # type: ignore[union-attr]
                density = owner.at(rows)
                value = replace(density, law=None, limits=(None, None), operands=(_remainder(total, part),))
                yield Implied(owner, np.isin(owner.rows.numbers, rows), density, value)


def _remainder(total: Statement, part: Read) -> Node:
    others = [other for other in total.operands[1:] if other is not part]
    if part.shape:
        table = part.table.reshape(*part.batch, -1)[..., :-1]
        others.append(replace(part, shape=table.shape[-1:], table=table))
    less = partial(_less, [len(other.shape) for other in others])
    return applied(less, [known(values_of(total), 0), *others], (), is_plain=True)


def _less(ndims: Sequence[int], total: Any, *parts: Any) -> Any:
    return total - sum(part.sum(tuple(range(-ndim, 0))) for part, ndim in zip(parts, ndims, strict=True))
