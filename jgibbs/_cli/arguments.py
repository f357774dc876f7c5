"""From options and a file to a model's arguments."""

import csv
import dataclasses
import math
import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from jgibbs._cli.options import flag
from jgibbs._cli.terminal import escaped, say
from jgibbs._tables.numbers import readings
from jgibbs._tables.sources import Options
from jgibbs._tables.table import Table
from jgibbs._tables.text import name_key, tidy

_LABELS = ("labels", "factors")
_NO_COLUMNS = ("order", "edges")


def _typed_in(text: str) -> list[str]:
    return [tidy(cell) for cell in next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])]


def _typed_numbers(text: str) -> np.ndarray | None:
    cells = _typed_in(text)
    values = [math.nan if name_key(cell) in ("na", "nan") else readings(cell).get(".") for cell in cells]
    return None if None in values or not values else np.array(values)


def _some_rows(rows: Any) -> str:
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:8]))}{', ...' * (len(rows) > 8)}"


class Arguments:
    """`values` are for the model. `rows` are the numbers, in the file, of the rows that they come from."""

    def __init__(self, kinds: dict[str, str], options: Namespace) -> None:
        self._kinds, self._options = kinds, options
        given = {name: getattr(options, name) for name in kinds if getattr(options, name) is not None}
        self._words = {name: [w.strip() for w in (x if isinstance(x, list) else [x])] for name, x in given.items()}
        self._table = self._read() if options.file else None
        parts = {name: [self._part(name, word) for word in words] for name, words in self._words.items()}
        self.rows = self._complete_rows(parts)
        parts = {name: [self._kept(x) for x in own] for name, own in parts.items()}
        self._apply_levels(parts)
        self.values = {name: self._value(name, own) for name, own in parts.items()}

    def _read(self) -> Table:
        def words(is_wanted: Any) -> list[str]:
            return [word for name, own in self._words.items() if is_wanted(self._kinds[name]) for word in own]

        options = Options(**{field.name: getattr(self._options, field.name) for field in dataclasses.fields(Options)})
        numeric = words(lambda kind: kind not in _LABELS + _NO_COLUMNS)
        return Table(self._options.file, numeric, words(lambda kind: kind in _LABELS), options, say)

    def _part(self, name: str, word: str) -> Any:
        """A series for a column of the file, and anything else for what was typed in."""
        kind, table, typed = self._kinds[name], self._table, _typed_numbers(word)
        if kind == "order":
            return int(word) if word.lstrip("-").isdecimal() else word.lower()
        if table and kind != "edges" and (word in table or typed is None or kind in (*_LABELS, "covariates")):
            return table.labels(word) if kind in _LABELS else table.numbers(word)
        if kind in _LABELS and "," in word:
            return pd.Categorical(cells := _typed_in(word), _in_order(cells))
        if typed is None or kind in _LABELS:
            wanted = "a number" if kind == "number" else "values with commas between them"
            raise ValueError(
                f"{flag(name)} must be {wanted}{', or a column of FILE' * (kind != 'edges')}; got {word!r}."
            )
        if kind == "number" and len(typed) > 1:
            raise ValueError(f"{flag(name)} must be one number, with a decimal point and no comma; got {word!r}.")
        return typed

    def _complete_rows(self, parts: dict[str, list[Any]]) -> Any:
        columns = [(name, x) for name, own in parts.items() for x in own if isinstance(x, pd.Series)]
        if self._table and not columns:
            raise ValueError("No option names a column of the file. Name one, or leave out the file.")
        if not columns:
            return None
        rows, complete = columns[0][1].index, np.ones(len(columns[0][1]), bool)
        for name, column in columns:
            gaps = column.isna().to_numpy() & complete
            if gaps.any() and self._kinds[name] in ("counts", "number"):
                raise ValueError(f"Column {column.name!r} has no value in {_some_rows(rows[gaps])}. Write 0 for none.")
            if gaps.any() and self._kinds[name] != "response":
                count = f"{gaps.sum():,} of {len(rows):,} rows"
                say(f"Dropped {count}, whose {column.name!r} is missing: {_some_rows(rows[gaps])}.")
                complete &= ~gaps
        for column in (column for name, column in columns if self._kinds[name] == "response"):
            if (gaps := column.isna().to_numpy() & complete).any():
                say(f"{column.name!r} is missing in {gaps.sum():,} of {len(rows):,} rows: {_some_rows(rows[gaps])}.")
        if not complete.any():
            raise ValueError("Every row has a missing value.")
        return rows if complete.all() else rows[complete]

    def _kept(self, part: Any) -> Any:
        if not isinstance(part, pd.Series):
            return part
        part = part if len(part) == len(self.rows) else part.loc[self.rows]
        return part.array if part.dtype == "category" else part.to_numpy()

    def _apply_levels(self, parts: dict[str, list[Any]]) -> None:
        levels = {name_key(text.partition("=")[0]): _typed_in(text.partition("=")[2]) for text in self._options.levels}
        unused = set(levels)
        for name in (name for name in parts if self._kinds[name] in _LABELS):
            for i, (word, labels) in enumerate(zip(self._words[name], parts[name], strict=True)):
                key, is_ordered = name_key(word if self._table else name), {"order", f"{name}_order"} & set(parts)
                met = list(labels.unique()) if is_ordered or key in levels else []
                unused.discard(key)
                if key in levels:
                    if len(set(levels[key])) < len(levels[key]) or set(met) - set(levels[key]):
                        raise ValueError(f"--levels must name each of {key}'s labels once: {met!s:.300}.")
                    parts[name][i] = labels.set_categories(levels[key])
                elif not all(map(readings, met)) and met != sorted(met):
                    raise ValueError(
                        f"An order runs along the labels of {key!r}, which come neither alphabetically nor as numbers. "
                        f"Say their order with --levels '{key}={','.join(met):.200}'."
                    )
        if unused:
            raise ValueError(f"--levels must be COLUMN=A,B,... for a column of labels in use; got {min(unused)!r}.")

    def _value(self, name: str, parts: list[Any]) -> Any:
        kind, words = self._kinds[name], self._words[name]
        if kind in ("covariates", "factors", "counts") and len({len(part) for part in parts}) > 1:
            raise ValueError(f"The columns of {flag(name)} differ in length.")
        if kind in ("covariates", "factors"):
            names = words if self._table else [f"{name.lower().removesuffix('s')}{i + 1}" for i in range(len(words))]
            names = list(map(escaped, names)) if kind == "factors" else names
            return pd.DataFrame(dict(zip(names, parts, strict=True)))
        if kind == "counts" and len(parts) > 1:
            return np.column_stack(parts)
        if kind == "edges":
            return parts
        # One number that was typed in serves every row.
        is_single = kind in ("number", "numbers") and len(parts[0]) == 1
        return parts[0].item() if is_single else parts[0]


def _in_order(labels: list[str]) -> list[str]:
    are_numbers = all("." in readings(label) for label in labels)
    return sorted(set(labels), key=lambda label: (readings(label)["."] if are_numbers else 0, label))


def reword(message: str, names: Any, rows: Any = None) -> str:
    """A message for Python's users, with options for arguments and rows for positions."""
    message = re.sub(r"`priors(\['(.*?)'\])?`", lambda match: f"--prior {match[2] or ''}".strip(), message)
    message = re.sub(r"`(\w+)(=\d+)?`", lambda match: flag(match[0][1:-1]) if match[1] in names else match[0], message)
    if rows is not None:
        message = re.sub(
            r"at position \(?(\d+)(, \d+\))?", lambda m: f"in row {rows[min(int(m[1]), len(rows) - 1)]}", message
        )
    return message.replace("dist.", "").replace("`key`", "--seed")
