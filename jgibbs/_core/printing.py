"""A sweep as a table. This is the only place where a block's note is read."""

from collections.abc import Sequence
from itertools import groupby

from jgibbs._core.kernel import Block

_HEADINGS = ("variables", "update", "note")


def table_of(blocks: Sequence[Block]) -> list[str]:
    """Its lines. Blocks in a row that read alike, such as those for a variable's parts, share one."""
    rows = [_HEADINGS, *(row for row, _ in groupby(map(_row, blocks)))]
    has_notes = any(note for *_, note in rows[1:])
    names_width, update_width = (max(len(row[column]) for row in rows) for column in (0, 1))
    lines = [f"{names:{names_width}}  {update:{update_width}}  {note * has_notes}" for names, update, note in rows]
    return [line.rstrip() for line in lines]


def _row(block: Block) -> tuple[str, str, str]:
    clauses = [block.method]
    if block.integrates_out:
        clauses.append(f"with {' and '.join(block.integrates_out)} integrated out")
    if block.period != 1:
        clauses.append(block.period_in_words)
    return ", ".join(block.names), ", ".join(clauses), block.note
