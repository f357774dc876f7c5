"""The exact updates other than the normal. Each proves from the structure that its family applies, or refuses."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.kernel import Block, State, gibbs
from jgibbs._derive.blanket import Blanket
from jgibbs._derive.blocks import Refusal, Tables, described
from jgibbs._derive.dependence import Dependence
from jgibbs._derive.program import Term

# A term is `a log w - b w`, where w is this power of the parameter.
_GAMMA_POWERS = {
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


def _only_role(blanket: Blanket, term: Term, allowed: Any) -> tuple[str, Any]:
    roles = blanket.roles(term)
    if len(roles) != 1 or (term.family, *roles) not in allowed:
        where = f"the {' and '.join(roles)} of " if roles else ""
        raise Refusal(f"it is in {where}the {term.family} term of `{term.site}`")
    return next(iter(roles.items()))


def _two_derivatives(blanket: Blanket, to_site: Callable[[Array], Array], at: Array, state: State, data: Any) -> Any:
    """Of the terms, for independent elements, on the scale that `to_site` leaves."""

    def total(t: Array) -> Array:
        return blanket.program.total(blanket.terms, state | {blanket.names[0]: to_site(t)}, data)

    return jax.jvp(jax.grad(total), (at,), (jnp.ones_like(at),))


def _univariate(blanket: Blanket, conditional: Any, family: str, support: tuple[float, float]) -> list[Block]:
    name, (lower, upper) = blanket.names[0], blanket.bounds
    if not blanket.independent:
        raise Refusal("its elements depend on each other")
    if (
        lower is None
        or np.any(lower < support[0])
        or (support[1] < np.inf and (upper is None or np.any(upper > support[1])))
    ):
        raise Refusal(f"it is not known to lie within {support}")
    bounded = blanket.is_bounded_beyond(*support)

    def cut(state: State, data: Any) -> Any:
        return conditional(state, data, blanket.program.bounds(name, state, data) if bounded else None)

    return described(gibbs(**{name: cut}), "truncated " * bounded + family + ", all at once" * (blanket.size > 1))


class Root(dist.Distribution):
    """The x for which `x ** exponent` has the distribution `base`."""

    _support = "positive"

    def __init__(self, base: dist.Distribution, exponent: Any) -> None:
        self.base, self.exponent = base, jnp.asarray(exponent, float)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.base.sample(key, shape) ** (1 / self.exponent)

    def _log_density(self, x: Array) -> Array:
        inside = (
            self.base.log_density(x**self.exponent) + jnp.log(abs(self.exponent)) + (self.exponent - 1) * jnp.log(x)
        )
        return jnp.where(x > 0, inside, -jnp.inf)


def gamma_rule(blanket: Blanket, tables: Tables) -> list[Block]:
    exponents = set()
    for term in blanket.terms:
        role, dependence = _only_role(blanket, term, _GAMMA_POWERS)
        if dependence.powers is None:
            raise Refusal(f"the {role} of `{term.site}` is no multiple of a power of it")
        exponents |= {power * _GAMMA_POWERS[term.family, role] for power in dependence.powers - {0}}
    if len(exponents) != 1:
        raise Refusal(f"its terms call for gammas in different powers of it, {sorted(exponents)}")
    (exponent,) = exponents

    def conditional(state: State, data: Any, bounds: Any) -> Any:
        # Any point would do. The current one keeps the two derivatives of one size, and so keeps their digits.
        t = jnp.clip(exponent * jnp.log(jnp.asarray(state[blanket.names[0]], float)), -100, 100)
        first, second = _two_derivatives(blanket, lambda t: jnp.exp(t / exponent), t, state, data)
        family = dist.InverseGamma if exponent == -1 else dist.Gamma
        base = family(first + 1 / exponent - second, -second * jnp.exp(-t))
        if abs(exponent) == 1:
            return dist.Truncated(base, *bounds) if bounds else base
        ends = [jnp.asarray(end, float) ** exponent for end in bounds or []][:: 1 if exponent > 0 else -1]
        return Root(dist.Truncated(base, *ends) if bounds else base, exponent)

    family = {1: "gamma", -1: "inverse gamma"}.get(exponent, f"gamma in its power {exponent:g}")
    return _univariate(blanket, conditional, family, (0, np.inf))


def _require_copies(blanket: Blanket, allowed: Any) -> None:
    for term in blanket.terms:
        role, dependence = _only_role(blanket, term, allowed)
        if not dependence.copy:
            raise Refusal(f"the {role} of `{term.site}` is a function of it, and not itself")


def beta_rule(blanket: Blanket, tables: Tables) -> list[Block]:
    _require_copies(blanket, {("Beta", "value"), ("Bernoulli", "probs"), ("Binomial", "probs")})

    def conditional(state: State, data: Any, bounds: Any) -> Any:
        # In the log odds t, the terms are (a - 1) t - (a + b - 2) softplus(t).
        first, second = _two_derivatives(
            blanket, jax.nn.sigmoid, jnp.zeros(blanket.sites[0].example.shape), state, data
        )
        base = dist.Beta(1 + first - 2 * second, 1 - first - 2 * second)
        return dist.Truncated(base, *bounds) if bounds else base

    return _univariate(blanket, conditional, "beta", (0, 1))


def dirichlet_rule(blanket: Blanket, tables: Tables) -> list[Block]:
    _require_copies(blanket, {("Dirichlet", "value"), ("Categorical", "probs"), ("Multinomial", "probs")})
    name, shape = blanket.names[0], blanket.sites[0].example.shape

    def conditional(state: State, data: Any) -> dist.Dirichlet:
        # The terms are linear in the logs.
        total = jax.grad(lambda logs: blanket.program.total(blanket.terms, state | {name: jnp.exp(logs)}, data))
        return dist.Dirichlet(1 + total(jnp.full(shape, -np.log(shape[-1]))))

    return described(gibbs(**{name: conditional}), "Dirichlet")


def _is_whole_matrices(copies: Dependence, size: int) -> bool:
    if copies.pattern is None or copies.shape[-2:] != (size, size) or (np.diff(copies.pattern.indptr) != 1).any():
        return False
    sources = copies.pattern.indices.reshape(-1, size * size)
    in_place = sources == sources[:, :1] // size**2 * size**2 + np.arange(size**2)
    return bool(in_place.all()) and copies.powers == {1}


def wishart_rule(blanket: Blanket, tables: Tables) -> list[Block]:
    name, shape = blanket.names[0], blanket.sites[0].example.shape
    as_covariance = {("InverseWishart", "value"), ("MultivariateNormal", "covariance")}
    is_covariance = any((term.family, *blanket.roles(term)) in as_covariance for term in blanket.terms)
    _require_copies(
        blanket, as_covariance if is_covariance else {("Wishart", "value"), ("MultivariateNormal", "precision")}
    )
    for term in blanket.terms:
        ((role, dependence),) = blanket.roles(term).items()
        if not _is_whole_matrices(dependence, shape[-1]):
            raise Refusal(f"the {role} of `{term.site}` is not the whole matrix as it stands")

    def conditional(state: State, data: Any) -> Any:
        # For the precision P, the terms are (c log det P - trace(S P)) / 2, with the slope (c P^-1 - S) / 2.
        def total(P: Array) -> Array:
            P = (P + P.mT) / 2
            return blanket.program.total(blanket.terms, state | {name: jnp.linalg.inv(P) if is_covariance else P}, data)

        current = jnp.asarray(state[name], float)
        P = jnp.linalg.inv(current) if is_covariance else current
        slope, change = jax.jvp(jax.grad(total), (P,), (P,))  # the change along P itself is -c P^-1 / 2
        count, S = -2 * jnp.sum(change * P, (-2, -1)) / shape[-1], -2 * (slope + change)
        if is_covariance:
            return dist.InverseWishart(count - shape[-1] - 1, S)
        return dist.Wishart(count + shape[-1] + 1, jnp.linalg.inv(S))

    return described(gibbs(**{name: conditional}), "inverse Wishart" if is_covariance else "Wishart")
