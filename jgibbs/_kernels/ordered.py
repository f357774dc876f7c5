"""Gibbs updates of a vector that must increase, decrease, or rise to a peak and fall.

An order is held as the direction of each link between neighbours: 1 for up, -1 for down, and 0 for free.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jgibbs._core.bookkeeping import Entry
from jgibbs._core.kernel import Conditional, Kernel, RememberingBlock, State
from jgibbs._kernels import piles
from jgibbs._kernels.gibbs import GibbsBlock, gibbs
from jgibbs._kernels.peak import exchangeable_log_weights, free_link, redeal
from jgibbs._problems import Order, check_order
from jgibbs.dist import Beta, Exponential, Gamma, Normal, Truncated, split
from jgibbs.dist._base import overrelax
from jgibbs.dist._random import fold, uniform
from jgibbs.dist._support import SupportLike, as_support
from jgibbs.dist._truncated import FAMILIES, can_truncate

# Neighbours closer than a random threshold, between these multiples of their sd, form a pile.
_THRESHOLDS = 0.02, 2.0
# In a vector this short, piles are loose unless two means contradict the order by this multiple of their summed sds.
_SHORT, _CONTRADICTION = 6, 2.0


class _Memory(NamedTuple):
    underflows: Any


@dataclass(frozen=True)
class _OrderedBlock(RememberingBlock, GibbsBlock):
    order: Order
    log_peak_weights: Callable[[Any], Any] | None
    kind, is_constrained = "ordered", True

    @property
    def label(self) -> str:
        return f"ordered({self.name}, {self.order!r})"

    @property
    def method(self) -> str:
        order = self.order if isinstance(self.order, str) else f"peaking at {self.order}"
        return f"exact draws between neighbours: {', '.join(filter(None, [self.family, order]))}"

    @property
    def memory_keys(self) -> _Memory:
        return _Memory(Entry.AT_BOUND.key(self.name))

    def supports(self, state: State, data: Any) -> dict[str, SupportLike | None]:
        return {self.name: self._parts(state, data)[0]._support}

    def _parts(self, state: State, data: Any) -> tuple[Any, Array, Array]:
        """The unconstrained conditional and its bounds, with one value of each parameter for each element."""
        shape = jnp.shape(state[self.name])
        if len(shape) != 1:
            raise ValueError(f"`{self.name}` must be a vector to have an order; it has shape {shape}.")
        cut = self.distribution(state, data)
        if not isinstance(cut, Truncated):
            if not can_truncate(cut):
                raise TypeError(f"The conditional of `{self.name}` must be a dist.{FAMILIES}, or one `Truncated`.")
            cut = Truncated(cut)
        if cut._batch_shape() not in ((), (1,), shape):
            raise ValueError(f"`{self.name}` has shape {shape}, but its conditional has shape {cut._batch_shape()}.")
        first, last = map(float, as_support(cut.base._support))
        parts = cut.base, jnp.maximum(cut.lower, first), jnp.minimum(cut.upper, last)
        return jax.tree.map(lambda parameter: jnp.broadcast_to(parameter, shape), parts)

    def _peak(self, x: Array) -> Any:
        check_order("order", self.order, len(x))
        peaks: dict[Order, Any] = {"increasing": len(x) - 1, "decreasing": 0, "unimodal": jnp.argmax(x)}
        return peaks.get(self.order, self.order)

    def given_rest(self, state: State, data: Any) -> Truncated:
        (base, lower, upper), x = self._parts(state, data), state[self.name]
        floor, cap = _room(x, _links(self._peak(x), len(x)))
        return Truncated(base, jnp.maximum(lower, floor), jnp.minimum(upper, cap))

    def log_conditional(self, state: State, data: Any, at: State) -> Array:
        value = at[self.name]
        peak = self._log_weights(data, len(value))[jnp.argmax(value)] if self.order == "unimodal" else 0
        return super().log_conditional(state, data, at) + peak

    def move(self, key: Array, state: State, data: Any, memory: _Memory) -> tuple[State, _Memory]:
        base, lower, upper = self._parts(state, data)
        x = jnp.asarray(state[self.name], float)
        links = _links(self._peak(x), len(x))
        if len(x) == 1:
            return {self.name: Truncated(base, lower, upper).sample(key)}, memory
        # A vector out of order has been broken by another block, and the NaN has that reported.
        in_order = (links * jnp.diff(x) >= 0).all()
        deal_key, link_key, pile_key, site_key = split(key, 4)
        if self.order == "unimodal":
            log_weights = self._log_weights(data, len(x))
            x = redeal(deal_key, x, base, lower, upper, log_weights)
            is_free = jnp.arange(len(links)) == free_link(link_key, jnp.argmax(x), log_weights)
            links = jnp.where(is_free, 0, _links(jnp.argmax(x), len(x)))
        move_piles = partial(_move_piles, pile_key, base=base, lower=lower, upper=upper, links=links)
        if isinstance(base, Normal) and len(x) <= _SHORT and self.order != "unimodal":
            x = lax.cond(_is_contradicted(base, self._peak(x)), move_piles, lambda x: x, x)
        else:
            x = move_piles(x)
        x = _move_sites(site_key, x, base, lower, upper, links)
        return {self.name: jnp.where(in_order, x, jnp.nan)}, self._count_underflow(memory, base, x)

    def _log_weights(self, data: Any, size: int) -> Array:
        if not self.log_peak_weights:
            return jnp.asarray(exchangeable_log_weights(size))
        weights = jnp.asarray(self.log_peak_weights(data), float)
        if weights.shape != (size,):
            raise ValueError(f"`log_peak_weights` must return {size} numbers; it returned shape {weights.shape}.")
        return weights

    def _count_underflow(self, memory: _Memory, base: Any, x: Array) -> _Memory:
        """Two neighbours that both round to the smallest float no longer know their order."""
        if not isinstance(base, Gamma | Beta):
            return memory
        both = jnp.maximum(x[1:], x[:-1]) < 1e8 * jnp.finfo(x.dtype).tiny
        before = 0.0 if memory.underflows is None else memory.underflows
        return _Memory(before + both.any().astype(float))

    def arrange(self, state: State, data: Any) -> State:
        if self.name not in state:
            return {}
        x = jnp.asarray(state[self.name], float)
        try:
            _, lower, upper = self._parts(state, data)
        except KeyError:  # the bounds may depend on a variable that has no start
            lower, upper = jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)
        peak, position = self._peak(x), jnp.arange(len(x))
        rising, falling = position <= peak, position >= peak
        # The largest value goes to the peak, and those on each side are sorted towards it.
        x = x.at[jnp.argmax(x)].set(x[peak]).at[peak].set(x.max())
        x = x[jnp.lexsort((jnp.where(rising, x, -x), jnp.sign(position - peak)))]
        # A lower bound binds all that are nearer the peak, and an upper bound all that are further out.
        floors = (
            lax.cummax(jnp.where(rising, lower, -jnp.inf)),
            lax.cummax(jnp.where(falling, lower, -jnp.inf), reverse=True),
        )
        caps = (
            lax.cummin(jnp.where(rising, upper, jnp.inf), reverse=True),
            lax.cummin(jnp.where(falling, upper, jnp.inf)),
        )
        floor = jnp.maximum(jnp.where(rising, floors[0], -jnp.inf), jnp.where(falling, floors[1], -jnp.inf))
        cap = jnp.where(rising, caps[0], caps[1])
        return {self.name: jnp.where((floor < cap).all(), jnp.clip(x, floor, cap), jnp.nan)}


def _links(peak: Any, size: int) -> Array:
    return jnp.where(jnp.arange(size - 1) < peak, 1, -1)


def _is_contradicted(base: Normal, peak: int) -> Array:
    """It must not depend on the elements' values."""
    size = len(base.mean)
    pairs = [*combinations(range(peak + 1), 2), *combinations(range(size - 1, peak - 1, -1), 2)]
    least, most = base.mean - _CONTRADICTION * base.sd, base.mean + _CONTRADICTION * base.sd
    return reduce(jnp.logical_or, [least[below] > most[above] for below, above in pairs])


