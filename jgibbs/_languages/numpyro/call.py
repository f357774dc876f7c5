"""A program together with its arguments."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
from numpyro.primitives import Messenger

from jgibbs._alignment import require_aligned
from jgibbs._core.model import is_list_of_numbers
from jgibbs._languages.numpyro.inputs import Adapted, NeedsArrays, as_indexable, is_column, widened

Result = TypeVar("Result")


@dataclass(frozen=True)
class Call:
    """It has its own copies of the arguments, in 64 bits."""

    program: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @classmethod
    def of(cls, program: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> "Call":
        call = cls(program, *jax.tree.map(widened, (args, dict(kwargs))))
        require_aligned(call.leaves())
        return call

    def _parameters(self) -> list[inspect.Parameter]:
        """Looking through any handlers that the program is wrapped in."""
        function = self.program
        while isinstance(function, Messenger):
            function = function.fn
        try:
            return list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            return []

    def takes(self, name: str) -> bool:
        return any(
            parameter.name == name or parameter.kind == parameter.VAR_KEYWORD for parameter in self._parameters()
        )

    def by_name(self) -> dict[str, Any]:
        names = [p.name for p in self._parameters() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        names += [f"args_{position}" for position in range(len(names), len(self.args))]
        return dict(zip(names, self.args, strict=False)) | self.kwargs

    def leaves(self) -> dict[str, Any]:
        return leaves_of(self.by_name())

    def with_arguments(self, new: Mapping[str, Any]) -> "Call":
        """Unlike the first, these are not checked against the others, which may be of other rows."""
        values = list((self.by_name() | jax.tree.map(widened, dict(new))).items())
        return Call(self.program, tuple(x for _, x in values[: len(self.args)]), dict(values[len(self.args) :]))

    def traced(self, trace: Callable[[Callable[[], Any]], Result]) -> Result:
        """`trace(run)`. The program gets its arguments as they are, and if it cannot work with those, as arrays."""
        try:
            return trace(Adapted(lambda: self.program(*self.args, **self.kwargs)))
        except Exception as error:
            # Columns fail in as many ways as there are libraries.
            if not (isinstance(error, NeedsArrays) or any(map(is_column, self.leaves().values()))):
                raise
        args, kwargs = as_indexable((self.args, self.kwargs))
        return trace(Adapted(lambda: self.program(*args, **kwargs)))


def leaves_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """In their order. What is inside a dict or a list has a dotted name, but a list of numbers stays whole."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for name, value in arguments.items()
        for path, leaf in jax.tree.leaves_with_path({name: value}, is_list_of_numbers)
    }
