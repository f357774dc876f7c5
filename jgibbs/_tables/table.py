"""Columns of numbers and of labels, by name."""

import difflib
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jgibbs._tables.numbers import MARKS, readings
from jgibbs._tables.sources import Options, cell_text, read_cells
from jgibbs._tables.text import name_key

_MISSING = [
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "null",
    "missing",
    ".",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
]
_MISSING_NUMBER = ["none", "nil", "nd", "n.d."]  # as labels these may well be meant
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_TOTAL = re.compile(r"(.* )?(sub-?)?totals?:?", re.IGNORECASE)
_FOOTER = re.compile(
    r"(grand |overall )?(total|sum|mean|average|median|sd|se|std?\.? ?dev\.?|variance|min|max|count)s?:?", re.IGNORECASE
)
_FOOTER_ROWS = 10


class Table:
    """`say` is told whatever was assumed. Columns are series, indexed by row number, without the empty rows."""

    def __init__(
        self, name: str, numeric: Sequence[str], labels: Sequence[str], options: Options, say: Callable[[str], None]
    ) -> None:
        self._cells, self._options, self._say = read_cells(name, numeric, labels, options, say), options, say
        self._missing = {"", *map(name_key, _MISSING if options.missing is None else options.missing)}
        self._missing_number = self._missing | set(_MISSING_NUMBER if options.missing is None else [])
        rows = self._cells.rows
        empty = rows
        for position in sorted(rows, key=lambda position: rows[position].dtype.kind != "f"):  # quickest first
            empty = empty[_is_blank(empty[position])]
        self._rows = rows.drop(empty.index) if len(empty) else rows
        if self._rows.empty:
            raise ValueError("The file has no rows below its header.")
        self._refuse_footer()

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def names(self) -> list[str]:
        return [name for name in self._cells.names if name]

    def _refuse_footer(self) -> None:
        for number, row in self._rows.tail(_FOOTER_ROWS).iterrows() if self._options.last_row is None else ():
            for position, cell in row.items():
                if _FOOTER.fullmatch(cell_text(cell)) and (self._rows[position] == cell).sum() == 1:
                    raise ValueError(
                        f"Row {number} says {cell_text(cell)!r}, and so may be no observation. Give --last-row "
                        f"{number - 1} to stop before it, or --last-row {self._rows.index[-1]} to use every row."
                    )

    def _positions(self, name: str) -> list[int]:
        names = self._cells.names
        exact = [i for i, own in enumerate(names) if own == name]
        return exact or [i for i, own in enumerate(names) if name_key(own) == name_key(name)]

    def __contains__(self, name: str) -> bool:
        return bool(self._positions(name))

    def _column(self, name: str) -> tuple[str, pd.Series]:
        positions, names = self._positions(name), {name_key(own): own for own in self._cells.names if own}
        if len(positions) > 1:
            raise ValueError(f"The columns {[i + 1 for i in positions]} are all called {name!r}. Rename all but one.")
        if not positions:
            nearest = [names[key] for key in difflib.get_close_matches(name_key(name), names, cutoff=0.5)]
            hint = f"The nearest names are {nearest}" if nearest else f"The columns are {[*names.values()]!s:.300}"
            raise ValueError(f"There is no column {name!r}. {hint}. If the header is another row, give --header-row.")
        return self._cells.names[positions[0]], self._rows[positions[0]]

    def labels(self, name: str) -> pd.Series:
        """Text, so that 01 and 1 stay apart. Labels that are all numbers are in numerical order."""
        _, column = self._column(name)
        codes, cells = _distinct(column)
        used = np.zeros(len(cells) + 1, bool)
        used[codes] = True
        texts = [cell_text(cell) if is_used else "" for cell, is_used in zip(cells, used, strict=False)]
        levels = sorted({text for text in texts if name_key(text) not in self._missing})
        values = {level: readings(level) for level in levels}
        if mark := next((mark for mark in ".," if all(mark in found for found in values.values())), None):
            levels.sort(key=lambda level: values[level][mark])
        if totals := [level for level in levels if _TOTAL.fullmatch(level)]:
            self._say(f"Warning: {totals!s:.100} in column {name!r} count as groups. Delete any rows of subtotals.")
        if len(set(map(name_key, levels))) < len(levels):
            self._say(f"In column {name!r}, labels that differ only in letter case or spacing count as different.")
        position = np.append(pd.Index(levels, object).get_indexer(texts), -1).astype(np.int32)
        return pd.Series(pd.Categorical.from_codes(position[codes], levels, validate=False), column.index, name=name)

    def numbers(self, name: str) -> pd.Series:
        title, column = self._column(name)
        parsed = column if column.dtype.kind == "f" else self._parse(title, column)
        codes = [value for cell in self._missing for value in readings(cell).values()]  # such as -999
        return (parsed.mask(parsed.isin(codes)) if codes else parsed).rename(name)

    def _parse(self, title: str, column: pd.Series) -> pd.Series:
        codes, cells = _distinct(column)
        values = np.array([*(cell if type(cell) in (int, float, bool) else np.nan for cell in cells), np.nan], float)
        texts = {i: cell_text(cell) for i, cell in enumerate(cells) if type(cell) not in (int, float, bool)}
        texts = {i: text for i, text in texts.items() if text.casefold() not in self._missing_number}

        def place(i: int) -> str:
            return f"Row {column.index[np.argmax(codes == i)]} of column {title!r} holds {texts[i]!r:.60}"

        if texts and all(text.casefold() in _TRUTH for text in texts.values()) and np.isnan(values).all():
            values[list(texts)] = [_TRUTH[text.casefold()] for text in texts.values()]
        elif texts:
            found = {i: readings(text) for i, text in texts.items()}
            mark = self._decimal_mark(found, texts, place)
            values[list(texts)] = [own[mark] for own in found.values()]
        return pd.Series(values[codes], column.index)

    def _decimal_mark(self, found: dict[int, dict[str, float]], texts: dict[int, str], place: Any) -> str:
        marks, proof = [MARKS[self._options.decimal]] if self._options.decimal else [".", ","], "--decimal"
        for i, own in found.items():
            if not own:
                raise ValueError(
                    f"{place(i)}, which is not a number. Mend it, name it with --missing if it means that, or stop "
                    f"before it with --last-row."
                )
            if not own.keys() & marks:
                raise ValueError(f"{place(i)}, whose decimal mark is at odds with {proof}. Write all numbers alike.")
            if len(own) < len(marks):
                marks, proof = list(own), f"that of {texts[i]!r}"
        doubt = next((i for i, own in found.items() if len(marks) > 1 and own["."] != own[","]), None)
        if doubt is None:
            return marks[0]
        # Every mark here stands before three digits. The rest of the file may show that it is a decimal mark.
        seen = {mark for mark in marks for text in texts.values() if mark in text}
        usual = self._cells.marks or {"," if self._cells.delimiter == ";" else "."}
        if len(seen) == 1 and seen == usual and seen != {self._cells.delimiter}:
            if seen == {","}:
                self._say(
                    f"{place(doubt)}, which is read as {found[doubt][',']}. If it is thousands, give --decimal point."
                )
            return seen.pop()
        raise ValueError(
            f"{place(doubt)}, which is {found[doubt]['.']:g} with --decimal point and {found[doubt][',']:g} with "
            f"--decimal comma. Give one of those."
        )


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's position among the distinct cells, or -1 if it is empty."""
    if column.dtype == "category":
        return column.cat.codes.to_numpy(), column.cat.categories.tolist()
    codes, cells = pd.factorize(column)
    return codes, cells.tolist()


def _is_blank(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "f":
        return column.isna().to_numpy()
    codes, cells = _distinct(column)
    return np.array([*(isinstance(cell, str) and not cell_text(cell) for cell in cells), True])[codes]