def _room(x: Array, links: Array, margin: Any = 0.0) -> tuple[Array, Array]:
    """The interval that its neighbours leave to each element, keeping `margin` away across each link."""

    def tightest(sign: int) -> Array:
        before = jnp.where(sign * links > 0, sign * x[:-1] + margin, -jnp.inf)
        after = jnp.where(sign * links < 0, sign * x[1:] + margin, -jnp.inf)
        none = jnp.full(1, -jnp.inf)
        return sign * jnp.maximum(jnp.concatenate([none, before]), jnp.concatenate([after, none]))

    return tightest(1), tightest(-1)


def _half(parity: Array, tree: Any) -> Any:
    """The even or the odd elements. Of an odd number, the last also fills up the odd ones."""

    def half(x: Array) -> Array:
        padded = jnp.concatenate([x, x[-1:]]) if len(x) % 2 else x
        return jnp.where(parity == 0, padded[::2], padded[1::2])

    return jax.tree.map(half, tree)


def _move_sites(key: Array, x: Array, base: Any, lower: Array, upper: Array, links: Array) -> Array:
    def move(parity: Array, x: Array) -> Array:
        floor, cap = _room(x, links)
        cut = Truncated(*_half(parity, (base, jnp.maximum(lower, floor), jnp.minimum(upper, cap))))
        drawn = overrelax(cut, fold(key, parity), _half(parity, x))
        return jnp.where(jnp.arange(len(x)) % 2 == parity, drawn.repeat(2)[: len(x)], x)

    return lax.fori_loop(0, 2, move, x)


