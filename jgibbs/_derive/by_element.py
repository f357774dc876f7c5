"""Updates that need only each element's own share of the log density: enumeration, and slice sampling."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs import dist
from jgibbs._core.kernel import Block, State, compose
from jgibbs._derive.analysis.blanket import Blanket, colours
from jgibbs._derive.blocks import Elements, PartBlock, Tables, described
from jgibbs._derive.program import Term
from jgibbs._kernels.gibbs import gibbs
from jgibbs._kernels.slice import slice_sampler
from jgibbs.dist._random import fold

_MOST_COLOURS = 8
_MOST_VALUES = 10_000


def shares(blanket: Blanket, terms: Sequence[Term], tables: Tables) -> Callable[[State, Any], Array]:
    """A function that sums, for each element, the summands in which it appears."""

    def adder(term: Term) -> Callable[[Array, Any], Array]:
        pattern = blanket.dependence(term).pattern
        if pattern is None or blanket.size == 1:
            return lambda summands, data: summands.sum()
        if (
            pattern.nnz == pattern.shape[0] == blanket.size
            and (pattern.indices == np.arange(blanket.size)).all()
            and np.diff(pattern.indptr).all()
        ):
            return lambda summands, data: summands
        rows, columns = (tables.add(index) for index in pattern.nonzero())
        return lambda summands, data: jax.ops.segment_sum(summands[rows(data)], columns(data), blanket.size)

    adders = [adder(term) for term in terms]

    def total(state: State, data: Any) -> Array:
        parts = blanket.program.evaluate([term.log_density for term in terms], state, data)
        return sum(
            (add(jnp.ravel(part), data) for add, part in zip(adders, parts, strict=True)), jnp.zeros(blanket.size)
        )

    return total


class Offset(dist.Distribution):
    """A categorical index, counted from `first`."""

    _support = "discrete"

    def __init__(self, index: dist.Categorical, first: Any) -> None:
        self.index, self.first = index, first

    def _batch_shape(self) -> tuple[int, ...]:
        return self.index._batch_shape()

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        index = self.index.sample(key, shape)
        return jnp.where(index < 0, index, index + self.first.astype(int))

    def _log_density(self, x: Array) -> Array:
        return self.index.log_density(x - self.first)


def _values(blanket: Blanket) -> tuple[int, int]:
    """The least of a discrete site's values, and how many there are."""
    lower, upper = blanket.bounds
    if lower is None or upper is None or not np.max(upper) - np.min(lower) < _MOST_VALUES:
        raise ValueError(
            f"The discrete site `{blanket.names[0]}` has over {_MOST_VALUES:,} values, or a range that depends on "
            f"another site. Give it a fixed, shorter range, with zero probability where a value is impossible."
        )
    return int(np.min(lower)), int(np.max(upper) - np.min(lower)) + 1


def enumerated(blanket: Blanket, share: Any, slots: Any, state: State, data: Any) -> dist.Distribution:
    """The conditional of the elements at `slots(data)`, or with None of all."""
    site, (first, count) = blanket.sites[0], _values(blanket)

    def log_masses(value: Array) -> Array:
        x = jnp.ravel(state[site.name]).at[slots(data)].set(value) if slots else jnp.full(site.size, value)
        found = share(state | {site.name: x.reshape(site.example.shape)}, data)
        return found[slots(data)] if slots else found.reshape(site.example.shape)

    if (first, count) == (0, 2):
        return dist.Bernoulli(logits=log_masses(jnp.asarray(1)) - log_masses(jnp.asarray(0)))
    index = dist.Categorical(logits=jax.vmap(log_masses, out_axes=-1)(first + jnp.arange(count)))
    return Offset(index, jnp.asarray(first)) if first else index


def enumeration_rule(blanket: Blanket, tables: Tables) -> list[Block]:
    name, note = blanket.names[0], f"enumeration of {_values(blanket)[1]} values"
    share, sets = (
        shares(blanket, blanket.all_terms, tables),
        colours(blanket.possible_ties, blanket.size, _MOST_COLOURS),
    )
    if sets and len(sets) == 1:
        return described(
            gibbs(**{name: partial(enumerated, blanket, share, None)}), note + ", all at once" * (blanket.size > 1)
        )
    if sets:
        elements, note = (
            Elements(blanket.program, blanket.names),
            f"{note}, in {len(sets)} sets that are each independent",
        )
        return [
            PartBlock(
                name, elements, slots, partial(enumerated, blanket, share, slots), part=f" set {i + 1}", note=note
            )
            for i, slots in enumerate(map(tables.add, sets))
        ]

    def enumerate_in_turn(key: Array, state: State, data: Any) -> State:
        def draw(i: Array, x: Array) -> Array:
            value = enumerated(blanket, share, lambda data: i, state | {name: x}, data).sample(fold(key, i))
            return x.ravel().at[i].set(value).reshape(x.shape)

        return {name: lax.fori_loop(0, blanket.size, draw, jnp.asarray(state[name], int))}

    return described(enumerate_in_turn, f"`{name}`: {note}, one element at a time, since all are tied")


def declared_support(blanket: Blanket) -> Any:
    """What the engine is told. Bounds that vary are left to the support's own term."""
    site, (lower, upper) = blanket.sites[0], blanket.bounds
    if site.kind not in ("interval", "ordered"):
        return site.kind
    return -np.inf if lower is None else float(np.min(lower)), np.inf if upper is None else float(np.max(upper))


def slice_rule(blanket: Blanket, tables: Tables, reason: str) -> list[Block]:
    site, support = blanket.sites[0], declared_support(blanket)
    name, shape, why = site.name, site.example.shape, f"no exact update, because {reason}"
    sets = (
        colours(blanket.possible_ties, blanket.size, _MOST_COLOURS)
        if site.kind == "interval" and not blanket.bounds_itself
        else None
    )
    if not sets or len(sets) == blanket.size:
        return described(slice_sampler(name, partial(blanket.program.total, blanket.all_terms), support=support), why)
    share = shares(blanket, blanket.all_terms, tables)
    if len(sets) == 1:
        return described(
            slice_sampler(name, lambda state, data: share(state, data).reshape(shape), support=support),
            f"all at once; {why}",
        )

    def steps(part: str, slots: Any) -> Any:
        def take_set(key: Array, state: State, data: Any) -> State:
            return {part: jnp.ravel(state[name])[slots(data)]}

        def put_set(key: Any, state: State, data: Any) -> State:
            return {name: jnp.ravel(state[name]).at[slots(data)].set(state[part]).reshape(shape)}

        def log_density(state: State, data: Any) -> Array:
            return share(state | put_set(None, state, data), data)[slots(data)]

        return compose(take_set, slice_sampler(part, log_density, support=support), put_set)

    parts = [blanket.program.unused_name(f"_{name} set {i + 1}") for i in range(len(sets))]
    kernels = [steps(part, tables.add(chosen)) for part, chosen in zip(parts, sets, strict=True)]
    return described(compose(*kernels), f"`{name}` in {len(sets)} sets; {why}")
