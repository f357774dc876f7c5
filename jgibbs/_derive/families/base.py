"""What a family is, and those of no particular form."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array


@dataclass_transform(frozen_default=True)
class Family:
    """A subclass is a frozen dataclass and a pytree."""

    event_ndims: ClassVar[Mapping[str, int]] = {}  # for the fields that are vectors or matrices
    # Where latent sites take one of these to 0 or below, the density is 0. A constant 0 makes a prior improper instead.
    positive: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        # With `register_dataclass`, families of as many fields have equal trees, and `jit` can take one for another.
        jax.tree_util.register_pytree_node(
            dataclass(frozen=True)(cls),
            lambda family: (tuple(family.by_role().values()), cls.__qualname__),
            lambda name, values: cls(*values),
        )

    def by_role(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def log_density(self) -> Array:
        raise NotImplementedError

    def shortfall(self) -> Any:
        """Where the density is 0, by how many a count misses, if that is known. It guides the search for starts."""
        return 0


class Other(Family):
    """A density that the front end has computed, and of whose form nothing is known."""

    summands: Any

    def log_density(self) -> Array:
        return self.summands


class Factor(Other):
    """A term that the user has written out."""


class Jacobian(Other):
    """Of a site that is sampled on another scale than its own."""


class Equal(Family):
    """That two numbers are, as a total and the sum of its parts."""

    difference: Any

    def log_density(self) -> Array:
        return jnp.where(self.difference == 0, 0, -jnp.inf)

    def shortfall(self) -> Any:
        return abs(self.difference)


class Support(Family):
    is_inside: Any

    def log_density(self) -> Array:
        return jnp.where(self.is_inside, 0, -jnp.inf)
