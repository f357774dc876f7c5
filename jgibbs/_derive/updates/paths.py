"""Finite sites whose elements are tied in chains, as hidden states are: whole paths are drawn at once."""

from jgibbs._core.kernel import Kernel
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.updates.tools.blocks import Tables
from jgibbs._derive.updates.tools.paths import PathBlock

# The weights that each element needs are cheap up to here; and beyond, if all elements together need few.
_FEW_WEIGHTS, _MOST_WEIGHTS = 64, 2**19


def suits(blanket: Blanket) -> bool:
    return blanket.values is not None and blanket.size > 1 and not (blanket.bands and blanket.bands.width == 0)


def why_not(blanket: Blanket) -> str | None:
    bands, values = blanket.bands, blanket.values
    if not (bands and values):
        return "all its elements are tied"
    weights = len(values) ** (bands.width + 1)
    if weights > _FEW_WEIGHTS and weights * blanket.size > _MOST_WEIGHTS:
        return f"each of its elements is tied to as many as {bands.width} before it"
    return None


def build(blanket: Blanket, tables: Tables) -> Kernel:
    """It serves for independent labels too, where they are to be summed out."""
    assert blanket.bands
    return Kernel((PathBlock.of(blanket, blanket.bands, tables),))
