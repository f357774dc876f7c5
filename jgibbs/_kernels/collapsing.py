"""Collapsed Gibbs sampling (Liu, 1994): updates with some variables integrated out, and then a draw of those."""

from dataclasses import replace

from jgibbs._core.kernel import Conditional, Kernel, KernelLike, compose
from jgibbs._kernels.gibbs import GibbsBlock, in_turn


def collapsed(kernel: KernelLike, /, **conditionals: Conditional) -> Kernel:
    """A kernel that applies `kernel` with some variables integrated out, and then draws those again.

    A group sd and its effects pin each other down when the sd is small. Without the effects, it moves freely.

    Args:
        kernel: It must leave invariant the posterior of the other variables, and must not read the named ones.
        conditionals: For each variable that is integrated out, `(state, data) -> distribution`. They are drawn in the
            order given, so each has those after it still integrated out.
    """
    redraws, names = in_turn("collapsed", GibbsBlock, conditionals).blocks, tuple(conditionals)
    blocks = compose(kernel).blocks
    if updated := [name for block in blocks for name in block.names if name in names]:
        raise ValueError(f"`kernel` updates `{updated[0]}`, which is to be integrated out. Take it out of `kernel`.")
    inner = [replace(block, integrates_out=block.integrates_out + names, tags=block.tags + names) for block in blocks]
    after = [replace(block, integrates_out=names[place + 1 :], redraws=True) for place, block in enumerate(redraws)]
    return Kernel((*inner, *after))
