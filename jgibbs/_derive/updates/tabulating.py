"""A proposal from a table, for one number whose posterior involves no other site. Unlike a slice, it crosses gaps."""

import math

from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.program import Program
from jgibbs._derive.updates.tools.blocks import described
from jgibbs._kernels.tabulated import tabulated

_MOST_WORK = 2000  # numbers computed for one value; the table takes some thousands of values


def applies(blanket: Blanket) -> bool:
    program, site = blanket.program, blanket.site
    if site.kind != "interval" or site.shape or program.reads(blanket.all_terms) != {site.name}:
        return False
    steps = program.part(blanket.all_terms).steps
    work = sum(math.prod(program.graph.types[number].shape) for step in steps for number in step.outputs)
    work += sum(math.prod(term.shape) for term in blanket.all_terms)
    return work <= _MOST_WORK and not any(step.name in ("scan", "while") for step in steps)


def build(blanket: Blanket) -> Kernel:
    total = Fixed(Program.total, blanket.program.code, tuple(blanket.all_terms))
    kernel = tabulated(blanket.site.name, total, support=blanket.support)
    return described(kernel, note="again, to help mixing", is_extra=True)
