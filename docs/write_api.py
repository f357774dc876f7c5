"""Write api.md from the docstrings: `python -m docs.write_api`. A test holds the two together."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jgibbs as jg

PAGE = Path(__file__).with_name("api.md")


def _signature(function: Any) -> str:
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name not in ("self", "cls")]
    return str(inspect.Signature(parameters)).replace("<factory>", "{}")


def _markdown(docstring: str) -> str:
    """A section's indented entries become a list."""
    text = re.sub(r"\n {8}", " ", docstring)
    text = re.sub(r"^    (\*{0,2}\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.MULTILINE)
    return re.sub(r"^(Returns|Raises):\n", r"\1:\n\n", text, flags=re.MULTILINE).replace("\n    ", "\n")


def _entries(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}"
    if not (isinstance(thing, type) and (issubclass(thing, Exception) or thing is jg.dist.Distribution)):
        yield f"`{name.rpartition('.')[2]}{_signature(thing)}`"
    yield _markdown(inspect.getdoc(thing) or "")
    for method in vars(thing) if isinstance(thing, type) else ():
        if not method.startswith("_") and inspect.isroutine(member := getattr(thing, method)) and member.__doc__:
            yield f"`.{method}{_signature(member)}`: {_markdown(inspect.getdoc(member) or '')}"


def page() -> str:
    parts = [
        "# API reference",
        "Made from the docstrings by `python -m docs.write_api`. Every name here is kept for good.",
    ]
    packages = [getattr(jg, name) for name in jg.__all__ if inspect.ismodule(getattr(jg, name))]
    for package in (jg, *packages):
        prefix = package.__name__.replace("jgibbs", "jg")
        parts += [f"## {prefix}", inspect.getdoc(package) or ""]
        for name in package.__all__:
            if callable(thing := getattr(package, name)):
                parts += _entries(f"{prefix}.{name}", thing)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
