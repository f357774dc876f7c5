"""What a distribution of the language is. Its fields are its parameters, as JAGS has them and in JAGS's order."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._derive import tails
from jgibbs._derive.families import Family
from jgibbs._derive.intervals import inner_point, is_infinite
from jgibbs._derive.parts import Kind, Shape, term_of
from jgibbs._derive.tails import Tails
from jgibbs.dist._base import as_count, is_known
from jgibbs.dist._random import uniform

_HALVINGS = 66  # of the range of a float's log, which leaves under one part in 1e16


class Demand(NamedTuple):
    """On a parameter: that it "must be {words}"."""

    words: str
    is_met: Callable[[np.ndarray], Any]  # for each number, vector or matrix
    ndim: int = 0


def is_whole(x: Any) -> Any:
    return x == np.floor(x)


def are_positive_definite(x: np.ndarray) -> Any:
    sizes = np.sqrt(abs(np.diagonal(x, 0, -2, -1)))
    scaled = np.nan_to_num(x / (sizes[..., None] * sizes[..., None, :]), nan=0, posinf=0, neginf=0)
    return (abs(scaled - scaled.mT) < 1e-6).all((-2, -1)) & (np.linalg.eigvalsh(scaled) > 0).all(-1)


FINITE = Demand("a finite number", np.isfinite)
POSITIVE = Demand("positive and finite", lambda x: (x > 0) & (x < np.inf))
NOT_NEGATIVE = Demand("finite and at least 0", lambda x: (x >= 0) & (x < np.inf))
PROBABILITY = Demand("between 0 and 1", lambda x: (x >= 0) & (x <= 1))
COUNT = Demand("a whole number from 0", lambda x: NOT_NEGATIVE.is_met(x) & is_whole(x))
VECTOR = Demand("finite numbers", lambda x: np.isfinite(x).all(-1), 1)
WEIGHTS = Demand("at least 0, and not all 0", lambda x: NOT_NEGATIVE.is_met(x).all(-1) & x.any(-1), 1)
MATRIX = Demand("symmetric and positive definite", are_positive_definite, 2)


def numbers(*values: Any) -> Any:
    """NumPy for known values, which then add nothing to a traced program."""
    return np if is_known(*values) else jnp


@dataclass_transform(frozen_default=True)
class Law:
    """A subclass is a frozen dataclass of arrays, whose leading axes are the rows of a loop."""

    names: ClassVar[tuple[str, ...]]
    demands: ClassVar[tuple[Demand, ...]]
    kind: ClassVar[Kind] = "interval"
    ndim: ClassVar[int] = 0  # of one value
    includes_ends: ClassVar[bool] = False  # whether a continuous value may be observed at the end of its range

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)

    @classmethod
    def parameter_names(cls) -> list[str]:
        return [field.name.replace("_", " ") for field in fields(cls)]  # type: ignore[arg-type]

    @property
    def lower(self) -> Any:
        """Like `upper`, it is a plain float unless it depends on a parameter."""
        return -math.inf

    @property
    def upper(self) -> Any:
        return math.inf

    @property
    def typical(self) -> Any:
        """A central value, or NaN."""
        return math.nan

    def families(self, x: Any) -> list[Family]:
        """Their log densities add up to that of x, within its support."""
        raise NotImplementedError

    def tails(self, x: Any) -> Tails:
        """Within the support."""
        raise NotImplementedError

    def contains(self, x: Any) -> Any:
        """For each number of x."""
        is_closed = self.includes_ends or self.kind == "discrete"
        return between(x, self.lower, self.upper, is_closed)

    def log_density(self, x: Any) -> Array:
        total = sum(term_of("", "", family).summands() for family in self.families(x))
        is_inside = between(x, self.lower, self.upper, True) & ((self.kind != "discrete") | (x % 1 == 0))
        return jnp.where(is_inside.all(tuple(range(-self.ndim, 0))), total, -jnp.inf)

    def log_mass(self, above: Any, up_to: Any) -> Array:
        """The log of P(above < X <= up_to)."""
        if is_infinite(above) and is_infinite(up_to):
            return jnp.zeros(())
        if self.kind != "discrete":
            curve = tails.Curve(self.tails, self.log_density, self.typical, self.lower, self.upper)
            return tails.log_mass(curve, above, up_to)
        above, up_to = (end if is_infinite(end) else jnp.floor(end) for end in (above, up_to))
        return tails.log_mass(tails.Curve(self.tails, None, self.lower, self.lower - 1, self.upper), above, up_to)

    def quantile(self, log_below: Array, log_above: Array) -> Array:
        """From the logs of both tails, so that neither loses digits. Without a formula, it is found by halving."""
        is_line = is_infinite(self.lower) and is_infinite(self.upper)

        def point(z: Array) -> Array:
            if self.kind == "discrete":
                return jnp.minimum(self.lower + jnp.floor(jnp.exp(z)), self.upper)
            return jnp.sinh(z) if is_line else inner_point(self.lower, self.upper, z)

        def halved(_: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            low, high, found = carry
            x = point(middle := (low + high) / 2)
            below, above = self.tails(x)
            is_enough = (x >= self.upper) | jnp.where(log_below < log_above, below >= log_below, above <= log_above)
            is_high = is_enough | (jnp.isnan(below) & (middle > 0))  # far out, a formula may overflow
            return jnp.where(is_high, low, middle), jnp.where(is_high, middle, high), jnp.where(is_enough, x, found)

        shape = np.broadcast_shapes(log_below.shape, *(x.shape for x in self.tails(point(jnp.zeros(())))))
        floats = jnp.finfo(jnp.result_type(float))
        reach = jnp.full(shape, np.log(2 / floats.eps if self.kind == "discrete" else floats.max / 4))
        return lax.fori_loop(0, _HALVINGS, halved, (-reach, reach, jnp.nan * reach))[2]

    def draw(self, key: Array, shape: Shape) -> Array:
        """`shape` includes that of one value."""
        return self.draw_between(key, shape, -math.inf, math.inf)

    def draw_between(self, key: Array, shape: Shape, above: Any, up_to: Any) -> Array:
        u, inside = uniform(key, shape), self.log_mass(above, up_to)
        log_below, log_above = jnp.log(u) + inside, jnp.log1p(-u) + inside
        if not is_infinite(above):
            log_below = jnp.logaddexp(log_below, self.log_mass(-math.inf, above))
        if not is_infinite(up_to):
            log_above = jnp.logaddexp(log_above, self.log_mass(up_to, math.inf))
        x = jnp.where(inside > -np.inf, self.quantile(log_below, log_above), jnp.nan)
        return as_count(x, jnp.isfinite(x)) if self.kind == "discrete" else x


def between(x: Any, lower: Any, upper: Any, is_closed: bool) -> Any:
    """An end that is a plain infinite float costs nothing."""
    found = np.ones(np.shape(x), bool) if is_infinite(lower) else x >= lower if is_closed else x > lower
    return found if is_infinite(upper) else found & (x <= upper if is_closed else x < upper)
