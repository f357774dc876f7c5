"""Numbers as they are written: with a decimal point or comma, and perhaps with their thousands marked."""

import math
import re
from collections.abc import Iterable

MARKS = {"point": ".", "comma": ","}
_SIGNS = str.maketrans({"\u2212": "-", "\u2019": "'", "\u221e": "inf"})
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    cell = cell if cell.isascii() else cell.translate(_SIGNS)
    if _INFINITY.fullmatch(cell):
        return dict.fromkeys(_PATTERNS, -math.inf if cell[0] == "-" else math.inf)
    return {
        mark: float((cell.replace(match["gap"], "") if match["gap"] else cell).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if (match := pattern.fullmatch(cell))
    }


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The marks of those cells that can be read in only one way."""
    return {mark for found in map(readings, map(str.strip, cells)) if len(found) == 1 for mark in found}
