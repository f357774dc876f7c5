from functools import partial

import jax

from jgibbs._derive.assemble import draft
from jgibbs._derive.numpyro_front import Front


def drafted(program, *arguments):
    """The derived model, without the pilot run and the check."""
    with jax.enable_x64(True):
        return draft(Front(partial(program, *arguments)).program)


def updates(program, *arguments):
    blocks = drafted(program, *arguments).kernel.blocks
    return {", ".join(block.names): block.note for block in reversed(blocks) if block.names}