def _move_piles(key: Array, x: Array, base: Any, lower: Array, upper: Array, links: Array) -> Array:
    """Shift alternate piles. None may come within the threshold of the next, so the piles stay the same piles."""
    threshold_key, move_key, accept_key = split(key, 3)
    size, t, sd = len(x), piles.to_line(base, x), piles.spread(base)
    first, last = piles.to_line(base, lower), piles.to_line(base, upper)
    sd = jnp.minimum(sd, last - first)
    factor = _THRESHOLDS[0] * (_THRESHOLDS[1] / _THRESHOLDS[0]) ** uniform(threshold_key, ())
    threshold = factor * jnp.minimum(sd[1:], sd[:-1])
    joined = (links != 0) & (abs(jnp.diff(t)) < threshold)
    pile = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(~joined)])
    # Slots beyond the last pile repeat it, so that their parameters are valid.
    slot = jnp.minimum(jnp.arange(size), pile[-1])

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(values, pile, size)[slot]

    def highest(values: Array) -> Array:
        return jax.ops.segment_max(values, pile, size)[slot]

    centre = total(t) / total(jnp.ones(size))
    offset = t - centre[pile]
    distribution = piles.centre_distribution(base, offset, total)

    def move(parity: Array, x: Array) -> Array:
        floor, cap = _room(piles.to_line(base, x), jnp.where(joined, 0, links), threshold)
        floor, cap = highest(jnp.maximum(floor, first) - offset), -highest(offset - jnp.minimum(cap, last))
        # Rounding must not shut a pile out of its present place.
        floor, cap = jnp.minimum(floor, centre), jnp.maximum(cap, centre)
        ends = [jnp.where(jnp.isinf(end), end, piles.from_line(base, end)) for end in (floor, cap)]
        drawn = Truncated(*_half(parity, (distribution, *ends))).sample(fold(move_key, parity))
        new, moves = piles.to_line(base, drawn)[pile // 2], pile % 2 == parity
        if isinstance(base, Beta):
            gain = piles.log_beta_correction(base, new, offset) - piles.log_beta_correction(base, centre[pile], offset)
            moves &= (total(gain) > -Exponential(1).sample(accept_key, size))[pile]
        moved = jnp.where(moves, jnp.clip(piles.from_line(base, new + offset), lower, upper), x)
        # Nor may rounding turn a link round, as it could where the threshold is finer than floats are.
        return jnp.where((links * jnp.diff(moved) < 0).any(), x, moved)

    return lax.fori_loop(0, 2, move, x)


def ordered(
    name: str, conditional: Conditional, order: Order, *, log_peak_weights: Callable[[Any], Any] | None = None
) -> Kernel:
    """A kernel that updates the vector `name` under an order.

    It draws the even and then the odd elements between their neighbours. It also shifts piles of close neighbours
    together, so it keeps mixing when the data contradict the order. `sample` sorts the starts into the order.

    Args:
        name: The variable.
        conditional: `(state, data) -> distribution`: the conditional that its elements would have with no order,
            which must make them independent. It is a `Normal`, `Gamma`, `InverseGamma`, `Beta` or `Exponential`, and
            may be `Truncated` to give each element further bounds.
        order: "increasing", "decreasing", the position of a known peak (from 0), "unimodal" for an unknown peak, or
            None for no order.
        log_peak_weights: For an unknown peak, `data -> vector`: for each position, the log of the peak's prior
            probability less that of the probability that the unconstrained prior gives to that order. The default
            is right for a uniform peak and an exchangeable prior.
    """
    order = check_order("order", order)
    if not (log_peak_weights is None or (callable(log_peak_weights) and order == "unimodal")):
        raise TypeError('`log_peak_weights` must be a function of the data, and is for `order="unimodal"` only.')
    unconstrained = gibbs(**{name: conditional})
    return unconstrained if order is None else Kernel((_OrderedBlock(name, conditional, order, log_peak_weights),))
