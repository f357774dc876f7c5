"""A model as it is written. Operators are calls, and each relation knows the loops around it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

from jgibbs._languages.bugs.limits import DEEPEST_EXPRESSION
from jgibbs._languages.bugs.source import Place

Expression: TypeAlias = "Number | Name | Call"


@dataclass(frozen=True, eq=False)
class _Written:
    place: Place
    depth: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "depth", 1 + max((part.depth for part in self.parts), default=0))
        if self.depth > DEEPEST_EXPRESSION:
            raise self.place.error(
                f"This expression is nested more than {DEEPEST_EXPRESSION} deep. Give its parts names of their own."
            )

    @property
    def parts(self) -> tuple[Expression, ...]:
        return ()


@dataclass(frozen=True, eq=False)
class Number(_Written):
    value: float


@dataclass(frozen=True, eq=False)
class Name(_Written):
    name: str
    indices: tuple["Expression | None", ...] | None  # None for no brackets, and within them for an empty index

    @property
    def parts(self) -> tuple[Expression, ...]:
        return tuple(index for index in self.indices or () if index)


@dataclass(frozen=True, eq=False)
class Call(_Written):
    name: str
    arguments: tuple[Expression, ...]

    @property
    def parts(self) -> tuple[Expression, ...]:
        return self.arguments


@dataclass(frozen=True, eq=False)
class Loop:
    counter: str
    over: Expression


@dataclass(frozen=True, eq=False)
class Truncation:
    place: Place
    letter: str
    lower: "Expression | None"
    upper: "Expression | None"


@dataclass(frozen=True, eq=False)
class Relation:
    """A link on the left has become its inverse on the right."""

    target: Name
    value: Expression  # a `Call` of the distribution, if it is stochastic
    is_stochastic: bool
    truncation: Truncation | None = None
    loops: tuple[Loop, ...] = ()

    @property
    def layout(self) -> list[Expression]:
        """What decides which elements it defines."""
        return [*(loop.over for loop in self.loops), *self.target.parts]

    @property
    def right_side(self) -> list[Expression]:
        ends = (self.truncation.lower, self.truncation.upper) if self.truncation else ()
        return [self.value, *(end for end in ends if end)]

    def names_in(self, expressions: list[Expression]) -> set[str]:
        """Of variables, less the counters that hide them."""
        found = {name.name for expression in expressions for name in names_in(expression)}
        outermost = {name.name for loop in self.loops[:1] for name in names_in(loop.over)}
        return found - ({loop.counter for loop in self.loops} - outermost)


@dataclass(frozen=True)
class Script:
    declarations: tuple[Name, ...]
    data: tuple[Relation, ...]
    model: tuple[Relation, ...]

    @cached_property
    def names(self) -> set[str]:
        """Of all the variables that it mentions."""
        relations = (*self.data, *self.model)
        used = (x.names_in([x.target, *x.layout, *x.right_side]) for x in relations)
        return {name.name for declared in self.declarations for name in names_in(declared)}.union(*used)


def names_in(expression: Expression) -> Iterator[Name]:
    if isinstance(expression, Name):
        yield expression
    for part in expression.parts:
        yield from names_in(part)
