"""Normal conditionals: every term is quadratic in the sites, so a gradient and a Hessian give the parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._core.kernel import Block, State
from jgibbs._derive.analysis.blanket import Blanket, colours
from jgibbs._derive.blocks import Elements, PartBlock, Refusal, Tables, described
from jgibbs._kernels.gibbs import gibbs
from jgibbs._kernels.ordered import ordered
from jgibbs.dist import _linalg

_SMALL_BLOCK, _LARGEST_BLOCK, _MOST_COLOURS = 32, 1000, 8


def require_quadratic(blanket: Blanket) -> None:
    for term in blanket.terms:
        roles = blanket.roles(term)
        if term.family not in ("Normal", "HalfNormal", "MultivariateNormal"):
            raise Refusal(f"`{term.site}` has a {term.family} term")
        if others := set(roles) - {"value", "loc"}:
            raise Refusal(f"it is in the {min(others)} of `{term.site}`")
        if not all(role.linear for role in roles.values()):
            raise Refusal(f"the mean of `{term.site}` is not linear in it")
    if not blanket.terms:
        raise Refusal("no term depends on it")


def is_quadratic(blanket: Blanket) -> bool:
    try:
        require_quadratic(blanket)
    except Refusal:
        return False
    return True


def _slopes(blanket: Blanket, state: State, data: Any, at: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The gradient, and a function that multiplies by the Hessian."""
    split = Elements(blanket.program, blanket.names).split
    return jax.linearize(jax.grad(lambda x: blanket.program.total(blanket.terms, state | split(x), data)), at)


def _univariate(blanket: Blanket, slots: Any, state: State, data: Any) -> dist.Distribution:
    """For elements that are independent given the rest: those at `slots(data)`, or with None all."""
    site, active = blanket.sites[0], jnp.ones(blanket.size)
    if slots:
        active = jnp.zeros(blanket.size).at[slots(data)].set(1)
    at = (1 - active) * jnp.ravel(state[site.name]) if slots else jnp.zeros(blanket.size)
    gradient, times_hessian = _slopes(blanket, state, data, at)

    def chosen(x: Array) -> Array:
        x = x.reshape(site.example.shape) if x.shape == (blanket.size,) else jnp.broadcast_to(x, site.example.shape)
        return x.ravel()[slots(data)] if slots else x

    gradient, precision = chosen(gradient), chosen(-times_hessian(active))
    if not blanket.is_bounded_beyond(-np.inf, np.inf):
        return dist.Normal(gradient / precision, precision**-0.5)
    lower, upper = (jnp.broadcast_to(end, site.example.shape) for end in blanket.program.bounds(site.name, state, data))
    lower, upper = chosen(lower.ravel()), chosen(upper.ravel())
    # With no information, as in an empty mixture component, a normal this wide is flat to the last bit.
    mean = jnp.where(precision > 0, gradient / jnp.where(precision > 0, precision, 1), lower)
    return dist.Truncated(
        dist.Normal(mean, jnp.where(precision > 0, precision, (1e9 * (upper - lower)) ** -2) ** -0.5), lower, upper
    )


def _multivariate(blanket: Blanket, slots: Any, state: State, data: Any) -> dist.MultivariateNormal:
    """A row for each independent set of elements. One product with the Hessian gives a column of every set's block."""
    rows = slots(data)
    gradient, times_hessian = _slopes(blanket, state, data, jnp.zeros(blanket.size))
    probes = jax.vmap(lambda column: jnp.zeros(blanket.size).at[column].set(1, mode="drop"))(rows.T)
    gradient, columns = (
        x.at[..., rows].get(mode="fill", fill_value=0) for x in (gradient, jax.vmap(times_hessian)(probes))
    )
    padding = (rows == blanket.size)[..., None] * jnp.eye(rows.shape[1])
    return dist.MultivariateNormal.from_information(gradient, padding - jnp.moveaxis(columns, 0, -1))


def _marginal(blanket: Blanket, slots: Any, name: str, state: State, data: Any) -> dist.Normal:
    joint, split = _multivariate(blanket, slots, state, data), Elements(blanket.program, blanket.names).split
    sd = jnp.sqrt(jnp.diagonal(_linalg.inverse(joint.precision), axis1=-2, axis2=-1))
    return dist.Normal(
        *(split(jnp.zeros(blanket.size).at[slots(data)].set(x, mode="drop"))[name] for x in (joint.mean, sd))
    )


def normal_rule(blanket: Blanket, tables: Tables) -> list[Block]:
    require_quadratic(blanket)
    name, bounded = blanket.names[0], blanket.is_bounded_beyond(-np.inf, np.inf)
    elements, family = Elements(blanket.program, blanket.names), "truncated normal" if bounded else "normal"
    if blanket.sites[0].kind == "ordered":
        if not blanket.independent or blanket.sites[0].example.ndim != 1:
            raise Refusal("its elements are tied by more than their order")
        return described(ordered(name, partial(_univariate, blanket, None), "increasing"), "normal, in order")
    if blanket.independent and len(blanket.names) == 1:
        return described(
            gibbs(**{name: partial(_univariate, blanket, None)}), family + ", all at once" * (blanket.size > 1)
        )

    largest = blanket.largest_component
    sets = colours(blanket.ties, blanket.size, _MOST_COLOURS) if len(blanket.names) == 1 else None
    if sets and (bounded or largest > _SMALL_BLOCK):
        note = f"{family}, in {len(sets)} sets that are each independent"
        return [
            PartBlock(name, elements, slots, partial(_univariate, blanket, slots), part=f" set {i + 1}", note=note)
            for i, slots in enumerate(map(tables.add, sets))
        ]
    if bounded or largest > _LARGEST_BLOCK:
        raise Refusal(f"{largest} of its elements are tied together{', under bounds' * bounded}")
    sizes = np.bincount(blanket.components)
    rows = np.full((len(sizes), largest), blanket.size)
    rows[np.arange(largest) < sizes[:, None]] = np.argsort(blanket.components, kind="stable")
    slots = tables.add(rows)
    note = f"multivariate normal, {len(sizes)} block(s) of up to {largest}"
    marginal = partial(partial, _marginal, blanket, slots)
    return [PartBlock(name, elements, slots, partial(_multivariate, blanket, slots), marginal, note=note)]
