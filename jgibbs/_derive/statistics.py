"""The parameters of conjugate conditionals, as sums of what each term's own parameters contribute.

Nothing here reads the site's current value, and nothing large is subtracted, so they are exact in any units.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs._core.kernel import State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs.dist import _linalg

# A term is `a log w - b w`, where w is this power of the parameter.
GAMMA_POWERS = {
    ("Normal", "scale"): -2,
    ("HalfNormal", "value"): 2,
    ("Poisson", "rate"): 1,
    ("Exponential", "rate"): 1,
    ("Exponential", "value"): 1,
    ("Gamma", "rate"): 1,
    ("Gamma", "value"): 1,
    ("InverseGamma", "rate"): 1,
    ("InverseGamma", "value"): -1,
}


class _Reading:
    """A term's parameters, of which one, the `role`, depends on the site."""

    def __init__(self, family: str, role: str, shape: tuple[int, ...], parameters: dict[str, Array]) -> None:
        self.family, self.role, self.shape = family, role, shape
        self._parameters = parameters

    def __getitem__(self, name: str) -> Array:
        return self._parameters[name]

    def weighted(self, amount: Any, event_shape: tuple[int, ...] = ()) -> Array:
        """For each summand. One that is masked gives 0, whatever its parameters are."""
        weight = self["weight"][(..., *[None] * len(event_shape))]
        return jnp.broadcast_to(jnp.where(weight != 0, weight * amount, 0), self.shape + event_shape)


class _Terms:
    """A site's terms with the site at `at`, and a way to credit its elements with what they contribute."""

    def __init__(self, blanket: Blanket, at: Array, state: State, data: Any) -> None:
        program, name = blanket.program, blanket.names[0]
        roles = [next(iter(blanket.roles(term))) for term in blanket.terms]
        outputs = [output for term in blanket.terms for output in term.parameters.values()]

        def evaluate(x: Array) -> tuple[list[Array], list[dict[str, Array]]]:
            values = iter(program.evaluate(outputs, state | {name: x}, data))
            found = [{key: jnp.asarray(next(values), float) for key in term.parameters} for term in blanket.terms]
            return [parameters[role] for parameters, role in zip(found, roles, strict=True)], found

        _, self._pull_back, found = jax.vjp(evaluate, at, has_aux=True)
        self.readings = [
            _Reading(term.family, role, program.shape(term.log_density), parameters)
            for term, role, parameters in zip(blanket.terms, roles, found, strict=True)
        ]

    def credit(self, amounts: list[Array]) -> Array:
        """For each element: the sum of the amounts, each times the slope of its term's role in that element."""
        sums = [_sum_to(x, term[term.role].shape) for x, term in zip(amounts, self.readings, strict=True)]
        return self._pull_back(sums)[0]


def _sum_to(x: Array, shape: tuple[int, ...]) -> Array:
    """The reverse of broadcasting."""
    x = x.sum(tuple(range(x.ndim - len(shape))))
    return x.sum(tuple(axis for axis, size in enumerate(shape) if size == 1), keepdims=True)


def _gamma_parts(term: _Reading) -> tuple[Any, int, Array]:
    """The `a` of `a log w - b w`, as an amount and a whole number beside it; and `b w`."""
    x = term["value"]
    if term.family == "Normal":
        return 0.5, 0, ((x - term["loc"]) / term["scale"]) ** 2 / 2
    if term.family == "HalfNormal":
        return 0, 0, (x / term["scale"]) ** 2 / 2
    if term.family == "Poisson":
        return x, 0, term["rate"]
    if term.family == "Exponential":
        return int(term.role == "rate"), 0, term["rate"] * x
    if term.family == "Gamma":
        return term["concentration"], -(term.role == "value"), term["rate"] * x
    return term["concentration"], int(term.role == "value"), term["rate"] / x


