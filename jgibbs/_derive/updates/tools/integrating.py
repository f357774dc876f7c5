"""The log density with some sites integrated out, from the blocks that draw them exactly.

At any value of a site, the density without it is the joint over its conditional. A central one rounds least.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jgibbs import dist
from jgibbs._core.kernel import State
from jgibbs._derive.parts import Term
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import Summing
from jgibbs.dist._banded import NormalChains

# Of a shape, or of a chain's precision beside its least pivot. The log density's is some thirty times that.
_COARSEST_ROUNDING = 0.002


def height_without(program: Program, terms: Sequence[Term], blocks: Sequence[Any], state: State, data: Any) -> Array:
    """No two of the blocks' sites may share a term."""
    total = jnp.zeros(())
    for block in blocks:
        if isinstance(block, Summing):
            terms = [term for term in terms if term not in block.summed_terms]
            total += block.log_total(state, data)
            continue
        centre, log_density, size = _at_centre(program, block, state, data)
        # Where huge numbers cancel, the spikes of their noise would trap a chain. A step to there diverges.
        is_resolved = jnp.all(size < largest_resolved(total.dtype))
        state, total = state | centre, total + jnp.where(is_resolved, -log_density, -jnp.inf)
    return total + program.total(terms, state, data)


def sizes_that_cancel(program: Program, blocks: Sequence[Any], state: State, data: Any) -> list[Array]:
    """For each block that is not `Summing`. No step goes where that is beyond `largest_resolved`."""
    return [jnp.max(_at_centre(program, block, state, data)[2]) for block in blocks]


def largest_resolved(dtype: Any) -> float:
    return _COARSEST_ROUNDING / float(jnp.finfo(dtype).eps)


def _at_centre(program: Program, block: Any, state: State, data: Any) -> tuple[State, Array, Any]:
    """The block's sites there, their conditional's log density, and the size of the numbers that cancel in it."""
    conditional = block.conditional(state, data)
    if isinstance(conditional, NormalChains):
        mean, log_density, least_share = conditional.peak()
        return block.placed(stop_gradient(mean), state, data), log_density, 1 / jnp.maximum(least_share, 0)
    centre, size = _centre_and_size(conditional)
    centre = jnp.broadcast_to(stop_gradient(centre), program.site(block.name).shape)
    return {block.name: centre}, conditional.log_density(centre).sum(), size


def _centre_and_size(conditional: Any) -> tuple[Array, Any]:
    """A 1 keeps it from a bound, where tiny shapes would put it."""
    match conditional:
        case dist.Beta(a=a, b=b):
            return (a + 1) / (a + b + 2), a + b
        case dist.Dirichlet(alpha=alpha):
            return (alpha + 1) / (alpha + 1).sum(-1, keepdims=True), alpha
        case dist.InverseGamma(shape=shape, scale=scale):
            return scale / (shape + 1), shape
    return (conditional.shape + np.float64(1)) / conditional.rate, conditional.shape
