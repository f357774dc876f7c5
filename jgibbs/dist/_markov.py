"""Chains of finite states, by forward filtering and backward sampling (Carter and Kohn, 1994; Chib, 1996).

The filter works with logs, so no path is lost to underflow, and a weight of 0 is legal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jgibbs.dist._base import Distribution, as_count
from jgibbs.dist._random import Shape, uniform


class _Filtered(NamedTuple):
    """A step's window has the states from its oldest to its own, on the axes after the first."""

    log_total: Array  # for each column
    last: Array  # the probabilities of the last window's states but the oldest, as one axis
    oldest: Array  # for each step, those of its window's oldest state given the others, which are one axis


class MarkovChains(Distribution):
    """Each column of a matrix of states is an independent chain, whose steps are the rows.

    `log_weights` has the axes (step, state, ..., state, column). With n axes of states, a step's entry is for its own
    state on the last, and the n - 1 before it on the others. A path's probability goes by the sum of its entries.
    States before the first step count as 0.
    """

    _support = "discrete"
    _event_ndim = 2

    def __init__(self, log_weights: Any) -> None:
        self.log_weights = jnp.asarray(log_weights, float)

    def _batch_shape(self) -> Shape:
        return ()

    def log_totals(self) -> Array:
        """For each column, of all its paths' weights. Its derivatives cost one more pass."""
        return _log_totals(self.log_weights)

    def probabilities(self) -> Array:
        """Of each step's own state, with the axes (step, column, state)."""
        windows = _smoothed(_filtered(self.log_weights)).reshape(self.log_weights.shape)
        return jnp.moveaxis(windows.sum(tuple(range(1, windows.ndim - 2))), 1, -1)

    def _log_density(self, x: Array) -> Array:
        count, chosen = self.log_weights.shape[1], self.log_weights
        for lag in reversed(range(chosen.ndim - 2)):
            earlier = jnp.pad(x, [(lag, 0), (0, 0)])[: len(x)]
            is_taken = jnp.arange(count)[:, None] == earlier[:, None]
            chosen = jnp.where(jnp.expand_dims(is_taken, range(2, 2 + lag)), chosen, -jnp.inf).max(1)
        return chosen.sum() - self.log_totals().sum()

    def _sample(self, key: Array, shape: Shape) -> Array:
        if shape:
            raise ValueError("The conditional is for one matrix of states.")
        (steps, count, *_, columns), memory = self.log_weights.shape, self.log_weights.ndim - 3
        filtered, noise = _filtered(self.log_weights), uniform(key, (steps + 1, columns))
        is_valid = jnp.isfinite(filtered.log_total)
        if not memory:
            return as_count(_picked(jnp.moveaxis(filtered.oldest[:, :, 0], 1, 0), noise[1:]), is_valid)

        def back(window: Array, oldest: Array) -> tuple[Array, Array]:
            chosen = jnp.where(jnp.arange(len(oldest))[:, None] == window, oldest, 0).sum(0, dtype=int)
            return chosen * count ** (memory - 1) + window // count, window % count

        # Each oldest state is drawn for every window that might follow, which leaves the loop only a look-up.
        choices = _picked(jnp.moveaxis(filtered.oldest, 1, 0), noise[1:, None])
        return as_count(lax.scan(back, _picked(filtered.last, noise[0]), choices, reverse=True)[1], is_valid)


def _picked(probabilities: Array, noise: Array) -> Array:
    """An index along the first axis. Rounding never picks one whose probability is 0."""
    sums = _running_sums(probabilities)
    return jnp.sum(sums[:-1] < noise * sums[-1], 0, dtype=int)


def _running_sums(x: Array) -> Array:
    """In order, so that they never fall and a 0 adds nothing. XLA's `cumsum` may add in any order."""
    if len(x) > 8:
        return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(x[0]), x)[1]
    sums = [x[0]]
    for index in range(1, len(x)):
        sums.append(sums[-1] + x[index])
    return jnp.stack(sums)


def _summed(log_weights: Array) -> tuple[Array, Array]:
    """Over the first axis: the log of the sum, and each one's share, which is 0 if all are."""
    top = log_weights.max(0)
    weights = jnp.exp(log_weights - jnp.where(top == -jnp.inf, 0, top))
    total = weights.sum(0)
    return top + jnp.log(total), weights / jnp.where(total == 0, 1, total)


@jax.jit
def _filtered(log_weights: Array) -> _Filtered:
    steps, count, *_, columns = log_weights.shape
    table = log_weights.reshape(steps, count, -1, columns)
    if log_weights.ndim == 3:
        log_sums, oldest = _summed(jnp.moveaxis(table, 1, 0))
        return _Filtered(log_sums.sum((0, 1)), jnp.ones((1, columns)), jnp.moveaxis(oldest, 0, 1))

    def joined(earlier: Array, weights: Array) -> Array:
        return jnp.repeat(earlier.reshape(count, -1, columns), count, 1) + weights

    def forward(earlier: Array, weights: Array) -> tuple[Array, Array]:
        return _summed(joined(earlier, weights))

    start = jnp.full(table.shape[2:], -jnp.inf).at[0].set(0)
    end, oldest = lax.scan(forward, start, table)
    return _Filtered(*_summed(end), oldest)


def _smoothed(filtered: _Filtered) -> Array:
    """The probabilities of each window's states, given all the weights."""
    _, count, rest, columns = filtered.oldest.shape
    if rest == 1:
        return filtered.oldest

    def back(later: Array, oldest: Array) -> tuple[Array, Array]:
        return (oldest * later).reshape(rest, count, columns).sum(1), later

    return filtered.oldest * lax.scan(back, filtered.last, filtered.oldest, reverse=True)[1][:, None]


@jax.custom_jvp
def _log_totals(log_weights: Array) -> Array:
    return _filtered(log_weights).log_total


@_log_totals.defjvp
def _log_totals_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The slope in each entry is the probability that the path takes it."""
    filtered = _filtered(primals[0])
    windows = _smoothed(filtered)
    return filtered.log_total, jnp.sum(windows * tangents[0].reshape(windows.shape), (0, 1, 2))
