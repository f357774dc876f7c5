"""Pointing at the line of the user's program that an error or an operation came from."""

import linecache
from collections.abc import Iterable
from pathlib import Path
from traceback import walk_tb

from jgibbs._core.graph import Step

_LIBRARIES = Path(__file__).parents[2], Path(linecache.__file__).parent
_INSTALLED = {"site-packages", "dist-packages"}


def _first_of_the_users(places: Iterable[tuple[str, int]]) -> str:
    for file, number in places:
        path = Path(file)
        if not (_INSTALLED.intersection(path.parts) or any(map(path.is_relative_to, _LIBRARIES))):
            code = linecache.getline(file, number).strip()
            return f"line {number} of {path.name}" + (f" (`{code}`)" if code else "")
    return "some line of the program"


def line_of_error(error: BaseException) -> str:
    places = [(frame.f_code.co_filename, number) for frame, number in walk_tb(error.__traceback__)]
    return _first_of_the_users(reversed(places))


def line_of_step(step: Step) -> str:
    return _first_of_the_users((frame.file_name, frame.line_num) for frame in getattr(step.source, "frames", ()))
