"""Functions with some arguments fixed, which compare by value, so that an equal model reuses a compiled program."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any


class Fixed:
    """Like `functools.partial`. The arguments must be hashable, so arrays have to come through the data."""

    def __init__(self, function: Callable[..., Any], *arguments: Hashable) -> None:
        self._function, self._arguments = function, arguments
        self.__name__, self.__module__ = getattr(function, "__name__", "function"), function.__module__

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*self._arguments, *arguments)

    @property
    def identity(self) -> Hashable:
        return self._function, self._arguments

    @cached_property
    def _hash(self) -> int:
        return hash(self.identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self.identity == other.identity
