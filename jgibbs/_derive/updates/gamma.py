"""Gamma conditionals, for a site or for a power of it: a rate, a precision, a variance or an sd."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import Role, place_in, why_not_only_as
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.families import Exponential, Gamma, HalfNormal, InverseGamma, Normal, Poisson
from jgibbs._derive.parts import Term
from jgibbs._derive.updates.tools.blocks import Tables, described
from jgibbs._derive.updates.tools.statistics import Reading, Statistics
from jgibbs._kernels.gibbs import gibbs

# A term is `a log w - b w`, where w is this power of the parameter.
_POWERS: dict[Role, int] = {
    (Normal, "sd"): -2,
    (HalfNormal, "value"): 2,
    (Poisson, "rate"): 1,
    (Exponential, "rate"): 1,
    (Exponential, "value"): 1,
    (Gamma, "rate"): 1,
    (Gamma, "value"): 1,
    (InverseGamma, "scale"): 1,
    (InverseGamma, "value"): -1,
}
_IN_WORDS: dict[float, str] = {
    1: "gamma",
    -1: "inverse gamma",
    2: "gamma, of its square",
    -2: "inverse gamma, of its square",
}


def suits(blanket: Blanket) -> bool:
    has_prior = blanket.has_prior(Exponential, Gamma, HalfNormal, InverseGamma)
    return blanket.site.kind == "interval" and has_prior and blanket.lies_within(0, np.inf)


def why_not(blanket: Blanket) -> str | None:
    if reason := why_not_only_as(blanket, _POWERS):
        return reason
    exponents: set[float] = set()
    for term in blanket.terms:
        if (own := _exponents(blanket, term)) is None:
            return f"{place_in(blanket, term)} is not a multiple of a power of it"
        if len(exponents := exponents | own) > 1:
            first = f"its {blanket.prior.label} prior" if blanket.prior else place_in(blanket, blanket.terms[0])
            return f"{first} is not conjugate to {place_in(blanket, term)}"
    if not exponents:
        return "no term depends on it"
    return None if blanket.independent else "its elements depend on each other"


def build(blanket: Blanket, tables: Tables) -> Kernel:
    (exponent,) = set().union(*(_exponents(blanket, term) or () for term in blanket.terms))
    is_truncated = not blanket.fills(0, np.inf)
    kernel = gibbs(**{blanket.site.name: Fixed(_conditional, blanket.target, exponent, is_truncated)})
    return described(kernel, family="truncated " * is_truncated + _IN_WORDS.get(exponent, "gamma, of a power of it"))


def _exponents(blanket: Blanket, term: Term) -> set[float] | None:
    """The powers of the site in which the term is a gamma's."""
    ((role, dependence),) = blanket.roles(term).items()
    if dependence.powers is None:
        return None
    return {power * _POWERS[type(term.family), role] for power in dependence.powers - {0}}


def _conditional(target: Target, exponent: float, is_truncated: bool, state: State, data: Any) -> dist.Distribution:
    family = dist.InverseGamma if exponent == -1 else dist.Gamma
    base: dist.Distribution = family(*_shape_and_rate(target, exponent, state, data))
    if is_truncated:
        lower, upper = target.bounds(state, data)
        if abs(exponent) != 1:
            lower, upper = (lower**exponent, upper**exponent) if exponent > 0 else (upper**exponent, lower**exponent)
        base = dist.Truncated(base, lower, upper)
    return base if abs(exponent) == 1 else _Root(base, exponent)


def _shape_and_rate(target: Target, exponent: float, state: State, data: Any) -> tuple[Array, Array]:
    """Of the site to the power `exponent`."""
    statistics = Statistics(target, 1.0, state, data)
    amounts, wholes, rates = [], [], []
    for reading in statistics.readings:
        # At 1, this times the role's slope is 1 where the role depends on the element. A role of 0 has no slope.
        power, role = _POWERS[type(reading.family), reading.role], reading.parameter
        per_slope = power / exponent / jnp.where(role == 0, 1, role)
        amount, whole, rate = _contribution(reading)
        amounts.append(reading.weighted(amount * per_slope))
        wholes.append(reading.weighted(whole * per_slope))
        rates.append(reading.weighted(rate * per_slope))
    # The whole numbers cancel among themselves, where they cannot swallow a tiny shape.
    return statistics.credit(amounts) + (statistics.credit(wholes) + 1 / exponent), statistics.credit(rates)


def _contribution(reading: Reading) -> tuple[Any, int, Array]:
    """The `a` of `a log w - b w`, as an amount and a whole number beside it; and `b w`."""
    family, is_value = reading.family, reading.role == "value"
    if isinstance(family, Normal):
        return 0.5, 0, ((family.value - family.mean) / family.sd) ** 2 / 2
    if isinstance(family, HalfNormal):
        return 0, 0, (family.value / family.scale) ** 2 / 2
    if isinstance(family, Poisson):
        return family.value, 0, family.rate
    if isinstance(family, Exponential):
        return int(not is_value), 0, family.rate * family.value
    if isinstance(family, Gamma):
        return family.shape, -is_value, family.rate * family.value
    return family.shape, int(is_value), family.scale / family.value


class _Root(dist.Distribution):
    """The x for which `x ** exponent` has the distribution `base`."""

    _support = "positive"

    def __init__(self, base: dist.Distribution, exponent: Any) -> None:
        self.base, self.exponent = base, jnp.asarray(exponent, float)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.base.sample(key, shape) ** (1 / self.exponent)

    def _log_density(self, x: Array) -> Array:
        log_jacobian = jnp.log(abs(self.exponent)) + (self.exponent - 1) * jnp.log(x)
        return jnp.where(x > 0, self.base.log_density(x**self.exponent) + log_jacobian, -jnp.inf)
