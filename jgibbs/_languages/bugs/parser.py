"""From a model's text to its `syntax`."""

import re
from contextvars import ContextVar
from dataclasses import replace
from functools import cache
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedInput, v_args

from jgibbs._languages.bugs.limits import DEEPEST_LOOPS, LONGEST_MODEL, MOST_AXES, MOST_RELATIONS
from jgibbs._languages.bugs.source import BugsError, Place, Source, nearest
from jgibbs._languages.bugs.syntax import Call, Expression, Loop, Name, Number, Relation, Script, Truncation

_GRAMMAR = r"""
script: [declarations] ["data" block] "model" ";"? block ";"?
declarations: "var" variable ("," variable)* ";"?
block: "{" (statement | ";")* "}"
?statement: "for" "(" NAME "in" expression ")" block -> loop
    | variable _ARROW expression -> assignment
    | NAME "(" variable ")" _ARROW expression -> linked
    | variable "~" call [truncation] -> stochastic
truncation: LIMITS [expression] "," [expression] ")"

?expression: conjunction | conjunction (OR conjunction)+ -> chain
?conjunction: negation | negation (AND negation)+ -> chain
?negation: comparison | NOT negation -> prefix
?comparison: sum | sum COMPARISON sum -> chain
?sum: product | product ((PLUS | MINUS) product)+ -> terms
?product: special | special ((TIMES | OVER) special)+ -> chain
?special: range | range (SPECIAL range)+ -> chain
?range: signed | signed COLON signed -> chain
?signed: power | MINUS signed -> prefix | PLUS signed -> plain
?power: atom | atom POWER signed -> chain
?atom: NUMBER -> number | variable | call | "(" expression ")"
variable: NAME [indices]
indices: "[" [expression] ("," [expression])* "]"
call: NAME "(" (expression ("," expression)*)? ")"

NAME: /[A-Za-z][A-Za-z0-9._]*/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?/
LIMITS.2: /[TIC]\s*\(/
_ARROW: /<-|=(?!=)/
COMPARISON: /<=|>=|==|!=|<(?!-)|>/
SPECIAL: /%[^%\s]*%/
POWER.2: "^" | "**"
OR: "||"
AND: "&&"
NOT: "!"
PLUS: "+"
MINUS: "-"
TIMES: "*"
OVER: /\/(?!\*)/
COLON: ":"
%ignore /\s+/
%ignore /#[^\n]*/
%ignore /\/\*(.|\n)*?\*\//
"""
_INVERSES = {"log": "exp", "logit": "ilogit", "probit": "phi", "cloglog": "icloglog"}
_ASSOCIATIVE = ("*", "&&", "||")
_SOURCE = ContextVar[Source]("source")
# What the text at a fault may begin with, and what to do then.
_HABITS = {
    r"(else\b|if\s*\()": "BUGS has no `if`. Use ifelse(test, yes, no), or loop over the rows that it holds for.",
    r"(list\s*\(|[Dd]ata\b|[Ii]nits?\b)": "Put data and initial values in files of their own, and a data block first.",
    r"[&|]": "Write && for and, and || for or.",
    r"/\*": "Close this comment with */.",
    r"['\"]": "A model holds no text in quotes. Code labels as numbers from 1.",
    r"<-": "To compare with a negative number, write a space: x < -1. Otherwise, look for a missing `)` before this.",
}


def parse(source: Source) -> Script:
    if len(source.text) > LONGEST_MODEL:
        raise ValueError(f"{source.name} is longer than a model's {LONGEST_MODEL:,} characters. Use loops, and data.")
    token = _SOURCE.set(source)
    try:
        return _parser().parse(source.text)  # type: ignore[return-value]
    except UnexpectedInput as fault:
        raise _explained(source, fault) from None
    finally:
        _SOURCE.reset(token)


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, start="script", parser="lalr", transformer=_Builder())


def _explained(source: Source, fault: Any) -> BugsError:
    token, expected = getattr(fault, "token", None), getattr(fault, "expected", None) or fault.allowed
    is_end = token is not None and token.type == "$END"
    place = Place(source, len(source.text.rstrip()) if is_end else fault.pos_in_stream)
    if not re.search(r"^[^#\n]*\bmodel\b", source.text, re.MULTILINE):
        return place.error("A model is written as `model { ... }`, after any `var` and `data` blocks.")
    if is_end:
        return place.error("The model ends too soon. Close each `{`, `(` and `[`.")
    shown = token or source.text[place.offset]
    line = source.text[source.text.rfind("\n", 0, place.offset) + 1 : place.offset]
    rest = "if (" if re.search(r"\bif\s*\(", line) else source.text[place.offset : place.offset + 20]
    habits = (remedy for start, remedy in _HABITS.items() if re.match(start, rest))
    return place.error(f"{str(shown)!r:.40} cannot stand here. {next(habits, None) or _wanted(expected)}")


