"""Finite sites whose elements are tied in chains, as hidden states are: whole paths are drawn at once."""

from jgibbs._core.kernel import Kernel
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.updates.tools.blocks import Tables
from jgibbs._derive.updates.tools.paths import PathBlock

# An element needs a weight for each combination of its value and those that it is tied to. So many are cheap,
# with ties that go so few steps back.
_FEW_WEIGHTS, _FEW_STEPS = 256, 3
# More will do if all elements together need no more than this: in a plain chain, or under wider ties.
_MOST_IN_A_CHAIN, _MOST_IF_WIDER = 2**20, 2**13


def suits(blanket: Blanket) -> bool:
    return blanket.values is not None and blanket.size > 1 and not (blanket.bands and blanket.bands.width == 0)


def is_cheap(blanket: Blanket) -> bool:
    bands, values = blanket.bands, blanket.values
    return bool(bands and values and bands.width <= _FEW_STEPS and len(values) ** (bands.width + 1) <= _FEW_WEIGHTS)


def why_not(blanket: Blanket) -> str | None:
    bands, values = blanket.bands, blanket.values
    if not (bands and values):
        return "all its elements are tied"
    weights = len(values) ** (bands.width + 1) * blanket.size
    if not is_cheap(blanket) and weights > (_MOST_IN_A_CHAIN if bands.width == 1 else _MOST_IF_WIDER):
        return f"its paths have too many combinations, with {len(values)} values tied {bands.width} steps back"
    return None


def build(blanket: Blanket, tables: Tables) -> Kernel:
    """It serves for independent labels too, where they are to be summed out."""
    assert blanket.bands
    return Kernel((PathBlock.of(blanket, blanket.bands, tables),))
