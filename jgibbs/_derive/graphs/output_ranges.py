"""Bounds on a program's outputs."""

from jgibbs._derive.graphs.ranges import Range, ranges_of
from jgibbs._derive.program import Program


class OutputRanges:
    """`ranges(output)` holds for all values of the sites."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._inputs = [*map(Range.of, program.constants), *[Range()] * len(program.sites)]
        for place, site in enumerate(program.sites, len(program.constants)):
            whole = Range(self(site.lower).lower, self(site.upper).upper, site.kind == "discrete")
            whole = Range(0, 1) if site.kind == "simplex" else whole
            self._inputs[place] = whole if whole.is_whole else whole.interior()

    def __call__(self, output: int) -> Range:
        return ranges_of(self._program.part(output), self._inputs)[0]
