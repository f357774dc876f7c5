"""From a path to bytes, and from bytes to text."""

import codecs
import re
import sys
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path

LARGEST_FILE = 2 * 10**9  # bytes

_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257"]
_CODE_PAGES = [*_LATIN, *(f"cp{number}" for number in (1251, 1253, 1255, 1256, 874, 932, 936, 949, 950))]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_SAMPLE = 2**16


def tidy(cell: str) -> str:
    """Without what no reader could see."""
    return (
        cell.strip() if cell.isascii() else " ".join(unicodedata.normalize("NFC", cell).translate(_INVISIBLE).split())
    )


def name_key(name: str) -> str:
    return " ".join(tidy(name).casefold().split())


def require_small(name: object, size: int) -> None:
    if size > LARGEST_FILE:
        raise ValueError(
            f"{name} holds more than the {LARGEST_FILE / 1e9:g} GB that can be read. Leave out the columns that are "
            f"not needed, or use jgibbs from Python."
        )


def read_bytes(name: str) -> bytes:
    """A name of "-" means standard input."""
    if name != "-" and Path(name).is_file():
        require_small(name, Path(name).stat().st_size)
        return Path(name).read_bytes()
    blocks: list[bytes] = []
    with nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb") as pipe:
        while block := pipe.read(2**24):
            blocks.append(block)
            require_small(name, sum(map(len, blocks)))
    return b"".join(blocks)


def as_utf8(raw: bytes, encoding: str | None, wanted: Sequence[str], say: Callable[[str], None]) -> bytes:
    """The `wanted` column names help to tell code pages apart."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not encoding and 50 * raw[:_SAMPLE].count(0) > len(raw[:_SAMPLE]):
        even, odd = raw[:_SAMPLE:2].count(0), raw[1:_SAMPLE:2].count(0)
        encoding = "utf-16-be" if even > 4 * odd else "utf-16-le" if odd > 4 * even else "utf-8"
    if not encoding and not raw.isascii():
        try:
            raw.decode()
        except UnicodeDecodeError as error:
            text = raw.decode(errors="replace")
            if len(re.findall("[^\\0-\x7f]", text)) > 2 * text.count("\ufffd"):
                line = raw.count(b"\n", 0, error.start) + 1
                raise ValueError(
                    f"The file is UTF-8 but for a stray byte in line {line}. Mend it, or give --encoding."
                ) from None
            encoding = _guess_code_page(raw, wanted)
            say(f"The file is not UTF-8, and is read as {encoding}. If labels look wrong, give --encoding.")
    try:
        raw = raw.decode(encoding).encode() if encoding else raw
    except LookupError:
        raise ValueError(f"--encoding must be a name such as utf-8 or cp1250; got {encoding!r}.") from None
    except UnicodeError as error:
        raise ValueError(
            f"The file is not text in {encoding} ({error}). Give --encoding, or save it as UTF-8."
        ) from None
    if b"\0" in raw:
        raise ValueError("The file has NUL bytes, so it is neither text nor a workbook. Save the table as CSV or xlsx.")
    return raw.removeprefix(codecs.BOM_UTF8)


def _guess_code_page(raw: bytes, wanted: Sequence[str]) -> str:
    from charset_normalizer import from_bytes

    def names_found(page: str) -> int:
        with suppress(UnicodeDecodeError):
            text = name_key(raw.decode(page)[:_SAMPLE])
            return sum(name_key(name) in text for name in wanted)
        return -1

    scores = {page: names_found(page) for page in _CODE_PAGES}
    pages = [page for page in _CODE_PAGES if scores[page] == max(scores.values())]
    # Accents come singly, and tell too little to overrule the commonest page. Other scripts come in runs.
    high = bytes(byte > 127 for byte in raw[:_SAMPLE])
    scripts = [page for page in pages if page not in _LATIN]
    is_latin = 6 * high.count(b"\1\1\1") <= sum(high) or not scripts
    best = None if is_latin else from_bytes(raw, cp_isolation=scripts).best()
    return best.encoding if best else pages[0]
