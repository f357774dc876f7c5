"""Telling what kind of file holds the data, and reading the kinds that a library can."""

import json
import os
import re
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jgibbs._languages.bugs.data import r_text, rectangular
from jgibbs._languages.bugs.limits import LARGEST_DATA_FILE
from jgibbs._languages.bugs.source import Place, Source, bytes_of
from jgibbs._problems import warn

_SPREADSHEETS = (".csv", ".tsv", ".xlsx", ".xls", ".ods")
_R_FILES = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"RDX", b"RDA", b"X\n\0")  # how they begin


def read(path: str | os.PathLike[str], wanted: Collection[str]) -> list[dict[str, Any]]:
    """`wanted` are the model's names."""
    name, suffix = os.fspath(path), Path(path).suffix.lower()
    raw = bytes_of(path, LARGEST_DATA_FILE)
    if suffix in (".rds", ".rda", ".rdata") or raw.startswith(_R_FILES):
        found = _from_r(name, raw)
    elif suffix in _SPREADSHEETS:
        found = [_from_spreadsheet(name, wanted)]
    else:
        found = from_text(Source.of_bytes(name, raw))
    if not any(found):
        raise ValueError(f"{name} holds no values. Write it again, or leave it out.")
    return found


def from_text(source: Source) -> list[dict[str, Any]]:
    if source.text.lstrip().startswith(("{", "[")):
        return _from_json(source)
    with np.errstate(all="ignore"):
        return rectangular.read(source) if rectangular.is_table(source) else r_text.read(source)


def _from_json(source: Source) -> list[dict[str, Any]]:
    try:
        found = json.loads(source.text)
    except json.JSONDecodeError as error:
        raise Place(source, error.pos).error(f"{error.msg}. The file must be valid JSON, with null for NA.") from None
    except (RecursionError, ValueError):
        raise ValueError(f"{source.name} is nested too deeply, or has a number that is too long.") from None
    return mappings_in(found, source.name)


def mappings_in(found: Any, name: str) -> list[dict[str, Any]]:
    parts: list[Any] = found if isinstance(found, list) else [found]
    if not all(isinstance(part, Mapping) or hasattr(part, "columns") for part in parts):
        raise ValueError(f"{name} must hold named values, as in list(N = 3, y = c(1, 5, 2)).")
    return [{str(key): part[key] for key in getattr(part, "columns", part)} for part in parts]


def _from_r(name: str, raw: bytes) -> list[dict[str, Any]]:
    import rdata

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes and encodings that numbers do not need
            found = rdata.conversion.convert(rdata.parser.parse_data(raw))
    except Exception as error:  # the library has no type of its own for a damaged file
        raise ValueError(f"{name} cannot be read as R's data ({error!r:.100}). Write it again with dump().") from None
    mappings = mappings_in(found, name)
    # A workspace may hold a list of the data, or a data frame.
    nested = [x for own in mappings for x in own.values() if isinstance(x, Mapping) or hasattr(x, "columns")]
    plain = [{key: x for key, x in own.items() if not any(x is other for other in nested)} for own in mappings]
    return [own for own in plain if own] + mappings_in(nested, name)


def _from_spreadsheet(name: str, wanted: Collection[str]) -> dict[str, Any]:
    from jgibbs._tables.sources import Options
    from jgibbs._tables.table import Table

    def in_our_words(message: object) -> str:
        """The flags that `jgibbs fit` offers are not to be had here."""
        sentences = re.split(r"(?<=\.) (?=[A-Z])", str(message))
        kept = sentences[:1] + [sentence for sentence in sentences[1:] if "--" not in sentence]
        return f"{name}: {' '.join(kept)}"

    try:
        table = Table(os.path.expanduser(name), list(wanted), [], Options(), lambda note: warn(in_our_words(note)))
        return {column: table.numbers(column).to_numpy() if column in wanted else "" for column in table.names}
    except ValueError as error:
        raise ValueError(f"{in_our_words(error)} Mend the file, or read it with pandas and pass the frame.") from None
