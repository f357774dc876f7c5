"""`--prior 'mu=Normal(0, 10)'`. The text is parsed into a tree, and nothing in it is run."""

import ast
import inspect
import math
import re
from collections.abc import Sequence
from typing import Any

from jgibbs import dist

_FAMILIES = {
    name.lower(): family
    for name in dist.__all__
    if isinstance(family := getattr(dist, name), type) and family is not dist.Distribution
}


def parse_priors(texts: Sequence[str]) -> dict[str, dist.Distribution]:
    priors = {}
    for text in texts:
        match = re.fullmatch(r"\s*(.+?)\s*[=~]\s*(\w+)\s*(\(.*\))?\s*", text, re.DOTALL)
        try:
            if not match:
                raise ValueError("it must look like 'mu=Normal(0, 10)'")
            if match[1] in priors:
                raise ValueError(f"{match[1]} has a prior already")
            priors[match[1]] = _value(ast.parse(match[2] + (match[3] or "()"), mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(f"--prior {text!r:.100}: it must look like 'mu=Normal(0, 10)'.") from None
        except (TypeError, ValueError, ArithmeticError) as error:
            raise ValueError(f"--prior {text!r:.100}: {str(error).rstrip('.')}.") from None
    return priors


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.Name("inf"):
            return math.inf
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, ast.Constant() | ast.Name() as number):
            return _value(number) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(ast.Constant() as above, ast.Div(), ast.Constant() as below):
            return _value(above) / _value(below)
        case ast.List(elements) | ast.Tuple(elements):
            return [_value(element) for element in elements]
        case ast.Call(ast.Name(name), arguments, keywords):
            if name.lower() not in _FAMILIES:
                raise ValueError(f"the distributions are {', '.join(f.__name__ for f in _FAMILIES.values())}")
            family, given = _FAMILIES[name.lower()], [_value(argument) for argument in arguments]
            named = {keyword.arg or "**": _value(keyword.value) for keyword in keywords}
            try:
                inspect.signature(family).bind(*given, **named)
            except TypeError:
                raise ValueError(
                    f"write {family.__name__}({', '.join(inspect.signature(family).parameters)})"
                ) from None
            return family(*given, **named)
    raise ValueError(f"{ast.unparse(node):.40} is not a plain number, or a list of them")
