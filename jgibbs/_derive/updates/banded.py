"""Normal sites whose elements are tied in chains, and are linear in all their terms: whole paths are drawn at once."""

from typing import Any

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import is_normal_chain
from jgibbs._derive.updates.tools.blocks import PartBlock, Tables, of_site
from jgibbs._derive.updates.tools.quadratic import Banded


def suits(blanket: Blanket) -> bool:
    return is_normal_chain(blanket)


def why_not(blanket: Blanket) -> str | None:
    return None


def build(blanket: Blanket, tables: Tables) -> Kernel:
    assert blanket.bands
    chains = Banded(blanket.target, tables.slots(blanket.bands.slots, blanket.size), blanket.bands.width)
    fields = blanket.site.name, blanket.target, chains.slots, chains, Fixed(_marginal, chains)
    return Kernel((PartBlock(*fields, family="whole normal paths"),))


def _marginal(chains: Banded, name: str, state: State, data: Any) -> dist.Normal:
    moments = chains(state, data).mean_and_sd()
    return dist.Normal(*(of_site(chains.target, chains.slots, name, data, x) for x in moments))
