"""Bounds on a graph's values, by interval arithmetic. One range holds all of an array, and a truth is 0 or 1.

They are bounds on real numbers: overflow, underflow and NaN are not foreseen.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jgibbs._core.graph import Graph, ScanParts, Step, is_key, nested, special_function

_TINY, _HUGE = 1e-300, 1e300  # they stand for "above 0" and "finite"
_BELOW_ONE = np.nextafter(1, 0)


class Range(NamedTuple):
    lower: float = -_HUGE
    upper: float = _HUGE
    is_whole: bool = False

    @classmethod
    def of(cls, x: Any) -> "Range":
        """Of a known array. NaN is passed over."""
        if is_key(x) or x.dtype.kind not in "biuf":
            return cls()
        x = np.clip(x[x == x].astype(float), -_HUGE, _HUGE)
        return cls(x.min(), x.max(), bool((x == np.floor(x)).all())) if x.size else cls()

    def interior(self) -> "Range":
        return Range(np.nextafter(self.lower, np.inf) if self.lower else _TINY, np.nextafter(self.upper, -np.inf))


def ranges_of(graph: Graph, given: Sequence[Range]) -> list[Range]:
    """Those of the outputs, from those of the inputs."""

    def as_ranges(values: list[Any]) -> list[Range]:
        return [x if isinstance(x, Range) else Range.of(x) for x in values]

    def apply(step: Step, operands: list[Any]) -> list[Range]:
        return _through(graph, step, as_ranges(operands))

    with np.errstate(all="ignore"):
        return as_ranges(graph.run(given, apply))


def _through(graph: Graph, step: Step, operands: list[Range]) -> list[Range]:
    name = function.__name__ if (function := special_function(step)) else step.name
    if name == "custom_jvp_call":
        return ranges_of(nested(step.params["call_jaxpr"]), operands)
    if name == "scan":
        parts = ScanParts.of(step, [graph.types[number].ndim for number in step.inputs])
        operands[parts.carried] = [Range()] * parts.count
        return ranges_of(nested(step.params["jaxpr"]), operands)
    if name in ("eq", "ne") and len(set(step.inputs)) == 1:  # a test for NaN
        return [_truth(name == "eq", name == "ne")]
    if name == "integer_pow":
        operands.append(Range.of(np.array(step.params["y"])))
        name = "square" if step.params["y"] == 2 else "pow"
    if name == "convert_element_type":
        is_exact = step.params["new_dtype"].kind in ("fi" if operands[0].is_whole else "f")
        return [operands[0] if is_exact else Range()]
    if name in ("and", "or", "not") and graph.types[step.outputs[0]].dtype != bool:
        return [Range()]
    if name == "gather" and step.params["fill_value"] is not None and not np.isnan(step.params["fill_value"]):
        return [_either(operands[0], Range.of(np.array(step.params["fill_value"])))]
    is_division_of_integers = name == "div" and graph.types[step.outputs[0]].dtype.kind != "f"
    found = _RULES[name](*operands) if name in _RULES and not is_division_of_integers else Range()
    return [found] * len(step.outputs)


def _truth(is_always: Any, is_never: Any) -> Range:
    return Range(float(is_always), float(not is_never), True)


def _either(*ranges: Range) -> Range:
    return Range(min(x.lower for x in ranges), max(x.upper for x in ranges), all(x.is_whole for x in ranges))


def _corners(function: Callable[..., Any], a: Range, b: Range) -> Range:
    """For a function that is monotone in each argument."""
    found = np.clip(function(np.array(a[:2])[:, None], np.array(b[:2])), -_HUGE, _HUGE)
    return Range() if np.isnan(found).any() else Range(found.min(), found.max(), a.is_whole and b.is_whole)


def _positive_if(condition: bool, x: Range) -> Range:
    return Range(max(x.lower, _TINY), max(x.upper, _TINY), x.is_whole) if condition else x


def _rising(function: Callable[[Any], Any], least: float = -_HUGE, most: float = _HUGE) -> Callable[[Range], Range]:
    def rule(x: Range) -> Range:
        return Range(*np.clip(np.nan_to_num(function(np.array(x[:2])), nan=least), least, most))

    return rule


def _product(a: Range, b: Range) -> Range:
    return _positive_if(a.lower > 0 and b.lower > 0, _corners(operator.mul, a, b))


def _power(x: Range, exponent: Range) -> Range:
    if x.lower < 0 or (x.lower == 0 and exponent.lower <= 0):
        return Range()
    return _positive_if(x.lower > 0, _corners(np.power, x, exponent)._replace(is_whole=False))


def _size(x: Range) -> Range:
    return Range(max(x.lower, -x.upper, 0), max(-x.lower, x.upper), x.is_whole)


def _sum(x: Range) -> Range:
    """Of one element or more."""
    return Range(x.lower if x.lower >= 0 else -_HUGE, x.upper if x.upper <= 0 else _HUGE, x.is_whole)


def _equal(a: Range, b: Range) -> Range:
    return _truth(a.lower == a.upper == b.lower == b.upper, a.upper < b.lower or b.upper < a.lower)


def _opposite(truth: Range) -> Range:
    return Range(1 - truth.upper, 1 - truth.lower, True)


def _less(a: Range, b: Range) -> Range:
    is_endless = b.lower == _HUGE or a.upper == -_HUGE
    return _truth(a.upper < b.lower or is_endless, a.lower >= b.upper and not is_endless)


def _same(x: Range, *_: Range) -> Range:
    return x


_KEEP_VALUES = (
    "broadcast_in_dim copy dynamic_slice gather name reduce_and reduce_max reduce_min reduce_or reshape rev slice "
    "split squeeze stop_gradient transpose unstack"
)
_RULES: dict[str, Callable[..., Range]] = {
    **dict.fromkeys(_KEEP_VALUES.split(), _same),
    **dict.fromkeys(("concatenate", "stack"), _either),
    **dict.fromkeys(("reduce_sum", "cumsum"), _sum),
    **dict.fromkeys(("max", "or"), lambda a, b: _corners(np.maximum, a, b)),
    **dict.fromkeys(("min", "and"), lambda a, b: _corners(np.minimum, a, b)),
    **dict.fromkeys(("logistic", "ndtr"), lambda x: Range(_TINY, _BELOW_ONE)),
    "select_n": lambda which, *cases: _either(*cases[int(max(which.lower, 0)) : int(min(which.upper, len(cases))) + 1]),
    "add": lambda a, b: _corners(operator.add, a, b),
    "sub": lambda a, b: _corners(operator.sub, a, b),
    "neg": lambda x: Range(-x.upper, -x.lower, x.is_whole),
    "mul": _product,
    "div": lambda a, b: _product(a, _power(b, Range(-1, -1))),
    "dot_general": lambda a, b: _sum(_product(a, b)),
    "rem": lambda a, b: Range(0, 0, True) if a.is_whole and b.lower == b.upper == 1 else Range(),
    "pow": _power,
    "sqrt": lambda x: _power(x, Range(0.5, 0.5)),
    "rsqrt": lambda x: _power(x, Range(-0.5, -0.5)),
    "abs": _size,
    "square": lambda x, *_: _product(_size(x), _size(x)),
    "exp": _rising(np.exp, _TINY),
    "expm1": _rising(np.expm1),
    "log": _rising(np.log),
    "log1p": _rising(np.log1p),
    "tanh": _rising(np.tanh, -_BELOW_ONE, _BELOW_ONE),
    "is_finite": lambda x: _truth(True, False),
    "not": _opposite,
    "eq": _equal,
    "ne": lambda a, b: _opposite(_equal(a, b)),
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "ge": lambda a, b: _opposite(_less(a, b)),
    "le": lambda a, b: _opposite(_less(b, a)),
}
