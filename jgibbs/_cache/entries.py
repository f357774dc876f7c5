"""The results of tracing, kept in files. One that is damaged, or is another's, counts as missing."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from jgibbs._cache import plain
from jgibbs._cache.folder import folder_for_traces, note_growth
from jgibbs._cache.identity import Unidentified, is_as_imported, name_of

Value = TypeVar("Value")


class Entry:
    """Its file starts with a hash of its name and content."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @classmethod
    def of(cls, *subject: Any) -> "Entry | None":
        """None if the cache is off, or the subject has no name."""
        if folder := folder_for_traces():
            with suppress(Unidentified, OSError, RecursionError):
                return cls(folder / f"trace-{name_of(*subject)}-cache")
        return None

    def _seal(self, content: bytes) -> bytes:
        return hashlib.sha256(self._path.name.encode() + content).digest()

    def read(self) -> bytes | None:
        with suppress(OSError):
            found = self._path.read_bytes()
            if found[:32] == self._seal(found[32:]) and is_as_imported():
                return found[32:]
        return None

    def write(self, content: bytes) -> None:
        with suppress(OSError):
            if not is_as_imported():
                return
            note_growth()
            # Its ending has it trimmed like any other, if this process is killed before it is whole.
            handle, draft = tempfile.mkstemp("-cache", dir=self._path.parent)
            with open(handle, "wb") as file:
                file.write(self._seal(content) + content)
            os.replace(draft, self._path)


def remembered(function: Callable[..., Value], *arguments: Any, kinds: plain.Kinds = ()) -> Value:
    """`function(*arguments)`, for a pure function whose result is plain data, or named tuples of these `kinds`."""
    entry = Entry.of(function, arguments)
    if entry and (content := entry.read()):
        return plain.loaded(content, kinds)
    result = function(*arguments)
    if entry:
        entry.write(plain.dumped(result, kinds))
    return result
