"""R's dumps, which fill arrays by column, and WinBUGS's lists, which fill them by row. Nothing is evaluated."""

import math
import re
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from lark import Lark, Token, Transformer, UnexpectedInput, v_args

from jgibbs._languages.bugs.limits import DEEPEST_EXPRESSION, MOST_AXES, MOST_NODES
from jgibbs._languages.bugs.source import Place, Source
from jgibbs._problems import warn

# A plain vector is one token, so that NumPy reads its numbers and the parser does not.
_GRAMMAR = r"""
start: (assignment | call | ";")*
assignment: name ("<-" | "=") value
?name: WORD | STRING
?value: number | number ":" number -> sequence | VECTOR -> vector | STRING -> text | call
number: NUMBER | WORD
call: WORD "(" (argument ("," argument)* ","?)? ")"
argument: [name "="] value

VECTOR.3: /c\s*\([-+\w.,\s]*\)/
NUMBER.2: /[-+]?\s*((\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?L?|Inf\b)/
WORD: /[^\W\d][\w.]*|\.[\w.]*/
STRING: /"([^"\\]|\\.)*"|'[^']*'|`[^`]*`/
%ignore /\s+/
%ignore /#[^\n]*/
"""
_WORDS = {"TRUE": 1.0, "T": 1.0, "FALSE": 0.0, "F": 0.0} | dict.fromkeys(["NA", "NA_real_", "NA_integer_"], math.nan)
_AS_THEY_ARE = ("as.integer", "as.numeric", "as.double", "as.logical", "as.vector")
_PARAMETERS = {"matrix": ("data", "nrow", "ncol", "byrow"), "array": ("data", "dim"), "rep": ("x", "times")}
_SOURCE = ContextVar[Source]("source")


class _List(NamedTuple):
    items: list[tuple[str | None, Any]]
    depth: int


class _Shaped(NamedTuple):
    """An array whose order is still open, because it is spelt as WinBUGS spells it."""

    flat: np.ndarray
    shape: tuple[int, ...]


def read(source: Source) -> list[dict[str, Any]]:
    token = _SOURCE.set(source)
    try:
        statements: Any = _parser().parse(source.text)
    except UnexpectedInput as fault:
        is_end = getattr(fault, "token", None) is not None and fault.token.type == "$END"  # type: ignore[attr-defined]
        place = Place(source, len(source.text.rstrip()) if is_end else fault.pos_in_stream or 0)
        raise place.error(
            f"{'The file ends too soon' if is_end else 'This cannot stand here'}. Data are `name <- value` as R's "
            f"dump() writes them, `list(name = value, ...)`, a WinBUGS table, or JSON. Check the brackets and commas."
        ) from None
    finally:
        _SOURCE.reset(token)
    assigned = [(name, value) for name, value in statements if name]
    if any(isinstance(value, _List) and _has_open_order(value) for _, value in assigned):
        warn(
            f"{source.name} assigns a list with `.Data =`, so its arrays are filled by column, as R would. If they "
            f"were written for WinBUGS, which fills by row, delete the `name <-` before `list(`."
        )
    found = [own for name, value in statements if not name for own in _mappings(value, "C", source)]
    return found + _mappings(_List(assigned, 0), "F", source)


def _has_open_order(value: Any) -> bool:
    return isinstance(value, _Shaped) or (isinstance(value, _List) and any(_has_open_order(x) for _, x in value.items))


def _mappings(whole: Any, order: Any, source: Source) -> list[dict[str, Any]]:
    """A list within a list, such as a data frame or one chain's initial values, is a mapping of its own."""
    own, inner = {}, []
    for name, value in whole.items if isinstance(whole, _List) else [(None, whole)]:
        if isinstance(value, _List):
            inner += _mappings(value, order, source)
        elif name is None or name in own:
            problem = "a value with no name" if name is None else f"two values for `{name}`"
            raise ValueError(f"{source.name} has {problem}. Give each variable one name, and one value.")
        else:
            own[name] = value.flat.reshape(value.shape, order=order) if isinstance(value, _Shaped) else value
    return [own] * bool(own) + inner


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", transformer=_Builder())


def _at(token: Token, offset: int = 0) -> Place:
    return Place(_SOURCE.get(), (token.start_pos or 0) + offset)


def number_in(word: str) -> float | None:
    if word in _WORDS:
        return _WORDS[word]
    try:
        return None if "_" in word else float(re.sub("[dD]", "e", word.replace(" ", "").removesuffix("L")))
    except ValueError:
        return None


def _not_a_number(word: str, place: Place) -> ValueError:
    shown = f"{word!r:.40} is no number" if word else "A number is missing"
    return place.error(f"{shown}. Put a comma between numbers, and write NA for a missing one.")


def _room_for(count: float, token: Token) -> int:
    if not (0 <= count <= MOST_NODES and count % 1 == 0):
        raise _at(token).error(f"This would be {count:,} numbers. It must be a whole number, at most {MOST_NODES:,}.")
    return int(count)


def _numbers(value: Any, token: Token) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise _at(token).error(f"`{token}` needs numbers here. Write the file again with R's dump().")
    return value.ravel("F")


