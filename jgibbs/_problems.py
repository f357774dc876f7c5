"""How every layer reports doubtful results and bad arguments."""

import sys
import warnings
from numbers import Integral, Real
from types import FrameType
from typing import Any, TypeAlias

Order: TypeAlias = str | int | None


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


def check_order(name: str, order: Any, size: int | None = None) -> Order:
    """`size` is the number of elements to be ordered, if it is known yet."""
    if isinstance(order, Integral) and not isinstance(order, bool):
        if int(order) < 0 or (size is not None and int(order) >= size):
            allowed = f"from 0 to {size - 1}" if size else "from 0"
            raise ValueError(f"`{name}` puts the peak at {order}, which is out of range: positions count {allowed}.")
        return int(order)
    if order is None or (isinstance(order, str) and order in ("increasing", "decreasing", "unimodal")):
        return order
    raise ValueError(
        f'`{name}` must be None, "increasing", "decreasing", "unimodal", or the position of the peak as an int; '
        f"got {order!r:.80}."
    )


def check_level(level: Any) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)
