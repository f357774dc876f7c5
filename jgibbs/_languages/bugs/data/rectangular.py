"""WinBUGS's tables: a header such as `x[] y[,1] y[,2]`, a line of numbers for each row, and `END`."""

import math
import re
from typing import Any

import numpy as np

from jgibbs._languages.bugs.data.r_text import number_in
from jgibbs._languages.bugs.limits import MOST_AXES, MOST_NODES
from jgibbs._languages.bugs.source import Place, Source

_COLUMN = re.compile(r"\s*([A-Za-z][\w.]*)\s*\[\s*((?:,\s*0*[1-9][0-9]{0,8}\s*)*)\]")
_WORD = re.compile(r"\S+")
_END = re.compile(r"\bEND\b|\Z")


def _without_comments(source: Source) -> str:
    """Of the same length, so that offsets hold."""
    return re.sub("#.*", lambda comment: " " * len(comment[0]), source.text)


def is_table(source: Source) -> bool:
    return bool(re.match(r"\s*[A-Za-z][\w.]*\s*\[", _without_comments(source)))


def read(source: Source) -> list[dict[str, Any]]:
    text, offset, found = _without_comments(source), 0, []
    while text[offset:].strip():
        columns = []
        while column := _COLUMN.match(text, offset):
            columns.append((column[1], tuple(int(i) - 1 for i in column[2].split(",")[1:]), column.start(1)))
            offset = column.end()
        if not columns:
            place = Place(source, len(text) - len(text[offset:].lstrip()))
            raise place.error("A table begins with its columns' names, such as `x[] y[,1] y[,2]`.")
        end = next(_END.finditer(text, offset))
        found.append(_arrays(source, columns, _cells(source, text[: end.start()], offset, len(columns))))
        offset = end.end()
    return found


def _cells(source: Source, text: str, offset: int, width: int) -> np.ndarray:
    """A row may go on over several lines, but must end with one."""
    words, first, row_start = list[str](), offset, offset
    for line in text[offset:].split("\n"):
        own = line.split()
        row_start = row_start if len(words) % width else offset + len(line) - len(line.lstrip())
        if len(words) % width + len(own) > width:
            break
        words += own
        offset += len(line) + 1
    distinct = {word: number_in(word) for word in {*words, *own}}
    if wrong := next((word for word in (*words, *own) if distinct[word] is None), None):
        where = next(match.start() for match in _WORD.finditer(text, first) if match[0] == wrong)
        raise Place(source, where).error(f"{wrong!r:.40} is no number. Write NA for a missing one.")
    if offset <= len(text) or len(words) % width:
        raise Place(source, row_start).error(f"This row does not have the header's {width} numbers. Write NA in gaps.")
    return np.array([distinct[word] for word in words], float).reshape(-1, width)


def _arrays(source: Source, columns: list[tuple[str, tuple[int, ...], int]], cells: np.ndarray) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in dict.fromkeys(column[0] for column in columns):
        own = [(index, offset, place) for place, (other, index, offset) in enumerate(columns) if other == name]
        indices, place = [index for index, _, _ in own], Place(source, own[-1][1])
        if len(set(indices)) < len(indices) or len(set(map(len, indices))) > 1:
            raise place.error(f"The columns of `{name}` must differ in their indices, and each have as many.")
        shape = len(cells), *(max(along) + 1 for along in zip(*indices, strict=True))
        if math.prod(filter(None, shape)) > MOST_NODES or len(shape) > MOST_AXES:
            raise place.error(f"`{name}` would have more than {MOST_NODES:,} elements. Number its columns from 1.")
        found[name] = np.full(shape, np.nan)
        for index, _, column in own:
            found[name][(slice(None), *index)] = cells[:, column]
    return found
