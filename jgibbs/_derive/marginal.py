"""The joint density with one block integrated out, in which `starts` looks for modes and weighs regions.

With group effects or labels left in, there is often no mode. At any value of the block's sites, the marginal density is
the joint over their conditional; it is taken at the likeliest.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jgibbs import dist
from jgibbs._core.kernel import Block, Kernel, State
from jgibbs._derive.choices import Choice
from jgibbs._derive.program import Program
from jgibbs._derive.updates import banded, enumeration, normal, paths
from jgibbs._derive.updates.tools.blocks import PartBlock, Summing
from jgibbs._derive.updates.tools.indicators import IndicatorBlock
from jgibbs._derive.updates.tools.integrating import height_without
from jgibbs._derive.updates.tools.labels import Offset
from jgibbs._derive.updates.tools.quadratic import Banded
from jgibbs._kernels.gibbs import GibbsBlock
from jgibbs.dist import _linalg
from jgibbs.dist._special import LOG_ROOT_TWO_PI


def block_to_integrate_out(updates: list[tuple[Choice, Kernel]]) -> Block | None:
    """The largest site of labels, or else the largest normal block."""
    candidates = [
        (choice.blanket.site.kind == "discrete", choice.blanket.size, kernel.blocks[-1])
        for choice, kernel in updates
        if choice.exact in (banded, enumeration, normal, paths) and _draws_all_at_once(kernel.blocks[-1])
    ]
    return max(candidates, key=lambda candidate: candidate[:2])[2] if candidates else None


def _draws_all_at_once(block: Block) -> bool:
    return type(block) in (GibbsBlock, IndicatorBlock) or (isinstance(block, PartBlock) and block.marginal is not None)


def marginal_density(program: Program, block: Any, state: State, data: Any) -> Array:
    if isinstance(block, Summing) or isinstance(block.conditional, Banded):
        return height_without(program, program.terms, [block], state, data)
    if isinstance(block, IndicatorBlock):
        conditional: Any = block.labels(None, state, data)
        at = {block.name: block.open.placed(_likeliest(conditional), 0, data)}
        log_peak = jax.nn.log_sigmoid(jnp.where(conditional.logits > 0, conditional.logits, -conditional.logits)).sum()
    elif isinstance(block, PartBlock):
        conditional = block.conditional(state, data)
        # The padding has a precision of 1, and so adds nothing.
        at = block.placed(stop_gradient(conditional.mean), state, data)
        log_peak = _log_determinant(conditional.precision).sum() / 2 - block.target.size * LOG_ROOT_TWO_PI
    else:
        conditional = block.conditional(state, data)
        at = {block.name: _likeliest(stop_gradient(conditional))}
        log_peak = conditional.log_density(at[block.name]).sum()
    return program.total(program.terms, state | at, data) - log_peak


def _likeliest(conditional: Any) -> Array:
    if isinstance(conditional, dist.Truncated):
        # Strictly inside, since a bound may be open.
        base, lower, upper = conditional.base, conditional.lower, conditional.upper
        step = jnp.minimum(base.sd / (1 + abs(jnp.clip(base.mean, lower, upper) - base.mean) / base.sd), upper - lower)
        return jnp.clip(base.mean, lower + step / 2, upper - step / 2)
    if isinstance(conditional, Offset):
        return conditional.first + _likeliest(conditional.index)
    if isinstance(conditional, dist.Normal):
        return conditional.mean
    logits = conditional.logits
    return (logits > 0).astype(int) if isinstance(conditional, dist.Bernoulli) else logits.argmax(-1)


@jax.custom_jvp
def _log_determinant(matrices: Array) -> Array:
    """Its derivative has a formula, which compiles far sooner than one taken through the factorisation."""
    return _linalg.log_determinant(_linalg.cholesky(matrices))


@_log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _log_determinant(primals[0]), jnp.sum(_linalg.inverse(primals[0]) * tangents[0], (-2, -1))