def _shaped(values: Any, sizes: Any, token: Token) -> _Shaped:
    flat, shape = _numbers(values, token), tuple(_room_for(size, token) for size in _numbers(sizes, token))
    if math.prod(shape) != len(flat) or len(shape) > MOST_AXES or _room_for(math.prod(filter(None, shape)), token) < 0:
        raise _at(token).error(
            f"There are {len(flat):,} numbers here, but the sizes {shape!s:.80} call for {math.prod(shape):,}."
        )
    return _Shaped(flat, shape)


def _structure(token: Token, arguments: list[tuple[str | None, Any]]) -> Any:
    named = {name: value for name, value in arguments if name}
    values = named.get(".Data", next((value for name, value in arguments if not name), None))
    if (sizes := named.get(".Dim", named.get("dim"))) is None or isinstance(values, str | _List):
        return values
    found = _shaped(values, sizes, token)
    return found if ".Data" in named else found.flat.reshape(found.shape, order="F")


def _constructed(token: Token, arguments: list[tuple[str | None, Any]]) -> np.ndarray:
    """By `matrix`, `array` or `rep`, as people type them."""
    named = {name: value for name, value in arguments if name and name != "dimnames"}
    unnamed, free = [x for name, x in arguments if not name], [name for name in _PARAMETERS[token] if name not in named]
    given = {name: _numbers(value, token) for name, value in (named | dict(zip(free, unnamed, strict=False))).items()}
    first, *settings = _PARAMETERS[token]
    are_single = all(len(given[name]) == 1 for name in settings if name in given and name != "dim")
    if (
        len(unnamed) > len(free)
        or set(given) - {first, *settings}
        or first not in given
        or not are_single
        or len(given) < 2
    ):
        raise _at(token).error(f"`{token}` is read only with {', '.join(_PARAMETERS[token])}. Use R's dump().")
    flat = given[first]
    if token == "rep":
        return np.tile(
            flat, _room_for(given["times"][0], token) * (_room_for(len(flat) * given["times"][0], token) > 0)
        )
    rows, columns = (given.get(name, [math.nan])[0] for name in ("nrow", "ncol"))
    sizes = given.get(
        "dim", np.where(np.isnan([rows, columns]), len(flat) / np.array([columns, rows]), [rows, columns])
    )
    flat = np.full(_room_for(sizes.prod(), token), flat[0]) if len(flat) == 1 else flat
    return flat.reshape(_shaped(flat, sizes, token).shape, order="C" if given.get("byrow", [0])[0] else "F")


@v_args(inline=True)
class _Builder(Transformer[Token, Any]):
    """Text is kept only as a string, so that it can be told from numbers."""

    def start(self, *statements: Any) -> list[tuple[str | None, Any]]:
        return [x if type(x) is tuple else (None, x) for x in statements]

    def argument(self, name: Token | None, value: Any) -> tuple[str | None, Any]:
        return name and name.strip("\"'`"), value

    assignment = argument

    def number(self, token: Token) -> Any:
        if token in ("NULL", "NA_character_"):
            return str(token)
        if (value := number_in(token)) is None:
            raise _not_a_number(str(token), _at(token))
        return np.array(value)

    def sequence(self, first: Any, last: Any) -> Any:
        if isinstance(first, str) or isinstance(last, str) or not abs(last - first) < MOST_NODES:
            raise ValueError(f"{_SOURCE.get().name} has the range {first}:{last}, which is no range or is too long.")
        return first + np.sign(last - first) * np.arange(abs(last - first) // 1 + 1)

    def vector(self, token: Token) -> np.ndarray:
        start = token.index("(") + 1
        words = token[start:-1].split(",") if token[start:-1].strip() else []
        _room_for(len(words), token)
        distinct = {word: number_in(word.strip() if len(word.split()) == 1 else "") for word in set(words)}
        if None in distinct.values():
            place = next(place for place, word in enumerate(words) if distinct[word] is None)
            offset = start + sum(map(len, words[: place + 1])) + place - len(words[place].lstrip())
            raise _not_a_number(words[place].strip(), _at(token, offset))
        return np.array([distinct[word] for word in words], float)

    def text(self, token: Token) -> str:
        return str(token)

    def call(self, token: Token, *given: tuple[str | None, Any]) -> Any:
        arguments, values = list(given), [value for _, value in given]
        if token in ("list", "data.frame"):
            depth = 1 + max((value.depth for value in values if isinstance(value, _List)), default=0)
            if depth > DEEPEST_EXPRESSION:
                raise _at(token).error(
                    f"Lists are nested more than {DEEPEST_EXPRESSION} deep. Write them side by side."
                )
            return _List(arguments, depth)
        if token == "structure":
            return _structure(token, arguments)
        if token in _PARAMETERS:
            return _constructed(token, arguments)
        if token in ("numeric", "integer", "logical", "character"):
            return np.zeros(_room_for(sum(_numbers(value, token).sum() for value in values), token))
        if token != "c" and token not in _AS_THEY_ARE:
            raise _at(token).error(f"A data file is not run, so `{token}` cannot be used. Run it in R, and dump() it.")
        if text := [value for value in values if isinstance(value, str)]:
            return text[0]
        _room_for(sum(_numbers(value, token).size for value in values), token)
        flat = np.concatenate([np.zeros(0), *(_numbers(value, token) for value in values)])
        return np.trunc(flat) if token == "as.integer" else flat
