"""The exact updates other than the normal. Each proves from the structure that its family applies, or refuses."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.kernel import Block, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.dependence import Dependence
from jgibbs._derive.blocks import Refusal, Tables, described
from jgibbs._derive.program import Term
from jgibbs._derive.statistics import (
    GAMMA_POWERS,
    beta_parameters,
    dirichlet_concentration,
    gamma_parameters,
    wishart_parameters,
)
from jgibbs._kernels.gibbs import gibbs
from jgibbs.dist import _linalg


def _only_role(blanket: Blanket, term: Term, allowed: Any) -> tuple[str, Any]:
    roles = blanket.roles(term)
    if len(roles) != 1 or (term.family, *roles) not in allowed:
        where = f"the {' and '.join(roles)} of " if roles else ""
        raise Refusal(f"it is in {where}the {term.family} term of `{term.site}`")
    return next(iter(roles.items()))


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
        role, dependence = _only_role(blanket, term, GAMMA_POWERS)
        if dependence.powers is None:
            raise Refusal(f"the {role} of `{term.site}` is no multiple of a power of it")
        exponents |= {power * GAMMA_POWERS[term.family, role] for power in dependence.powers - {0}}
    if len(exponents) != 1:
        raise Refusal(f"its terms call for gammas in different powers of it, {sorted(exponents)}")
    (exponent,) = exponents

    def conditional(state: State, data: Any, bounds: Any) -> Any:
        family = dist.InverseGamma if exponent == -1 else dist.Gamma
        base = family(*gamma_parameters(blanket, exponent, state, data))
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
        base = dist.Beta(*beta_parameters(blanket, state, data))
        return dist.Truncated(base, *bounds) if bounds else base

    return _univariate(blanket, conditional, "beta", (0, 1))


def dirichlet_rule(blanket: Blanket, tables: Tables) -> list[Block]:
    _require_copies(blanket, {("Dirichlet", "value"), ("Categorical", "probs"), ("Multinomial", "probs")})

    def conditional(state: State, data: Any) -> dist.Dirichlet:
        return dist.Dirichlet(dirichlet_concentration(blanket, state, data))

    return described(gibbs(**{blanket.names[0]: conditional}), "Dirichlet")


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
        count, squares = wishart_parameters(blanket, state, data)
        if is_covariance:
            return dist.InverseWishart(count - shape[-1] - 1, squares)
        return dist.Wishart(count + shape[-1] + 1, _linalg.inverse(squares))

    return described(gibbs(**{name: conditional}), "inverse Wishart" if is_covariance else "Wishart")
