"""The text of a model or of data, and errors that point into it."""

import difflib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from jgibbs._tables.text import as_utf8

_MOST_SHOWN = 100  # characters of a line
_LINE_ENDS = re.compile("\r+\n|[\r\x85\u2028\u2029]")
_LOOKALIKES = str.maketrans("\u00a0\u202f\u200b\ufeff\x1a\u2212\u201c\u201d\u2018\u2019", "     -\"\"''")


class BugsError(ValueError):
    """Its message has lines of its own, which are safe to print."""


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    text: str

    @classmethod
    def of_text(cls, name: str, text: str) -> "Source":
        return cls(name, _LINE_ENDS.sub("\n", text).translate(_LOOKALIKES))

    @classmethod
    def of_bytes(cls, name: str, raw: bytes) -> "Source":
        """Only comments hold other letters than ASCII's, so a wrong guess at a code page does no harm."""
        try:
            text = as_utf8(raw, None, (), lambda _: None).decode()
        except ValueError:
            if b"\0" in raw:
                raise ValueError(f"{name} is not text. Save it as plain text, and not as a document.") from None
            text = raw.decode(errors="replace")
        return cls.of_text(name, text)


def bytes_of(path: str | os.PathLike[str], most: int) -> bytes:
    with open(os.path.expanduser(path), "rb") as file:
        raw = b"" if (is_large := os.fstat(file.fileno()).st_size > most) else file.read(most + 1)
    if is_large or len(raw) > most:
        raise ValueError(f"{path} holds more than the {most / 1e6:g} MB that can be read. Is it the right file?")
    return raw


class Place(NamedTuple):
    source: Source
    offset: int

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.offset) + 1

    def error(self, problem: str) -> BugsError:
        text = self.source.text
        start, end = text.rfind("\n", 0, self.offset) + 1, text.find("\n", self.offset)
        if self.offset - start >= _MOST_SHOWN:
            start = self.offset - _MOST_SHOWN // 2
        line = text[start : len(text) if end < 0 else end][:_MOST_SHOWN]
        shown = "".join(character if character.isprintable() else " " for character in line)
        indent = min(len(shown) - len(shown.lstrip()), self.offset - start)
        caret = " " * (self.offset - start - indent) + "^"
        return BugsError(f"{self.source.name}, line {self.line}: {problem}\n    {shown[indent:].rstrip()}\n    {caret}")


def nearest(name: str, names: Iterable[str]) -> str:
    """A sentence that offers the names most like this one, or nothing."""
    names = sorted(names)
    found = [other for other in names if other.lower() == name.lower()] or difflib.get_close_matches(name, names)
    return f" Did you mean {' or '.join(f'`{other}`' for other in found)}?" if found else ""
