"""How every layer reports doubtful results and bad counts."""

import sys
import warnings
from numbers import Integral
from types import FrameType


class SamplingWarning(UserWarning):
    """A result that may not be trustworthy. The message says why, and what to do."""


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in the package the doubt arose."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jgibbs", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplingWarning, stacklevel=level)


def whole_number(name: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an int of at least {minimum}; got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}; got {value}.")
    return int(value)
