"""The public interface as lines of text. `python -m tests.interface` prints them, to be kept at a release."""

import dataclasses
import inspect
import re
from importlib import import_module

import jgibbs as jg
from jgibbs._cli import diagnose, example, main, options


def _shown(value):
    return re.sub(r" at 0x\w+", "", repr(value))


def _arguments(path, function):
    """A line for each, with its place if it can be given by position."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a class that inherits a built-in constructor
        return
    for place, parameter in enumerate(parameters):
        kind, name = parameter.kind, parameter.name
        if kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield f"{path}({'*' if kind == parameter.VAR_POSITIONAL else '**'})"
            continue
        position = {parameter.KEYWORD_ONLY: "", parameter.POSITIONAL_ONLY: f"{place}/ "}.get(kind, f"{place} ")
        default = " required" if parameter.default is parameter.empty else f"={_shown(parameter.default)}"
        yield f"{path}({position}{name}{default})"


def _members(path, cls):
    if dataclasses.is_dataclass(cls):
        yield from (f"{path}.{field.name} attribute" for field in dataclasses.fields(cls) if field.name[0] != "_")
    for owner in cls.__mro__:
        for name in vars(owner) if owner.__module__.startswith("jgibbs") else ():
            if name.startswith("_") and name not in ("__call__", "__len__", "__iter__", "__getitem__"):
                continue
            is_method = inspect.isfunction(member := getattr(cls, name)) or inspect.ismethod(member)
            yield f"{path}.{name} {'method' if is_method else 'attribute'}"
            if is_method:
                yield from (line for line in _arguments(f"{path}.{name}", member) if "self required" not in line)


def _names(module):
    for name in module.__all__:
        path, value = f"{module.__name__}.{name}".removeprefix("jgibbs."), getattr(module, name)
        if inspect.ismodule(value):
            yield from _names(import_module(value.__name__))
            continue
        yield f"{path} {'class' if inspect.isclass(value) else 'function' if callable(value) else 'value'}"
        if callable(value):
            yield from _arguments(path, value)
        if inspect.isclass(value):
            yield from _members(path, value)


def _flags(command, parser):
    for action in parser._actions:
        kind = type(action).__name__.strip("_").removesuffix("Action").lower()
        details = f"{kind} nargs={action.nargs} default={action.default!r}" + " required" * action.required
        for flag in action.option_strings or [action.dest]:
            yield f"$ {command} {flag}: {details}"
            yield from (f"$ {command} {flag} {choice}" for choice in action.choices or ())


def _commands():
    yield from _flags("jgibbs", main._parser())
    yield from _flags("diagnose", diagnose._parser())
    yield from (f"$ example {name}" for name in example.EXAMPLES)
    by_model = {}
    for name in jg.models.__all__:
        command = f"fit {name.replace('_', '-')}"
        lines = _flags(command, options.fit_parser(name, getattr(jg.models, name)))
        by_model[command] = {line.removeprefix(f"$ {command} ") for line in lines}
    shared = set.intersection(*by_model.values())
    yield from (f"$ fit * {line}" for line in shared)
    for command, lines in by_model.items():
        yield from (f"$ {command} {line}" for line in lines - shared)


def lines():
    return {*_names(jg), *_commands()}


def breaches(released, today):
    """What is gone or has changed, and new arguments that a released call would have to give."""

    def owner(line):
        if line.startswith("$"):
            return line.partition(" -")[0]
        return re.split(r"[( ]", line)[0]

    owners = set(map(owner, released))
    demands = [
        line for line in today - released if line.endswith((" required", " required)")) and owner(line) in owners
    ]
    return sorted([f"gone: {line}" for line in released if line not in today] + [f"new: {line}" for line in demands])


if __name__ == "__main__":
    print("\n".join(sorted(lines())))
