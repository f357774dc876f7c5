"""Names for variables and axes that clash neither with each other nor with those of the engine and the results."""

from collections.abc import Collection, Iterable

from jgibbs._core.bookkeeping import is_reserved

_IN_THE_RESULTS = ("chain", "draw", "mode", "mode_weight", "mode_log_density")


def unused_name(wanted: str, taken: Collection[str]) -> str:
    """`wanted` if it is free. A slash, which xarray forbids, becomes a dot, and a clash adds underscores at the end."""
    name = wanted.replace("/", ".")
    if is_reserved(name):
        name = name.replace(":", ".")
    while name in taken or is_reserved(name) or name in _IN_THE_RESULTS:
        name += "_"
    return name


class Names:
    """`names[x]` is what the user's `x` is called. Those that can keep their own name have first call on it."""

    def __init__(self, given: Iterable[str]) -> None:
        given = list(given)
        self.taken = {name for name in given if unused_name(name, ()) == name}
        own = set(self.taken)
        self._names = {name: name if name in own else self.new(name) for name in given}

    def __getitem__(self, name: str) -> str:
        return self._names[name]

    def new(self, wanted: str) -> str:
        name = unused_name(wanted, self.taken)
        self.taken.add(name)
        return name
