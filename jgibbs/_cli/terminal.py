"""What the commands print, and their exit statuses. Results go to standard output, and all else to standard error."""

import argparse
import difflib
import sys
from collections.abc import Mapping, Sequence
from typing import Any

CONVERGED, FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 1, 2, 3, 130
_MOST_ROWS_OF_VARIABLE = 12


def printable(text: str) -> str:
    """Control characters in a label are shown, not obeyed."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def escaped(name: str) -> str:
    """NetCDF and xarray read a slash in a variable's name as a group."""
    return name.replace("/", "%2F")


def unescaped(label: str) -> str:
    name, bracket, element = label.partition("[")
    return name.replace("%2F", "/") + bracket + element


def say(message: str) -> None:
    print(printable(message), file=sys.stderr)


def choose(command: str, kind: str, options: Mapping[str, str], arguments: Sequence[str]) -> str:
    """The option that the first argument names. With none, this lists them, each with its line, and exits."""
    if not arguments or arguments[0].startswith("-"):
        print(f"usage: jgibbs {command} {kind} ...\n\n{kind} is one of:")
        print("\n".join(f"  {name:22}{line}" for name, line in options.items()))
        print(f"\n`jgibbs {command} {kind} --help` lists the options.")
        raise SystemExit(CONVERGED if arguments and arguments[0] in ("-h", "--help") else BAD_INPUT)
    name = arguments[0].lower().replace("_", "-")
    if name not in options:
        nearest = difflib.get_close_matches(name, options) or options
        raise ValueError(f"There is no {kind.lower()} {arguments[0]!r}. Try {', '.join(nearest)}.")
    return name


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(f"jgibbs {command}", description=description, allow_abbrev=False, formatter_class=formatter)

    def error(self, message: str) -> Any:
        unknown = message.split()[2] if message.startswith("unrecognized arguments: -") else ""
        nearest = difflib.get_close_matches(unknown, self._option_string_actions, 1)
        raise ValueError(f"{message}. {f'Did you mean {nearest[0]}?' if nearest else f'See `{self.prog} --help`.'}")


def in_doubt(table: Any) -> Any:
    from jgibbs.diagnostics._verdict import PASSING  # late, because `--help` imports this module

    return ~table["status"].isin(PASSING)


def _has_note(table: Any) -> Any:
    """Tables that were joined have NaN where one had no such column."""
    return table.assign(note=table.get("note", ""))["note"].str.len() > 0


def show_table(table: Any) -> None:
    """Estimates get the digits that their sd warrants. A long variable shows its first rows, and any in doubt."""
    import numpy as np

    variable = table.index.str.split("[").str[0]
    is_doubtful = in_doubt(table) | _has_note(table)
    shown = table[table.groupby([variable, is_doubtful]).cumcount() < _MOST_ROWS_OF_VARIABLE]

    def cell(column: str, row: Any) -> str:
        value, sd = row[column], row["sd"]
        if column in ("status", "note"):
            return value if isinstance(value, str) else ""
        if "rhat" in column or column == "ess":
            return f"{value:.{0 if column == 'ess' else 3}f}"
        if column == "mcse" or not 1e-5 < sd < 1e9:
            return f"{value:.{2 if column == 'mcse' else 6}g}"
        width = min(sd, row["97.5%"] - row["2.5%"]) or sd  # a heavy tail inflates the sd
        return f"{value:.{max(2 - int(np.floor(np.log10(width))), 0)}f}"

    lines = [["", *shown], *([printable(label), *(cell(c, row) for c in shown)] for label, row in shown.iterrows())]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for label, *cells in lines:
        print(label.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), sep="  ")
    if len(shown) < len(table):
        print(f"... and {len(table) - len(shown):,} more rows, which --out writes to summary.csv")


def show_verdict(table: Any, converged: bool, run: str, max_rhat: float, remedy: str) -> int:
    if converged:
        exceptions = ", but for the rows with a note" * bool(_has_note(table).any())
        print(
            f"\nConverged: the {run} agree (R-hat at most {max_rhat:g}{exceptions}). Each estimate rests on at least "
            f"{table['ess'].min():,.0f} effective draws."
        )
        return CONVERGED
    doubtful = table[in_doubt(table)]
    named = [f"{printable(label)} ({status})" for label, status in doubtful["status"].head(5).items()]
    named += [f"{len(doubtful) - 5} more"] * (len(doubtful) > 5)
    print(
        f"\nNOT CONVERGED: the {run} disagree on {', '.join(named) or 'the log density'}. Do not rely on them. "
        f"{printable(remedy)}"
    )
    return NOT_CONVERGED
