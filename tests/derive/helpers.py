from functools import partial

import jax

from jgibbs._derive.assemble import draft
from jgibbs._languages.numpyro.audit import audit
from jgibbs._languages.numpyro.front import Front, front_for


def drafted(program, *arguments):
    """The derived model, without the pilot run and the check."""
    with jax.enable_x64(True):
        return draft(Front(partial(program, *arguments)).program)


def updates(program, *arguments):
    blocks = drafted(program, *arguments).kernel.blocks
    return {", ".join(block.names): block.note for block in reversed(blocks) if block.names}


def audited(program, *arguments):
    """The front end's work, with all its checks."""
    with jax.enable_x64(True):
        front = front_for(program, arguments, {})
        audit(front)
        return front


def log_densities(front):
    """A compiled function from a state to each site's log density."""
    program = front.program

    def totals(state):
        data = {"constants": program.constants}
        names = {term.site for term in program.terms}
        return {name: program.total([t for t in program.terms if t.site == name], state, data) for name in names}

    return jax.jit(totals)
