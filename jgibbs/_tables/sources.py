"""Finding the header in a text file or a workbook, and reading the cells below it."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from jgibbs._tables.numbers import MARKS, marks_shown, readings
from jgibbs._tables.text import as_utf8, name_key, read_bytes, require_small, tidy

_DELIMITERS = "\t,;|"  # the first wins a tie, which leaves the commas in a single column open to question
_ROWS_SEARCHED = 200
# Beyond this many bytes pandas parses the numbers, which is quicker and may differ in the last binary digit.
LARGE = 2**20


@dataclass(frozen=True)
class Options:
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    last_row: int | None = None
    decimal: str | None = None
    missing: Sequence[str] | None = None


@dataclass(frozen=True)
class Cells:
    names: list[str]
    rows: pd.DataFrame  # columns by position; the index is the row's number as a spreadsheet shows it
    delimiter: str
    marks: set[str]  # the decimal marks that the first rows leave no doubt of


def read_cells(
    name: str, numeric: Sequence[str], labels: Sequence[str], options: Options, say: Callable[[str], None]
) -> Cells:
    raw, wanted = read_bytes(name), [*numeric, *labels]
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(raw, wanted, labels, options)
    if options.sheet:
        raise ValueError("--sheet is for workbooks, and this file is text.")
    return _from_text(as_utf8(raw, options.encoding, wanted, say), wanted, labels, options)


def _header(rows: Sequence[Sequence[str]], wanted: Sequence[str], options: Options) -> tuple[int, int]:
    """Its position, and how many of the names it has. Of rows with as many, the first to be as full as any wins."""
    keys, filled = set(map(name_key, wanted)), [[cell for cell in row if tidy(cell)] for row in rows]
    usual = sorted(len(row) for row in filled if row)
    if not usual or (options.header_row or 0) > len(rows):
        return 0, -1
    found = [len(keys.intersection(map(name_key, row))) for row in filled]
    best = max(range(len(rows)), key=lambda i: (found[i], min(len(filled[i]), usual[len(usual) // 2])))
    position = options.header_row - 1 if options.header_row else best
    return position, found[position]


def _top_rows(text: bytes, wanted: Sequence[str], options: Options) -> tuple[str, list[list[str]]]:
    """The delimiter, and the rows in which to look for the header."""
    searched = _ROWS_SEARCHED + (options.header_row or 0)
    lines = list(islice(io.TextIOWrapper(io.BytesIO(text), "utf-8", newline=""), 2 * searched))
    declared = lines and re.fullmatch(r'"?sep=([ -~\t])"?\s*', lines[0])  # Excel's own hint

    def split(delimiter: str) -> list[list[str]]:
        with suppress(csv.Error):
            return list(islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), searched))
        return []

    def merit(delimiter: str) -> tuple[int, bool, int]:
        position, found = _header(rows := split(delimiter), wanted, options)
        widths = [len(row) for row in rows[position:] if row] or [0]
        return found, 2 * widths.count(widths[0]) > len(widths), widths[0]

    delimiter = declared[1] if declared else max(_DELIMITERS, key=merit)
    return delimiter, split(delimiter)


def _from_text(text: bytes, wanted: Sequence[str], labels: Sequence[str], options: Options) -> Cells:
    delimiter, rows = _top_rows(text, wanted, options)
    position, found = _header(rows, wanted, options)
    if found < 0:
        raise ValueError("The file is empty, ends before --header-row, or has a quotation mark that is never closed.")
    marks = marks_shown(cell for row in rows[position + 1 :] for cell in row)
    names, width = list(map(tidy, rows[position])), max(map(len, rows[position:]))
    # A cell that does not suit this mark has the whole file read as text, and looked at closely.
    mark = "," if delimiter != "," and marks != {"."} and (delimiter == ";" or marks) else "."

    def read(**settings: Any) -> pd.DataFrame:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                return pd.read_csv(
                    io.BytesIO(text),
                    sep=delimiter,
                    header=None,
                    names=range(width),
                    skiprows=position,
                    nrows=options.last_row and max(options.last_row - position, 1),
                    keep_default_na=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    **settings,
                ).iloc[1:]
        except pd.errors.ParserError as error:
            fault = str(error).split(": ")[-1].strip()
            raise ValueError(f"The file has a stray delimiter or quotation mark: {fault}.") from None

    table = None
    if len(text) >= LARGE and width == len(names) and not any(map(readings, names)):
        with suppress(ValueError):
            table = _read_quickly(
                read, rows[position:], wanted, labels, MARKS.get(options.decimal or "", mark), options
            )
    table = read(dtype=object) if table is None else table
    table.index += position + 1
    if extra := [row for i in range(len(names), width) for row in table[i].index[table[i].fillna("").map(tidy) != ""]]:
        raise ValueError(
            f"Row {min(extra)} has more cells than the {len(names)} of the header in row {position + 1}. Put quotation "
            f"marks round any cell that holds {delimiter!r}, name every column, or give --header-row or --last-row."
        )
    cells = (cell for row in rows[position + 1 :] for cell in row)
    if swallowing := next((c for c in cells if "\n" in c and c.count(delimiter) >= max(len(names) - 1, 2)), None):
        raise ValueError(
            f"A quotation mark makes one cell of several rows: {swallowing!r:.80}. Remove any ditto marks."
        )
    return Cells(names, table.iloc[:, : len(names)], delimiter, marks)


def _read_quickly(
    read: Any, rows: list[list[str]], wanted: Sequence[str], labels: Sequence[str], mark: str, options: Options
) -> pd.DataFrame | None:
    """With pandas parsing the numbers, which raises unless all are plain. `rows` start with the header.

    That is read as a row too, which keeps pandas from taking the labels 01 and 1 for one number.
    """
    gaps, types = ["", *["NA"] * (not options.missing)], dict[int, Any]()
    for i, name in enumerate(map(name_key, rows[0])):
        is_numeric = all(mark in readings(cell) for row in rows[1:] for cell in row[i : i + 1] if cell not in gaps)
        is_label, is_wanted = name in map(name_key, labels), name in map(name_key, wanted)
        types[i] = "category" if is_label else float if is_wanted or is_numeric else object
    table = read(dtype=types, na_values={i: [rows[0][i], *gaps] for i in types if types[i] is float}, decimal=mark)
    are_text = (table[i].cat.categories.inferred_type == "string" for i in types if types[i] == "category")
    return table if all(are_text) else None


def cell_text(cell: Any) -> str:
    """A workbook holds the label 1 as the number 1.0."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else tidy(str(cell))


