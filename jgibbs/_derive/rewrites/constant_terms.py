"""Terms that no site can change are dropped, once they are seen to be possible."""

import numpy as np

from jgibbs._derive.checks.validation import summands_at
from jgibbs._derive.parts import Term
from jgibbs._derive.program import Program


def without_constant_terms(program: Program) -> Program:
    constant = [term for term in program.terms if not program.reads(term)]
    for term, summands in zip(constant, summands_at(program, constant, {}) if constant else (), strict=True):
        if not np.isfinite(summands).all():
            raise ValueError(
                f"The observations of `{term.site}` are impossible under its distribution, or not numbers."
            )
    kept = tuple(term for term in program.terms if term not in constant and not _is_all_masked(program, term))
    return program.with_terms(kept)


def _is_all_masked(program: Program, term: Term) -> bool:
    return term.weight is not None and not program.reads(term.weight) and not program.on_host(term.weight).any()
