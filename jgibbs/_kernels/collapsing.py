"""Collapsed Gibbs sampling (Liu, 1994): updates with some variables integrated out, and then a draw of those."""

from collections.abc import Sequence
from dataclasses import replace

from jgibbs._core.kernel import Block, Conditional, Kernel, KernelLike, compose
from jgibbs._kernels.gibbs import GibbsBlock, in_turn


def collapsed(kernel: KernelLike, /, **conditionals: Conditional) -> Kernel:
    """A kernel that applies `kernel` with some variables integrated out, and then draws those again.

    A group sd and its effects pin each other down when the sd is small. Without the effects, it moves freely.

    Args:
        kernel: It must leave invariant the posterior of the other variables, and must not read the named ones.
        conditionals: For each variable that is integrated out, `(state, data) -> distribution`. They are drawn in the
            order given, so each has those after it still integrated out.
    """
    return with_redraws(kernel, in_turn("collapsed", GibbsBlock, conditionals).blocks)


def with_redraws(kernel: KernelLike, redraws: Sequence[Block]) -> Kernel:
    blocks, names = compose(kernel).blocks, _names_in(redraws)
    if updated := [name for block in blocks for name in block.names if name in names]:
        raise ValueError(f"`kernel` updates `{updated[0]}`, which is to be integrated out. Take it out of `kernel`.")
    inner = [replace(block, integrates_out=block.integrates_out + names, tags=block.tags + names) for block in blocks]
    later = [_names_in(redraws[place + 1 :]) for place in range(len(redraws))]
    after = [replace(block, integrates_out=out, redraws=True) for block, out in zip(redraws, later, strict=True)]
    return Kernel((*inner, *after))


def _names_in(blocks: Sequence[Block]) -> tuple[str, ...]:
    return tuple(name for block in blocks for name in block.names)