def _from_workbook(raw: bytes, wanted: Sequence[str], labels: Sequence[str], options: Options) -> Cells:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(b"PK"):
            require_small(
                "Unpacked, the workbook", sum(e.file_size for e in zipfile.ZipFile(io.BytesIO(raw)).infolist())
            )
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        titles = [
            title for title in book.sheet_names if not options.sheet or name_key(title) == name_key(options.sheet)
        ]
        sheets = {title: book.get_sheet_by_name(title) for title in titles}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"The workbook is damaged or has a password ({error}). Save it again as xlsx or CSV."
        ) from None
    if not sheets:
        raise ValueError(f"--sheet must be one of {book.sheet_names}; got {options.sheet!r}.")

    def top(title: str) -> list[list[str]]:
        rows = sheets[title].to_python(skip_empty_area=False, nrows=_ROWS_SEARCHED + (options.header_row or 0))
        return [list(map(cell_text, row)) for row in rows]

    headers = {title: _header(top(title), wanted, options) for title in titles}
    best, *as_good = (title for title in titles if headers[title][1] == max(found for _, found in headers.values()))
    position, found = headers[best]
    if found < 0:
        raise ValueError("The workbook is empty, or ends before --header-row.")
    if as_good and found:
        raise ValueError(f"The sheets {[best, *as_good]} all have these columns. Choose one with --sheet.")
    rows = sheets[best].to_python(skip_empty_area=False)
    names = list(map(cell_text, rows[position]))
    labelled = {i for i, name in enumerate(names) if name_key(name) in map(name_key, labels)}
    for (first, column), (last, _) in sheets[best].merged_cell_ranges or []:
        for row in rows[first + 1 : last + 1] if first > position and column in labelled else []:
            row[column] = rows[first][column]  # a label that is merged down its rows belongs to each
    below = rows[position + 1 : options.last_row]
    table = pd.DataFrame(below, range(position + 2, position + 2 + len(below)), range(len(names)), object)
    marks = marks_shown(cell for row in below[:_ROWS_SEARCHED] for cell in row if isinstance(cell, str))
    return Cells(names, table, "", marks)