def _wanted(expected: set[str]) -> str:
    if "NUMBER" in expected:
        return "A number, a name or a bracket must come next."
    if "TILDE" in expected or "_ARROW" in expected:
        return "A relation is `name ~ distribution(...)` or `name <- expression`."
    return "Look for a missing bracket, comma or operator before it, or a bracket too many."


def _at(token: Token) -> Place:
    return Place(_SOURCE.get(), token.start_pos or 0)


@v_args(inline=True)
class _Builder(Transformer[Token, Any]):
    def script(self, declared: tuple[Name, ...] | None, data: list[Relation] | None, model: list[Relation]) -> Script:
        return Script(declared or (), tuple(data or ()), tuple(model))

    def declarations(self, *variables: Name) -> tuple[Name, ...]:
        return variables

    def block(self, *statements: list[Relation]) -> list[Relation]:
        relations = [relation for statement in statements for relation in statement]
        if len(relations) > MOST_RELATIONS:
            raise relations[MOST_RELATIONS].target.place.error(
                f"A model can have {MOST_RELATIONS:,} relations. Put those that are alike in a loop."
            )
        return relations

    def loop(self, counter: Token, over: Expression, relations: list[Relation]) -> list[Relation]:
        if any(len(relation.loops) == DEEPEST_LOOPS for relation in relations):
            raise _at(counter).error(f"Loops can be nested {DEEPEST_LOOPS} deep. Loop over the rows of a long table.")
        loop = Loop(str(counter), over)
        return [replace(relation, loops=(loop, *relation.loops)) for relation in relations]

    def assignment(self, target: Name, value: Expression) -> list[Relation]:
        return [Relation(target, value, False)]

    def linked(self, link: Token, target: Name, value: Expression) -> list[Relation]:
        if link not in _INVERSES:
            raise _at(link).error(f"`{link}` is none of the links {', '.join(_INVERSES)}.{nearest(link, _INVERSES)}")
        return [Relation(target, Call(_at(link), _INVERSES[link], (value,)), False)]

    def stochastic(self, target: Name, distribution: Call, truncation: Truncation | None) -> list[Relation]:
        return [Relation(target, distribution, True, truncation)]

    def truncation(self, letter: Token, lower: "Expression | None", upper: "Expression | None") -> Truncation:
        return Truncation(_at(letter), letter[0], lower, upper)

    def chain(self, first: Expression, *rest: Any) -> Expression:
        """A run of one associative operator is one call, so that its length adds no depth."""
        operands = [first]
        for operator, operand, following in zip(rest[::2], rest[1::2], (*rest[2::2], None), strict=True):
            operands.append(operand)
            if operator != following or operator not in _ASSOCIATIVE:
                operands = [Call(_at(operator), "^" if operator == "**" else str(operator), tuple(operands))]
        return operands[0]

    def terms(self, first: Expression, *rest: Any) -> Call:
        signed = [x if sign == "+" else self.prefix(sign, x) for sign, x in zip(rest[::2], rest[1::2], strict=True)]
        return Call(_at(rest[0]), "+", (first, *signed))

    def prefix(self, operator: Token, operand: Expression) -> Call:
        return Call(_at(operator), str(operator), (operand,))

    def plain(self, _: Token, operand: Expression) -> Expression:
        return operand

    def number(self, token: Token) -> Number:
        return Number(_at(token), float(token))

    def variable(self, name: Token, indices: tuple["Expression | None", ...] | None) -> Name:
        if len(indices or ()) > MOST_AXES:
            raise _at(name).error(f"An array can have {MOST_AXES} indices. Use a long table with fewer.")
        return Name(_at(name), str(name), indices)

    def indices(self, *indices: "Expression | None") -> tuple["Expression | None", ...]:
        return indices

    def call(self, name: Token, *arguments: Expression) -> Call:
        return Call(_at(name), str(name), arguments)
