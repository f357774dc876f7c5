"""One Hamiltonian step for several sites, perhaps with hidden states or conjugate effects integrated out."""

from collections.abc import Sequence
from typing import Any

from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.updates.tools.blocks import Tables
from jgibbs._derive.updates.tools.charting import charts_for
from jgibbs._derive.updates.tools.integrating import height_without
from jgibbs._derive.updates.tools.standardising import Standardised
from jgibbs._kernels.collapsing import with_redraws
from jgibbs._kernels.hamiltonian.block import HamiltonianBlock


def build(sites: Sequence[Blanket], redraws: Sequence[tuple[Blanket, Any]], tables: Tables, reason: str) -> Kernel:
    """`redraws` has each site that is integrated out, with the block of its exact draw."""
    program, blankets = sites[0].program, [*sites, *(blanket for blanket, _ in redraws)]
    # A site's own chart keeps it inside bounds that no other site can move.
    needed = [t for b in blankets for t in b.all_terms if t in b.terms or program.reads(t) != {b.site.name}]
    terms, draws = tuple(term for term in program.terms if term in needed), tuple(block for _, block in redraws)
    charts = charts_for(sites, set(program.shapes) - {name for block in draws for name in block.names}, tables)
    standardised = [f"`{chart.name}`" for chart in charts if isinstance(chart, Standardised)]
    note = reason + f"; {', '.join(standardised)} centred as far as the data say" * bool(standardised)
    height = Fixed(height_without, program.code, terms, draws)
    return with_redraws(Kernel((HamiltonianBlock(charts[0].name, charts, height, note=note),)), draws)
