"""A recursion that adds a normal innovation at each step becomes a chain of normals, which can be drawn whole.

`x[t] <- f + r[t]` with `r[t] ~ dnorm(m, tau)` is `x[t] ~ dnorm(f + m, tau)` with `r[t] <- x[t] - f`. The Jacobian is 1.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jgibbs._derive.graphs.formulas import compact
from jgibbs._languages.bugs.graph.ancestry import Ancestry, in_order
from jgibbs._languages.bugs.graph.binder import Binder
from jgibbs._languages.bugs.graph.nodes import Read
from jgibbs._languages.bugs.graph.rows import Rows
from jgibbs._languages.bugs.graph.statements import Statement, statement_of
from jgibbs._languages.bugs.laws.continuous import Normal
from jgibbs._languages.bugs.syntax import Call, Name, Number, Relation


def with_innovations_centred(statements: Sequence[Statement]) -> list[Statement]:
    found = list(statements)
    for statement in _recursive(statements):
        for candidate in _centred(statement, found):
            # Where the innovation has a second way into the recursion, it would now be part of that.
            ancestry = Ancestry(candidate)
            if len(_recursive(candidate)) < len(_recursive(found)) and not ancestry.cycle(ancestry.towards_parents()):
                found = candidate
                break
    return found


def _recursive(statements: Sequence[Statement]) -> list[Statement]:
    """The deterministic ones whose variables lead back to themselves through no stochastic one."""
    computed = [x for x in statements if not x.relation.is_stochastic and not x.by_row(x.variable.is_known)[1].all()]
    parents = {
        x: [other for other in computed if any(other.variable is read.variable for read in x.reads)] for x in computed
    }
    return [x for group in in_order(parents) for x in group if len(group) > 1 or x in parents[x]]


def _centred(statement: Statement, statements: Sequence[Statement]) -> Iterator[list[Statement]]:
    """All the statements, once for each term that is an innovation."""
    total, rows = statement.relation.value, statement.rows
    if not (isinstance(total, Call) and total.name == "+") or statement.value_shape or rows.size == 1:
        return
    for term in (term for term in total.arguments if isinstance(term, Name)):
        read = Binder(statement.scope, rows)(term)
        if not isinstance(read, Read) or read.variable.is_known[read.table].any():
            continue
        for prior in (x for x in statements if x.variable is read.variable and x.law is Normal and not any(x.limits)):
            owners = Ancestry([prior]).owners(read)[..., 0]
            if owners.min() >= 0 and len(np.unique(owners)) == rows.size:
                others = [x for x in statements if x not in (statement, prior)]
                is_left = ~np.isin(prior.rows.numbers, owners)
                yield [
                    *others,
                    *_exchanged(statement, term, prior, owners),
                    *([prior.where(is_left)] if is_left.any() else []),
                ]


def _exchanged(statement: Statement, innovation: Name, prior: Statement, owners: np.ndarray) -> list[Statement]:
    """The two relations' counters get marks, so that neither's can hide a variable of the other's."""
    own, theirs = statement.rows.counters, prior.rows.counters
    counters = {f"{name}'": x for name, x in own.items()}
    counters |= {f"{name}''": compact(prior.rows.picked(x, owners)) for name, x in theirs.items()}
    total: Any = statement.relation.value
    rest = [_marked(term, own, "'") for term in total.arguments if term is not innovation]
    state, innovation = (_marked(name, own, "'") for name in (statement.relation.target, innovation))
    normal = _marked(prior.relation.value, theirs, "''")
    mean, precision = normal.arguments
    is_zero = isinstance(mean, Number) and not mean.value
    centre = Call(total.place, "+", (*rest, *[mean] * (not is_zero)))
    step = Call(total.place, "+", (state, *(Call(total.place, "-", (term,)) for term in rest)))
    relations = Relation(state, replace(normal, arguments=(centre, precision)), True), Relation(innovation, step, False)
    return [statement_of(statement.scope, relation, Rows(statement.rows.shape, counters)) for relation in relations]


def _marked(expression: Any, counters: Collection[str], mark: str) -> Any:
    if isinstance(expression, Call):
        return replace(expression, arguments=tuple(_marked(x, counters, mark) for x in expression.arguments))
    if not isinstance(expression, Name):
        return expression
    indices = expression.indices and tuple(_marked(index, counters, mark) for index in expression.indices)
    return replace(expression, name=expression.name + mark * (expression.name in counters), indices=indices)