def gamma_parameters(blanket: Blanket, exponent: float, state: State, data: Any) -> tuple[Array, Array]:
    """The shape and the rate of the site to the power `exponent`."""
    terms = _Terms(blanket, jnp.ones(blanket.sites[0].example.shape), state, data)
    amounts, wholes, rates = [], [], []
    for term in terms.readings:
        # At 1, this times the role's slope is 1 where the role depends on the element. A role of 0 has no slope.
        role = term[term.role]
        per_slope = GAMMA_POWERS[term.family, term.role] / exponent / jnp.where(role == 0, 1, role)
        amount, whole, rate = _gamma_parts(term)
        amounts.append(term.weighted(amount * per_slope))
        wholes.append(term.weighted(whole * per_slope))
        rates.append(term.weighted(rate * per_slope))
    # The whole numbers cancel among themselves, where they cannot swallow a tiny shape.
    return terms.credit(amounts) + (terms.credit(wholes) + 1 / exponent), terms.credit(rates)


def beta_parameters(blanket: Blanket, state: State, data: Any) -> tuple[Array, Array]:
    terms = _Terms(blanket, jnp.full(blanket.sites[0].example.shape, 0.5), state, data)
    successes, failures, priors = [], [], []
    for term in terms.readings:
        if term.family == "Beta":
            a, b = term["a"], term["b"]
        else:
            a, b = term["value"], (term["count"] if term.family == "Binomial" else 1) - term["value"]
        successes.append(term.weighted(a))
        failures.append(term.weighted(b))
        priors.append(term.weighted(term.family == "Beta"))
    rest = 1 - terms.credit(priors)
    return terms.credit(successes) + rest, terms.credit(failures) + rest


def dirichlet_concentration(blanket: Blanket, state: State, data: Any) -> Array:
    shape = blanket.sites[0].example.shape
    terms = _Terms(blanket, jnp.full(shape, 1 / shape[-1]), state, data)
    counts, priors = [], []
    for term in terms.readings:
        cells = term[term.role].shape[-1]
        count = term["concentration" if term.family == "Dirichlet" else "value"]
        if term.family == "Categorical":
            count = count[..., None] == np.arange(cells)
        counts.append(term.weighted(count, (cells,)))
        priors.append(term.weighted(term.family == "Dirichlet", (cells,)))
    return terms.credit(counts) + (1 - terms.credit(priors))


def _sums_of_squares(term: _Reading, size: int) -> Array:
    """One for each of the term's matrices, with no matrix made for each row."""
    residuals = jnp.where(term["weight"][..., None] != 0, term["value"] - term["loc"], 0)
    weighted, residuals = jnp.broadcast_arrays(term.weighted(residuals, (size,)), residuals)
    return jax.grad(lambda matrix: jnp.einsum("...i,...ij,...j->", weighted, matrix, residuals))(term[term.role])


def wishart_parameters(blanket: Blanket, state: State, data: Any) -> tuple[Array, Array]:
    """The c and S for which the terms are `(c log det P - trace(S P)) / 2`, where P is the precision."""
    shape = blanket.sites[0].example.shape
    size, identity = shape[-1], np.eye(shape[-1])
    terms = _Terms(blanket, jnp.broadcast_to(identity, shape), state, data)
    counts, squares = [], []
    for term in terms.readings:
        if term.family == "MultivariateNormal":
            count, square = term.weighted(1.0), _sums_of_squares(term, size)
        elif term.family == "InverseWishart":
            count, square = term.weighted(term["df"] + size + 1), term.weighted(term["scale"], (size, size))
        else:
            count = term.weighted(term["df"] - size - 1)
            square = term.weighted(_linalg.inverse(term["scale"]), (size, size))
        counts.append(_sum_to(count, term[term.role].shape[:-2])[..., None, None] * identity)
        squares.append(square)
    total = terms.credit(squares)
    return terms.credit(counts)[..., 0, 0], (total + total.mT) / 2
