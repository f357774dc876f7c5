"""Two ways for an unknown peak to move. Updates within one order never would."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs.dist import Categorical, split
from jgibbs.dist._random import uniform


def exchangeable_log_weights(size: int) -> np.ndarray:
    """Of all arrangements of exchangeable values, C(size - 1, t) rise to a peak at t."""
    log_factorials = np.cumsum(np.log(np.maximum(np.arange(size), 1)))
    return log_factorials + log_factorials[::-1]


def free_link(key: Array, peak: Array, log_weights: Array) -> Array:
    """A link beside the peak, across which the peak may move in this sweep; -1 for none.

    A random level under the current peak's weight decides: above that level, both peaks weigh the same.
    """
    side, level = uniform(key, (2,))
    other = jnp.where(side < 0.5, peak - 1, peak + 1)
    current, proposed = (
        jnp.where(jnp.arange(len(log_weights)) == t, log_weights, -jnp.inf).max() for t in (peak, other)
    )
    return jnp.where(proposed - current > jnp.log(level), jnp.minimum(peak, other), -1)


def redeal(key: Array, x: Array, base: Any, lower: Array, upper: Array, log_weights: Array) -> Array:
    """Draw among all unimodal arrangements of the same values, which can take the peak to another hump.

    The values are dealt, smallest first, to the outermost free place on the left or the right. So forward filtering
    over how many have gone left sums over all arrangements, and the way back picks one.
    """
    side_key, peak_key = split(key)
    size, values, gone_left = len(x), jnp.sort(x), jnp.arange(len(x))

    def log_fit(value: Array) -> Array:
        return jnp.where((lower <= value) & (value <= upper), base.log_density(value), -jnp.inf)

    def forward(total: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        rank, value, u = step
        fit = log_fit(value)
        by_left = jnp.concatenate([jnp.full(1, -jnp.inf), (total + fit)[:-1]])
        by_right = total + jnp.roll(fit, rank + 1)
        total = jnp.logaddexp(by_left, by_right)
        return total, by_left - total > jnp.log(u)

    def backward(left: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        rank, went_left = step
        went = (went_left & (gone_left == left)).any()
        return left - went, jnp.where(went, left - 1, size - 1 - rank + left)

    ranks = jnp.arange(size - 1)
    steps: tuple[Array, ...] = (ranks, values[:-1], uniform(side_key, (size - 1,)))
    total, went_left = lax.scan(forward, jnp.where(gone_left == 0, 0.0, -jnp.inf), steps)
    peak = Categorical(logits=total + log_fit(values[-1]) + log_weights).sample(peak_key)
    steps = (ranks, went_left)
    places = jnp.append(lax.scan(backward, peak, steps, reverse=True)[1], peak)
    return jnp.where(peak >= 0, x.at[places].set(values), jnp.nan)
