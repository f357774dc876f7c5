"""Normal conditionals: every term is quadratic in the sites, so a gradient and a Hessian give the parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket, independent_sets
from jgibbs._derive.analysis.forms import why_not_quadratic
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.families import HalfNormal, MultivariateNormal, Normal
from jgibbs._derive.updates.tools.blocks import Grid, PartBlock, Table, Tables, described, of_site, set_by_set
from jgibbs._derive.updates.tools.indicators import overrelaxed_beside_indicators
from jgibbs._derive.updates.tools.quadratic import Slopes, slopes_of_terms
from jgibbs._kernels.gibbs import gibbs
from jgibbs._kernels.ordered import ordered
from jgibbs.dist import _linalg

_SMALL_BLOCK, _LARGEST_BLOCK = 32, 1000


def suits(blanket: Blanket) -> bool:
    return blanket.site.kind in ("interval", "ordered") and blanket.has_prior(Normal, HalfNormal, MultivariateNormal)


def why_not(blanket: Blanket) -> str | None:
    if reason := why_not_quadratic(blanket):
        return reason
    if blanket.site.kind == "ordered":
        is_simple = blanket.independent and len(blanket.site.shape) == 1
        return None if is_simple else "its elements are tied by more than their order"
    if _is_elementwise(blanket) or _sets(blanket):
        return None
    if not blanket.is_unbounded:
        return f"{blanket.largest_component} of its elements are tied together, under bounds"
    is_too_large = blanket.largest_component > _LARGEST_BLOCK
    return f"{blanket.largest_component} of its elements are tied together" if is_too_large else None


def build(blanket: Blanket, tables: Tables, target: Target | None = None) -> Kernel:
    """Another `target` than the blanket's must be quadratic too, with the same ties."""
    name, target, is_truncated = blanket.site.name, target or blanket.target, not blanket.fills(-np.inf, np.inf)
    univariate, family = Fixed(_univariate, target, is_truncated), "truncated normal" if is_truncated else "normal"
    if blanket.site.kind == "ordered":
        return described(ordered(name, Fixed(univariate, None), "increasing"), family="normal")
    if _is_elementwise(blanket):
        kernel = described(gibbs(**{name: Fixed(univariate, None)}), family=family)
        return overrelaxed_beside_indicators(blanket, kernel) if target == blanket.target else kernel
    if sets := _sets(blanket):
        return set_by_set(target, sets, tables, univariate, family)

    sizes, largest = np.bincount(blanket.components), blanket.largest_component
    rows = np.full((len(sizes), largest), blanket.size)
    rows[np.arange(largest) < sizes[:, None]] = np.argsort(blanket.components, kind="stable")
    slots = tables.slots(rows, blanket.size)
    joint, marginal = Fixed(_multivariate, target, slots), Fixed(_marginal, target, slots)
    note = f"{largest} numbers together" if len(sizes) == 1 else f"{len(sizes)} groups of up to {largest} numbers"
    return Kernel((PartBlock(name, target, slots, joint, marginal, family="multivariate normal", note=note),))


def _is_elementwise(blanket: Blanket) -> bool:
    return blanket.independent and len(blanket.names) == 1


def _sets(blanket: Blanket) -> list[np.ndarray] | None:
    """Of independent elements, where one joint draw would be too dear or has no formula."""
    if len(blanket.names) > 1 or (blanket.is_unbounded and blanket.largest_component <= _SMALL_BLOCK):
        return None
    return independent_sets(blanket.ties, blanket.size)


def _slopes(target: Target, state: State, data: Any, at: Array) -> Slopes:
    """Another kind of target has more in its density than its terms."""
    if type(target) is Target:
        return slopes_of_terms(target, state, data, at)
    return Slopes.of(lambda flat: target.log_density(state | target.split(flat), data), at)


def _univariate(target: Target, is_truncated: bool, slots: Table | None, state: State, data: Any) -> dist.Distribution:
    """For elements that are independent given the rest: those at `slots(data)`, or with None all."""
    if slots:
        is_drawn = jnp.zeros(target.size).at[slots(data)].set(1)
        at = (1 - is_drawn) * target.flat(state)
    else:
        is_drawn, at = jnp.ones(target.size), jnp.zeros(target.size)

    def drawn_part(flat: Array) -> Array:
        return flat[slots(data)] if slots else flat.reshape(target.site.shape)

    gradient, times_hessian = _slopes(target, state, data, at)
    gradient, precision = drawn_part(gradient), drawn_part(-times_hessian(is_drawn))
    if not is_truncated:
        return dist.Normal(gradient / precision, precision**-0.5)
    lower, upper = (drawn_part(jnp.broadcast_to(x, target.site.shape).ravel()) for x in target.bounds(state, data))
    # With no information, as in an empty mixture component, a normal this wide is flat to the last bit.
    is_informed = precision > 0
    mean = jnp.where(is_informed, gradient / jnp.where(is_informed, precision, 1), lower)
    sd = jnp.where(is_informed, jnp.where(is_informed, precision, 1) ** -0.5, 1e9 * (upper - lower))
    return dist.Truncated(dist.Normal(mean, sd), lower, upper)


def _multivariate(target: Target, slots: Table | Grid, state: State, data: Any) -> dist.MultivariateNormal:
    """A row for each independent group. One product with the Hessian gives a column of every group's block."""
    rows = slots(data)
    gradient, times_hessian = _slopes(target, state, data, jnp.zeros(target.size))

    def column_of_hessians(unit: Array) -> Array:
        probe = slots.put(jnp.zeros(target.size), jnp.broadcast_to(unit, rows.shape), data)
        return slots.take(times_hessian(probe), data)

    hessians = jax.vmap(column_of_hessians, out_axes=-1)(jnp.eye(rows.shape[1]))
    padding = (rows == target.size)[..., None] * jnp.eye(rows.shape[1])
    return dist.MultivariateNormal.from_information(slots.take(gradient, data), padding - hessians)


def _marginal(target: Target, slots: Table | Grid, name: str, state: State, data: Any) -> dist.Normal:
    joint = _multivariate(target, slots, state, data)
    sd = jnp.sqrt(jnp.diagonal(_linalg.inverse(joint.precision), axis1=-2, axis2=-1))
    return dist.Normal(*(of_site(target, slots, name, data, x) for x in (joint.mean, sd)))
