"""From a block's relations and the data to its variables and statements."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import count

import numpy as np

from jgibbs._derive.parts import Shape
from jgibbs._languages.bugs.graph.ancestry import Ancestry, in_order
from jgibbs._languages.bugs.graph.binder import Binder
from jgibbs._languages.bugs.graph.folding import fold
from jgibbs._languages.bugs.graph.indexing import is_index, require_indices
from jgibbs._languages.bugs.graph.nodes import snapped
from jgibbs._languages.bugs.graph.rows import Rows, element
from jgibbs._languages.bugs.graph.statements import (
    Statement,
    evenly,
    in_order_of_indices,
    law_of,
    right_side,
    statement_of,
    target_indices,
    target_of,
)
from jgibbs._languages.bugs.graph.variables import Variable, dropped, in_words
from jgibbs._languages.bugs.laws.multivariate import Dirichlet
from jgibbs._languages.bugs.limits import MOST_NODES
from jgibbs._languages.bugs.source import nearest
from jgibbs._languages.bugs.syntax import Name, Relation, names_in
from jgibbs.dist._random import as_key

_DEEPEST_WAIT = 12  # variables whose shapes each wait for the next one's


class Network:
    """In a data block, the stochastic relations are drawn, once and with a fixed key."""

    def __init__(
        self,
        relations: Sequence[Relation],
        declarations: Sequence[Name],
        data: Mapping[str, np.ndarray],
        other_names: Sequence[str] = (),
        is_data_block: bool = False,
    ) -> None:
        self._data, self._declared = data, {written.name: written for written in declarations}
        self._other_names = other_names
        self._is_data_block, self._keys = is_data_block, map(as_key, count())
        self.relations: dict[str, list[Relation]] = {}
        for relation in relations:
            self.relations.setdefault(relation.target.name, []).append(relation)
        self.variables: dict[str, Variable] = {}
        self._rows: dict[Relation, Rows] = {}
        self._waiting: list[str] = []  # for their shapes
        self._nodes = 0

        groups = in_order({name: self._needed_first(name) for name in self.relations})
        for group in groups:
            self._lay_out_and_fold([relation for name in group for relation in self.relations[name]])
        for statement in self._bound([x for x in relations if x.is_stochastic and law_of(x.value) is Dirichlet]):
            _mark_simplices(statement)
        self.statements = list(map(in_order_of_indices, self._bound(relations)))
        for statement in self.statements:
            self._require_definitions(statement)
        _require_no_cycle(Ancestry(self.statements))

    def _is_folded(self, relation: Relation) -> bool:
        return self._is_data_block or not relation.is_stochastic

    def _needed_first(self, name: str) -> set[str]:
        """The variables that its shape or its known values depend on."""
        found = {other.name for other in names_in(self._declared[name])} if name in self._declared else set()
        for relation in self.relations[name]:
            found |= relation.names_in(relation.layout)
            if self._is_folded(relation) or _takes_its_shape(relation):
                found |= relation.names_in(relation.right_side)
        return found

    def _lay_out_and_fold(self, relations: Sequence[Relation]) -> None:
        for relation in relations:
            self._claim(relation, self.variable(relation.target))
        statements = self._bound([relation for relation in relations if self._is_folded(relation)])
        for statement in (statement for statement in statements if not statement.law):
            statement.variable.is_discrete &= statement.operands[0].is_discrete
            statement.variable.may_be_infinite |= statement.operands[0].may_be_infinite
            statement.variable.may_be_zero |= statement.operands[0].may_be_zero
        for statement in (statement for statement in statements if statement.zeros is not None):
            _mark_simplices(statement)
        fold(statements, self._keys)

    def _bound(self, relations: Sequence[Relation]) -> list[Statement]:
        return [
            statement
            for relation in relations
            if self._rows_of(relation).size
            for statement in evenly(partial(statement_of, self, relation), self._rows_of(relation), relation)
        ]

    def _rows_of(self, relation: Relation) -> Rows:
        if relation not in self._rows:
            rows = Rows()
            for loop in relation.loops:
                rows = Binder(self, rows).within(loop) if rows.size else rows
            self._rows[relation] = rows
        return self._rows[relation]

    def _binders(self, relation: Relation) -> Iterator[Binder]:
        """For sets of rows, in each of which the left side has one shape or can be padded."""
        rows = self._rows_of(relation)

        def tried(rows: Rows) -> Binder:
            target_indices(bind := Binder(self, rows), relation.target)
            return bind

        return evenly(tried, rows, relation) if rows.size else iter(())

    def variable(self, written: Name) -> Variable:
        name = written.name
        if name in self._waiting or len(self._waiting) > _DEEPEST_WAIT:
            raise written.place.error(
                f"`{name}` depends on itself, or its size does. Give each step of a calculation a name or an index of "
                f"its own; or declare its size before the model, as in `var {name}[N];`."
            )
        if name not in self.variables:
            self._waiting.append(name)
            shape = self._shape(written)
            self._waiting.pop()
            self._nodes += math.prod(shape)
            if self._nodes > MOST_NODES:
                raise written.place.error(
                    f"`{name}` is {in_words(shape)}, and a model can have {MOST_NODES:,} nodes in all. Check its "
                    f"indices, and number groups from 1."
                )
            self.variables[name] = Variable(name, shape, self._data.get(name))
        return self.variables[name]

    def _shape(self, written: Name) -> Shape:
        name, declared = written.name, self._declared.get(written.name)
        if declared and (declared.indices or name not in self._data):
            return self._declared_shape(declared)
        if name in self._data:
            return self._data[name].shape
        if name not in self.relations:
            remedy = (
                nearest(name, {*self._data, *self.relations, *self._other_names})
                or " Add it to the data, or give it a relation."
            )
            raise written.place.error(f"`{name}` is neither in the data nor on the left of a relation.{remedy}")
        found = {relation: shape for relation in self.relations[name] if (shape := self._reach(relation)) is not None}
        if not found:
            return (0,) * len(self.relations[name][0].target.indices or [None])
        ndim = max(map(len, found.values()))
        for relation, shape in found.items():
            if len(shape) != ndim and (shape or ndim > 1):
                raise relation.target.place.error(f"`{name}` has {ndim} indices elsewhere, and {len(shape)} here.")
        shape = tuple(map(max, zip(*(shape or (1,) * ndim for shape in found.values()), strict=True)))
        if 0 in shape:
            raise next(iter(found)).target.place.error(
                f"Nothing gives the size of `{name}` along its empty index. Write a range there, such as 1:K."
            )
        return shape

    def _declared_shape(self, declared: Name) -> Shape:
        bind, shape = Binder(self, Rows()), []
        for index in declared.indices or ():
            size = index and bind.fixed(index, "A declared size")
            if not size or size.shape or not is_index(size.value, MOST_NODES):
                raise declared.place.error(
                    f"Each size of `{declared.name}` must be a whole number, 1 to {MOST_NODES:,}."
                )
            shape.append(int(size.value))
        if (data := self._data.get(declared.name)) is not None and dropped(data.shape) != dropped(tuple(shape)):
            raise declared.place.error(
                f"`{declared.name}` is declared as {in_words(tuple(shape))}, but in the data it is "
                f"{in_words(data.shape)}. Mend one of them."
            )
        return tuple(shape)

    def _reach(self, relation: Relation) -> Shape | None:
        """Its largest index along each axis, or 0 for an empty one. None if its loops are empty."""
        target, found = relation.target, []
        for bind in self._binders(relation):
            if target.indices is None:
                shapes = evenly(lambda rows: right_side(Binder(self, rows), relation)[2], bind.rows, relation)
                return dropped(next(shapes)) if _takes_its_shape(relation) else ()
            require_indices(target, indices := target_indices(bind, target), bind.rows)
            found.append([int(index.value.max()) if index else 0 for index in indices])
        return tuple(map(max, zip(*found, strict=True))) if found else None

    def _claim(self, relation: Relation, variable: Variable) -> None:
        target, rows = relation.target, self._rows_of(relation)
        if target.name in rows.counters:
            raise target.place.error(f"`{target.name}` is a loop's counter here, and cannot be defined. Rename one.")
        law = law_of(relation.value) if relation.is_stochastic else None
        if relation.is_stochastic:
            variable.may_be_zero |= not law or law.kind in ("discrete", "simplex")
            variable.is_discrete &= law.kind == "discrete" if law else relation.value.name == "dinterval"  # type: ignore[union-attr]
        tables = evenly(lambda rows: target_of(Binder(self, rows), target, variable.shape).table, rows, relation)
        positions = np.concatenate([np.zeros(0, int), *(table[table >= 0] for table in (tables if rows.size else ()))])
        counts = np.bincount(positions, minlength=variable.size)
        if (is_twice := counts + variable.has_relation > 1).any():
            label = variable.label(np.argmax(is_twice))
            if variable.has_relation[np.argmax(is_twice)]:
                raise target.place.error(
                    f"{label} is defined a second time here. To transform data and then model them, do the first in a "
                    f"`data {{ ... }}` block."
                )
            raise target.place.error(
                f"{label} is defined in several turns of a loop. Index it by every counter, or move it out of the loop."
            )
        if self._is_folded(relation) and (is_given := variable.is_data[positions]).any():
            raise target.place.error(
                f"{variable.label(positions[is_given][0])} is worked out here, and also has a value in the data. Leave "
                f"it out of the data, or make it NA there."
            )
        variable.has_relation[positions] = True
        if law and law.kind == "discrete":
            variable.values[positions] = snapped(variable.values[positions])

    def _require_definitions(self, statement: Statement) -> None:
        for read in statement.reads:
            variable = read.variable
            is_missing = ~(variable.is_data[read.table] | variable.has_relation[read.table])
            if not read.table.size:
                raise read.written.place.error(f"`{variable.name}` has no elements. Check its data, or its loops.")
            if is_missing.all() if read.are_candidates else is_missing.any():
                where, when = statement.rows.first(is_missing)
                label = variable.label(element(read.table, where))
                if variable.name in self._data and variable.name not in self.relations:
                    problem = "is NA in the data. Fill it in, drop that case, or give it a distribution"
                else:
                    problem = "has neither a value nor a relation. Check the bounds of the loops that define it"
                raise read.written.place.error(f"{label} is needed here{when}, but {problem}.")


def _require_no_cycle(ancestry: Ancestry) -> None:
    if cycle := ancestry.cycle(ancestry.towards_parents()):
        (statement, first), *others = cycle
        through = f", by way of {', '.join(label for _, label in others)}" if others else ""
        raise statement.error(
            f"{first} depends on itself{through}. A relation defines an element once and for all: give each step of a "
            f"calculation a name or an index of its own."
        )


def _takes_its_shape(relation: Relation) -> bool:
    """Whether its right side decides the shape of its variable."""
    law = law_of(relation.value) if relation.is_stochastic else None
    return relation.target.indices is None and (not law or law.ndim > 0)


def _mark_simplices(statement: Statement) -> None:
    variable, positions = statement.variable, statement.positions
    if variable.simplices is None:
        variable.simplices = np.full((variable.size, 2), -1)
    variable.simplices[positions, 0], variable.simplices[positions, 1] = positions[..., :1], positions.shape[-1]
    if positions.shape[-1] == 1:
        variable.learn(positions, np.ones(()))
    if statement.zeros is not None:
        if (is_wrong := abs(variable.values[statement.zeros]) > 0).any():
            label = variable.label(statement.zeros[is_wrong][0])
            raise statement.error(f"{label} has a weight of 0, and so must be 0. Mend the data, or the weights.")
        variable.learn(statement.zeros, np.zeros(()))
