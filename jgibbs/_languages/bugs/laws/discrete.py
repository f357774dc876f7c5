"""The distributions of counts and categories."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_softmax, logsumexp

from jgibbs import dist
from jgibbs._derive import families, tails
from jgibbs._derive.families import Family, Other
from jgibbs._derive.families.discrete import log_ways
from jgibbs._derive.parts import Shape
from jgibbs._derive.tails import Tails
from jgibbs._languages.bugs.laws.base import (
    COUNT,
    NOT_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    VECTOR,
    WEIGHTS,
    Demand,
    Law,
    numbers,
)
from jgibbs.dist import _poisson
from jgibbs.dist._base import as_count


class Count(Law):
    kind = "discrete"

    @property
    def lower(self) -> Any:
        return 0.0


class Bernoulli(Count):
    names, demands = ("dbern",), (PROBABILITY,)
    probability: Any

    @property
    def upper(self) -> Any:
        return 1.0

    def families(self, x: Any) -> list[Family]:
        return [families.Bernoulli(x, self.probability)]

    def tails(self, x: Any) -> Tails:
        return jnp.log1p(-self.probability), jnp.log(self.probability)

    def draw(self, key: Array, shape: Shape) -> Array:
        return dist.Bernoulli(self.probability).sample(key, shape)


class Binomial(Count):
    names, demands = ("dbin", "dbinom"), (PROBABILITY, COUNT)
    probability: Any
    size: Any

    @property
    def upper(self) -> Any:
        return 1.0 * self.size

    def families(self, x: Any) -> list[Family]:
        return [families.Binomial(x, self.size, self.probability)]

    def tails(self, x: Any) -> Tails:
        p, failures = self.probability, jnp.maximum(self.size - x, 1)
        return tails.beta_below(failures, x + 1, 1 - p, p), tails.beta_below(x + 1, failures, p, 1 - p)

    def draw(self, key: Array, shape: Shape) -> Array:
        return dist.Binomial(self.size, self.probability).sample(key, shape)


class Poisson(Count):
    names, demands = ("dpois",), (NOT_NEGATIVE,)
    rate: Any

    def families(self, x: Any) -> list[Family]:
        return [families.Poisson(x, self.rate)]

    def tails(self, x: Any) -> Tails:
        return tails.poisson(x, self.rate)

    def draw(self, key: Array, shape: Shape) -> Array:
        return _poisson.Poisson(self.rate).sample(key, shape)


class NegativeBinomial(Count):
    """The failures before so many successes."""

    names = ("dnegbin", "dnbinom")
    demands = (Demand("above 0 and at most 1", lambda p: (p > 0) & (p <= 1)), NOT_NEGATIVE)
    probability: Any
    size: Any

    def _shape_and_odds(self) -> tuple[Any, Any]:
        """With a size of 0 or a probability of 1, the count is 0."""
        xp, is_zero = numbers(self.probability, self.size), (self.size == 0) | (self.probability == 1)
        odds = self.probability / xp.where(is_zero, 1, 1 - self.probability)
        return numbers(self.size).where(self.size == 0, 1.0, self.size), xp.where(is_zero, np.inf, odds)

    def families(self, x: Any) -> list[Family]:
        return [families.NegativeBinomial(x, *self._shape_and_odds())]

    def tails(self, x: Any) -> Tails:
        return tails.gamma_poisson(x, *self._shape_and_odds())

    def draw(self, key: Array, shape: Shape) -> Array:
        size, odds = self._shape_and_odds()
        return _poisson.GammaPoisson(size, 1 / odds).sample(key, shape)


class _Tabulated(Count):
    def table(self) -> tuple[Any, Array]:
        """The values along a last axis, and the logs of their probabilities."""
        raise NotImplementedError

    def _log_total(self, is_counted: Any) -> Array:
        return logsumexp(jnp.where(is_counted, self.table()[1], -jnp.inf), -1)

    def tails(self, x: Any) -> Tails:
        is_below = self.table()[0] <= jnp.asarray(x)[..., None]
        return self._log_total(is_below), self._log_total(~is_below)


class Categorical(_Tabulated):
    """Its weights have been divided by their sum."""

    names, demands = ("dcat",), (WEIGHTS,)
    weights: Any

    @property
    def lower(self) -> Any:
        return 1.0

    @property
    def upper(self) -> Any:
        return float(self.weights.shape[-1])

    def table(self) -> tuple[Any, Array]:
        return 1 + np.arange(self.weights.shape[-1]), jnp.log(self.weights)

    def families(self, x: Any) -> list[Family]:
        return [families.Categorical(x - 1, self.weights)]

    def draw(self, key: Array, shape: Shape) -> Array:
        return dist.Categorical(self.weights).sample(key, shape) + 1


class Hypergeometric(_Tabulated):
    """Fisher's noncentral one. The last parameter is not the user's: it lists all counts that might be possible."""

    names, demands = ("dhyper",), (COUNT, COUNT, COUNT, POSITIVE, VECTOR)
    first_group: Any
    second_group: Any
    number_drawn: Any
    odds_ratio: Any
    counts: Any

    @property
    def lower(self) -> Any:
        return numbers(self.number_drawn, self.second_group).maximum(self.number_drawn - self.second_group, 0.0)

    @property
    def upper(self) -> Any:
        return 1.0 * numbers(self.number_drawn, self.first_group).minimum(self.number_drawn, self.first_group)

    def table(self) -> tuple[Any, Array]:
        first, second, drawn, odds = (
            jnp.asarray(x, float)[..., None]
            for x in (self.first_group, self.second_group, self.number_drawn, self.odds_ratio)
        )
        ways = log_ways(first, self.counts) + log_ways(second, drawn - self.counts)
        return self.counts, log_softmax(jnp.where(self.counts <= drawn, ways + self.counts * jnp.log(odds), -jnp.inf))

    def families(self, x: Any) -> list[Family]:
        counts, log_chances = self.table()
        own = jnp.where(counts == jnp.asarray(x)[..., None], log_chances, 0).sum(-1)
        return [Other(jnp.where(self.contains(x), own, -jnp.inf))]

    def draw(self, key: Array, shape: Shape) -> Array:
        return as_count(dist.Categorical(logits=self.table()[1]).sample(key, shape), self.lower <= self.upper)
