"""The parts of a model: its sites, the terms of its log density, and what is observed or must hold.

Each is a pytree. While a program is written or evaluated its leaves are arrays; in a `Program` they number its outputs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jgibbs._derive.families import Family

Shape: TypeAlias = tuple[int, ...]
Kind: TypeAlias = Literal["interval", "ordered", "simplex", "positive_definite", "discrete"]
STATIC = {"static": True}


@register_dataclass
@dataclass(frozen=True)
class Site:
    """A latent variable. `lower`, `upper` and `typical` broadcast to its shape, and may depend on other sites."""

    name: str = field(metadata=STATIC)
    kind: Kind = field(metadata=STATIC)
    shape: Shape = field(metadata=STATIC)
    lower: Any
    upper: Any
    typical: Any  # a central value of the prior; NaN if none is known
    # Those of the bounds that the program has as plain numbers, and that are therefore no data.
    written_bounds: tuple[float | None, float | None] = field(default=(None, None), metadata=STATIC)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> type:
        return int if self.kind == "discrete" else float


@register_dataclass
@dataclass(frozen=True)
class Term:
    """An array of summands of the log density, which belong to a latent or an observed site."""

    site: str = field(metadata=STATIC)
    label: str = field(metadata=STATIC)  # the distribution, as the user's language names it
    shape: Shape = field(metadata=STATIC)
    family: Family
    weight: Any = None  # 0 masks a summand, whatever its parameters are; None is 1
    guarded: tuple[str, ...] = field(default=(), metadata=STATIC)  # those of `family.positive` that are latent

    @property
    def outline(self) -> tuple[str, str, Shape]:
        return self.site, self.label, self.shape

    def summands(self) -> Array:
        return _summands(self.family, self.weight, self.shape, self.guarded)


@partial(jax.jit, static_argnums=(2, 3))
def _summands(family: Family, weight: Any, shape: Shape, guarded: tuple[str, ...]) -> Array:
    family = jax.tree.map(lambda x: jnp.asarray(x, float), family)
    summands = family.log_density()
    for role in guarded:
        event_axes = tuple(range(-family.event_ndims.get(role, 0), 0))
        summands = jnp.where(jnp.all(getattr(family, role) > 0, event_axes), summands, -jnp.inf)
    if weight is not None:
        summands = jnp.where(weight != 0, weight * summands, 0)
    return jnp.broadcast_to(summands, shape)


def term_of(site: str, label: str, family: Family, shape: Shape = (), weight: Any = None) -> Term:
    """Its shape is `shape`, broadcast against those of its parameters and its weight."""
    shapes = [np.shape(x)[: np.ndim(x) - family.event_ndims.get(role, 0)] for role, x in family.by_role().items()]
    return Term(site, label, np.broadcast_shapes(shape, np.shape(weight), *shapes), family, weight)


@register_dataclass
@dataclass(frozen=True)
class Quantity:
    """A function of the sites, to be stored with the draws."""

    name: str = field(metadata=STATIC)
    value: Any
    # For a deviance, the `outline` of each term in it. If its value is None, it is that of all its `sites`' terms.
    outlines: tuple[tuple[str, str, Shape], ...] = field(default=(), metadata=STATIC)
    sites: tuple[str, ...] = field(default=(), metadata=STATIC)


@register_dataclass
@dataclass(frozen=True)
class Observation:
    """An observed site. If it may have gaps, its `value` is `marked`, and its terms are computed from that."""

    site: str = field(metadata=STATIC)
    value: Any
    event_ndim: int = field(default=0, metadata=STATIC)
    gaps: Any = None  # where the value is NaN, and that matters
    stand_in: Any = None  # any value in the support


@register_dataclass
@dataclass(frozen=True)
class Requirement:
    """That a parameter be in its range. It reads "At `site`, the {subject} must {demand}"."""

    site: str = field(metadata=STATIC)
    subject: str = field(metadata=STATIC)
    demand: str = field(metadata=STATIC)
    event_ndim: int = field(metadata=STATIC)
    value: Any
    is_broken: Any  # for each number, vector or matrix that is not masked


@register_dataclass
@dataclass(frozen=True)
class Probabilities:
    """Vectors that must sum to 1 wherever `counts` is true."""

    site: str = field(metadata=STATIC)
    value: Any
    counts: Any


@register_dataclass
@dataclass(frozen=True)
class Simulator:
    """How to draw a site from its own distribution: `draw(key, parameters)`, which compares by value."""

    site: str = field(metadata=STATIC)
    owner: str = field(metadata=STATIC)  # the site that its terms name: another, if that is sampled through this one
    draw: Callable[[Array, tuple[Any, ...]], Array] = field(metadata=STATIC)
    parameters: tuple[Any, ...]
    is_recursive: bool = field(default=False, metadata=STATIC)  # whether its first axis may be the steps of a loop
    passes: int = field(default=0, metadata=STATIC)  # for any other recursion, at least the length of its longest chain


@register_dataclass
@dataclass
class Draft:
    """All the parts, as a front end or a rewrite collects them. A site comes after those that its prior depends on."""

    sites: list[Site] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    quantities: list[Quantity] = field(default_factory=list)
    observations: list[Observation] = field(default_factory=list)
    requirements: list[Requirement] = field(default_factory=list)
    probabilities: list[Probabilities] = field(default_factory=list)
    simulators: list[Simulator] = field(default_factory=list)
