"""Indicators whose probability is a known 0, as in `Bernoulli(share * is_at_risk)`, are settled, and need no work.

The site keeps its shape, with an upper bound of 0 there. An observed term is cut in two: the rows that read an open
indicator, and the rest, which then read none and are left to the rewrites that shorten terms.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._derive.families import Bernoulli, Support
from jgibbs._derive.graphs.formulas import Applied, AtRows, Formula, Known, Picked, leaves_of, numbers_in
from jgibbs._derive.graphs.reach import inputs_behind
from jgibbs._derive.graphs.row_reader import RowReader
from jgibbs._derive.parts import Draft, Site, Term, term_of
from jgibbs._derive.program import Program

_FEWEST_SETTLED, _LEAST_SHARE = 32, 0.2  # fewer would not repay the further terms


def with_labels_settled(program: Program) -> Program:
    for name in program.shapes:
        site = program.site(name)
        for prior in program.terms_of(name) if site.size > _FEWEST_SETTLED else ():
            if isinstance(prior.family, Bernoulli) and prior.weight is None and prior.shape == site.shape:
                is_settled = np.broadcast_to(_is_zero(_formulas(program, prior).family.probability), (site.size, 1))
                if max(_FEWEST_SETTLED, _LEAST_SHARE * site.size) <= is_settled.sum() < site.size:
                    program = _settled(program, site, is_settled[:, 0])
    return program


def _formulas(program: Program, term: Term) -> Any:
    """The term, with formulas in its fields."""
    formulas = RowReader(program.part(term), program.given, term.shape).formulas()
    return jax.tree.unflatten(jax.tree.structure(term), formulas)


def _is_zero(formula: Formula) -> Any:
    """For each row, whether it is known to be."""
    if isinstance(formula, Known):
        return formula.table == 0
    if isinstance(formula, Applied) and formula.name in ("mul", "convert_element_type"):
        return _is_zero(formula.operands[0]) | (formula.name == "mul" and _is_zero(formula.operands[1]))
    if isinstance(formula, Applied) and formula.name == "select_n" and isinstance(formula.operands[0], Known):
        return sum((formula.operands[0].table == i) & _is_zero(x) for i, x in enumerate(formula.operands[1:])) > 0
    return np.zeros((1, 1), bool)


def _settled(program: Program, site: Site, is_settled: np.ndarray) -> Program:
    number = program.graph.inputs[len(program.constants) + program.sites.index(site)]
    observed = {seen.site for seen in program.observations}
    pieces: dict[int, list[Any]] = {}
    for place, term in enumerate(program.terms):
        if term.site in (site.name, *observed) and site.name in program.reads(term) and not term.family.event_ndims:
            whole = _formulas(program, term)
            if (is_open := _open_rows(program, whole, number, is_settled)) is not None:
                # The site's own terms are 0 at the other rows.
                parts = [is_open] if term.site == site.name else [is_open, ~is_open]
                pieces[place] = [_at_rows(whole, np.flatnonzero(x), number, is_settled) for x in parts if x.any()]

    def edit(program: Program, state: State) -> Draft:
        draft, values = program.opened_with(state, numbers_in(*jax.tree.leaves(pieces)))
        for place in sorted(pieces, reverse=True):
            draft.terms[place : place + 1] = [_evaluated(piece, values) for piece in pieces[place]]
        upper = 1.0 - is_settled.reshape(site.shape)
        draft.sites = [replace(x, upper=upper) if x.name == site.name else x for x in draft.sites]
        are_zero = _taken(state[site.name], np.flatnonzero(is_settled)) == 0
        draft.terms.append(term_of(site.name, "support", Support(are_zero)))
        return draft

    return program.rewritten(edit, program.shapes)


def _open_rows(program: Program, term: Any, number: int, is_settled: np.ndarray) -> np.ndarray | None:
    """Those that read an indicator that is not settled. None if the formulas do not show that."""
    is_open, place = np.zeros(int(np.prod(term.shape)), bool), program.graph.inputs.index(number)
    for leaf in (leaf for leaf in leaves_of(*jax.tree.leaves(term)) if isinstance(leaf, Picked)):
        if leaf.number == number:
            is_open |= ~is_settled[leaf.table].all(1)
        elif place in inputs_behind(program.graph.only([leaf.number]))[0]:
            return None
    return is_open


def _at_rows(term: Any, rows: np.ndarray, number: int, is_settled: np.ndarray) -> Any:
    """What is the same in all these rows is then computed once."""

    @cache
    def cut(formula: Formula) -> Formula:
        if isinstance(formula, Known | Picked):
            table = formula.table[rows] if len(formula.table) > 1 else formula.table
            if formula.number == number and is_settled[table].all():
                return Known(np.zeros_like(table[:1]))
            return replace(formula, table=table[:1] if (table == table[0]).all() else table)
        found = replace(formula, operands=tuple(map(cut, formula.operands)))
        is_zero = _is_zero(found)
        return Known(np.zeros((1, is_zero.shape[1]))) if is_zero.all() else found

    return replace(jax.tree.map(cut, term), shape=rows.shape)


def _taken(x: Array, positions: np.ndarray) -> Array:
    is_range = (np.diff(positions) == 1).all()
    return jnp.ravel(x)[slice(positions[0], positions[-1] + 1) if is_range else positions]


class _AtRows(AtRows):
    """Where the open indicators lie together, a slice takes them."""

    def _evaluate(self, formula: Formula) -> Any:
        if isinstance(formula, Picked) and formula.table.shape[1] == 1 and len(formula.table) > 1:
            return _taken(self._values[formula.number], formula.table[:, 0])[:, None]
        return super()._evaluate(formula)


def _evaluated(term: Any, values: dict[int, Any]) -> Term:
    at_rows = _AtRows(np.arange(term.shape[0]), values)
    found = jax.tree.map(lambda formula: jnp.squeeze(at_rows(formula)), term)
    return term_of(term.site, term.label, found.family, term.shape, found.weight)
