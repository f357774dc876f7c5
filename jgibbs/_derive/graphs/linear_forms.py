"""Taking the data out of a formula for rows: as the coefficients of a sum, or as the factor of a product."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jgibbs._derive.graphs.formulas import Applied, Dot, Formula, Known, Picked, has_addends, varying_leaves

_ONE, _ZERO = np.ones((1, 1)), np.zeros((1, 1))


class Part(NamedTuple):
    """The sum over the addends of these coefficients times the feature, which may be any function of the sites."""

    coefficients: np.ndarray
    feature: Formula

    @property
    def width(self) -> int:
        return self.coefficients.shape[1]


class LinearForm(NamedTuple):
    offset: np.ndarray
    parts: list[Part]

    def times(self, factor: np.ndarray | float) -> "LinearForm":
        return LinearForm(factor * self.offset, [Part(factor * x.coefficients, x.feature) for x in self.parts])


def linear_form(formula: Formula) -> LinearForm:
    """It leaves as few data in the features as it can."""
    offset, parts = _Expansion().of(formula)
    by_source: dict[object, list[Part]] = {}
    for part in parts:
        feature = part.feature
        source = (feature.number, len(feature.table)) if isinstance(feature, Picked) else len(by_source)
        by_source.setdefault(source, []).append(part)
    return LinearForm(offset, list(map(_joined, by_source.values())))


def _joined(parts: list[Part]) -> Part:
    """Look-ups in one array become one, in the array's order."""
    if len(parts) == 1:
        return parts[0]
    picks = [part.feature for part in parts if isinstance(part.feature, Picked)]
    rows = max(len(part.coefficients) for part in parts)
    coefficients = np.hstack([np.broadcast_to(x, (rows, x.shape[1])) for x, _ in parts])
    positions = np.hstack([pick.table for pick in picks])
    order = np.argsort(positions[0], kind="stable")
    return Part(coefficients[:, order], Picked(positions[:, order], picks[0].number, picks[0].shape))


class _Expansion:
    """A formula that is used twice is expanded twice, so a budget bounds the work."""

    def __init__(self) -> None:
        self._steps_left = 500

    def of(self, formula: Formula) -> LinearForm:
        """Within a `Dot`, the coefficients multiply addend by addend, and are not yet summed."""
        if isinstance(formula, Known):
            return LinearForm(formula.table.astype(float), [])
        self._steps_left -= 1
        if self._steps_left > 0 and _has_covariates(formula):
            found = self._of_dot(formula) if isinstance(formula, Dot) else self._of_arithmetic(formula)
            if found:
                return found
        return LinearForm(_ZERO, [factored(formula)])

    def _of_dot(self, formula: Dot) -> LinearForm:
        known, other = formula.operands
        assert isinstance(known, Known)
        offset, parts = self.of(other).times(known.table)
        summed = [Part(x if has_addends(feature) else x.sum(1, keepdims=True), feature) for x, feature in parts]
        return LinearForm(offset.sum(1, keepdims=True), summed)

    def _of_arithmetic(self, formula: Formula) -> LinearForm | None:
        if not isinstance(formula, Applied):
            return None
        name, first, last = formula.name, formula.operands[0], formula.operands[-1]
        if name == "neg":
            return self.of(first).times(-1.0)
        if name in ("add", "sub"):
            left, right = self.of(first), self.of(last)
            right = right.times(-1.0) if name == "sub" else right
            return LinearForm(left.offset + right.offset, left.parts + right.parts)
        if name == "div" and isinstance(last, Known):
            return self.of(first).times(1 / last.table)
        for factor, other in ((first, last), (last, first)) if name == "mul" else ():
            if isinstance(factor, Known):
                return self.of(other).times(factor.table)
            if not _has_covariates(factor) and not isinstance(other, Known):
                offset, parts = self.of(other)
                parts = [Part(x, Applied((feature, factor), "mul", jnp.multiply)) for x, feature in parts]
                return LinearForm(_ZERO, parts + [Part(offset, factor)] * bool(offset.any()))
        return None


def factored(formula: Formula, depth: int = 8) -> Part:
    """As data times a feature, by going through products, quotients and powers."""
    if isinstance(formula, Known):
        return Part(formula.table.astype(float), Known(_ONE))
    if depth and isinstance(formula, Applied) and _has_covariates(formula):
        name, function, exponent = formula.name, formula.function, formula.exponent
        if name in ("mul", "div"):
            (left, first), (right, second) = (factored(operand, depth - 1) for operand in formula.operands)
            return Part(left * right if name == "mul" else left / right, Applied((first, second), name, function))
        if name and exponent is not None:
            factor, base = factored(formula.operands[0], depth - 1)
            return Part(factor**exponent, Applied((base, *formula.operands[1:]), name, function, exponent))
    return Part(_ONE, formula)


def _has_covariates(formula: Formula) -> bool:
    return any(isinstance(leaf, Known) for leaf in varying_leaves(formula))
