"""A normal term whose mean is linear in a few features becomes a few rows with the same sums of squares.

With `A = QR`, `|y - A f|^2 = |Q'y - R f|^2 + rss`. The result is still normal, so every exact update still applies,
and no products `A'A` are formed, which would lose half the digits.

Features are eliminated level by level: a subject's own effects within each subject's rows, and then what all subjects
share. So no new row depends on more than some old one did, and the work is linear in the rows.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._core.kernel import State
from jgibbs._derive.families import Normal
from jgibbs._derive.graphs.formulas import Applied, AtRows, Formula, Known, numbers_in, varying_leaves
from jgibbs._derive.graphs.linear_forms import Part, factored, linear_form
from jgibbs._derive.graphs.observed_rows import observed_rows
from jgibbs._derive.graphs.row_groups import Groups, groups_of
from jgibbs._derive.graphs.triangles import eliminate
from jgibbs._derive.parts import Draft, term_of
from jgibbs._derive.program import Program

_FEWEST_ROWS = 24


class _Level(NamedTuple):
    """The `parts` are constant within the groups, and the first `width` of their columns are in no later level."""

    groups: Groups
    parts: list[Part]
    width: int


class _Block(NamedTuple):
    """A level's new rows. The triangles have the axes (group, row, column), and the response is their last column."""

    level: _Level
    triangles: np.ndarray
    weights: np.ndarray  # one for each group


def with_normal_rows_compressed(program: Program) -> Program:
    # From the last, so that new terms do not move those that are still to come.
    for place, term in reversed(list(enumerate(program.terms))):
        if type(term.family) is Normal and math.prod(term.shape) >= _FEWEST_ROWS:
            with np.errstate(all="ignore"):
                program = _compressed(program, place)
    return program


def _compressed(program: Program, place: int) -> Program:
    term = program.terms[place]
    if not (rows := observed_rows(program, term)) or not isinstance(rows.family.value, Known):
        return program
    (offset, parts), (factors, sd) = linear_form(rows.family.mean), factored(rows.family.sd)
    if not (levels := _levels(parts, sd, len(rows.weights))):
        return program

    # The sd's known factors move into the rows. Their geometric mean stays, and with it the normalising constant.
    counts = rows.weights > 0
    log_factors = np.where(counts, np.log(factors[:, 0]), 0)
    common_factor = np.exp(np.sum(rows.weights * log_factors) / rows.weights.sum())
    tables = [*(part.coefficients for part in levels[0].parts), rows.family.value.table - offset]
    columns = np.vstack([np.broadcast_to(table.T, (table.shape[1], len(counts))) for table in tables])
    columns *= np.sqrt(rows.weights) * common_factor / factors[:, 0]
    columns[:, ~counts] = 0
    if not np.isfinite(columns).all() or not (blocks := _blocks(levels, columns, rows.weights)):
        return program
    if sd is not rows.family.sd:
        sd = Applied((Known(np.full((1, 1), common_factor)), sd), "mul", jnp.multiply)

    def edit(program: Program, state: State) -> Draft:
        draft, values = program.opened_with(state, numbers_in(sd, *(part.feature for part in parts)))
        draft.terms[place : place + 1] = [
            term_of(term.site, term.label, _normal(block, sd, values), weight=block.weights[:, None])
            for block in blocks
        ]
        return draft

    return program.rewritten(edit, program.shapes)


def _levels(parts: list[Part], sd: Formula, rows: int) -> list[_Level] | None:
    """From the finest groups to those of the sd, which have only the residuals left. None if that would not pay."""
    sizes = {}
    for part in parts:
        if not (own := groups_of([part.feature], rows)):
            return None
        sizes[part.feature] = own.size
    parts = sorted(parts, key=lambda part: -sizes[part.feature])

    levels: list[_Level] = []
    for first in range(len(parts) + 1):
        if not (groups := groups_of([*(part.feature for part in parts[first:]), sd], rows)):
            return None
        if first == len(parts):
            levels.append(_Level(groups, [], 1))
        elif levels and levels[-1].groups.is_occupied.sum() == groups.is_occupied.sum():
            levels[-1] = levels[-1]._replace(width=levels[-1].width + parts[first].width)
        else:
            levels.append(_Level(groups, parts[first:], parts[first].width))
    new_rows = sum(level.groups.size * level.width for level in levels)
    return levels if 2 * new_rows <= rows else None


def _blocks(levels: list[_Level], columns: np.ndarray, weights: np.ndarray) -> list[_Block] | None:
    """For each sd, the new rows' weights add up to those of the old ones. The residuals' row takes what is left."""
    by_sd = levels[-1].groups
    places = [by_sd.codes[level.groups.members] for level in levels]
    is_informed = [level.groups.sums(weights) > 0 for level in levels]
    new_rows = sum(
        level.width * np.bincount(place, informed, by_sd.size)
        for level, place, informed in zip(levels, places, is_informed, strict=True)
    )
    each = np.minimum(by_sd.sums(weights) / np.maximum(new_rows, 1), 1)
    new_weights = [each[place] * informed for place, informed in zip(places, is_informed, strict=True)]
    new_weights[-1] = by_sd.sums(weights) - each * (new_rows - 1)

    blocks = []
    for level, weight in zip(levels, new_weights, strict=True):
        if not (found := eliminate(columns, level.width, level.groups)):
            return None
        triangles, columns = found
        blocks.append(_Block(level, triangles / np.sqrt(np.where(weight > 0, weight, 1))[:, None, None], weight))
    return blocks


def _normal(block: _Block, sd: Formula, values: Mapping[int, Array]) -> Normal:
    at_rows = AtRows(block.level.groups.members, values)
    ends = np.cumsum([part.width for part in block.level.parts], dtype=int)
    *by_part, response = np.split(block.triangles, ends, -1)
    means: list[Any] = []
    shared_features, shared_coefficients = [], []
    for part, coefficients in zip(block.level.parts, by_part, strict=True):
        feature = at_rows(part.feature)
        if not varying_leaves(part.feature):
            shared_features.append(jnp.broadcast_to(feature, (1, part.width)).ravel())
            shared_coefficients.append(coefficients)
        elif part.width == 1:
            means.append(feature * coefficients[..., 0])
        else:
            means.append(lax.dot_general(coefficients, feature.astype(float), (((2,), (1,)), ((0,), (0,)))))
    if shared_features:
        means.append(jnp.dot(np.concatenate(shared_coefficients, -1), jnp.concatenate(shared_features)))
    return Normal(response[..., 0], sum(means[1:], means[0]) if means else 0.0, at_rows(sd))
