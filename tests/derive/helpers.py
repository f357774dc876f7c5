from dataclasses import replace

import jax

import jgibbs as jg
from jgibbs._derive.checks.validation import validate
from jgibbs._languages.numpyro.audit import audit
from jgibbs._languages.numpyro.call import Call
from jgibbs._languages.numpyro.front import translated


def updates(program, *arguments):
    """Each variable's update and its note, as they are printed."""
    blocks = jg.from_numpyro(program, *arguments).kernel.blocks
    words = {block: "; ".join(filter(None, [block.method, block.note])) for block in blocks if not block.is_extra}
    return {", ".join(block.names): text.removeprefix("exact draw: ") for block, text in reversed(words.items())}


def audited(program, *arguments):
    """The front end's `Program`, after all its checks."""
    with jax.enable_x64(True):
        front = Call.of(program, arguments, {}).traced(translated)
        audit(front, validate(front.program))
        return front.program


def rewritten(program, *arguments):
    """The `Program` that the sampler is derived from."""
    model = jg.from_numpyro(program, *arguments)
    return replace(model._program, constants=model.data["constants"])


def log_densities(program):
    """A compiled function from a state to each site's log density."""

    def totals(state):
        return {term.site: program.total(program.terms_of(term.site), state, program.data) for term in program.terms}

    return jax.jit(totals)
