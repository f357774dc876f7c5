"""Dirichlet conditionals, for the probabilities of categories."""

from typing import Any

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import why_not_itself_as
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.families import Categorical, Dirichlet, Multinomial
from jgibbs._derive.updates.tools.blocks import Tables, described
from jgibbs._derive.updates.tools.statistics import Statistics
from jgibbs._kernels.gibbs import gibbs

_ROLES = {(Dirichlet, "value"), (Categorical, "probabilities"), (Multinomial, "probabilities")}


def suits(blanket: Blanket) -> bool:
    return blanket.site.kind == "simplex" and blanket.has_prior(Dirichlet)


def why_not(blanket: Blanket) -> str | None:
    return why_not_itself_as(blanket, _ROLES)


def build(blanket: Blanket, tables: Tables) -> Kernel:
    return described(gibbs(**{blanket.site.name: Fixed(_conditional, blanket.target)}), family="Dirichlet")


def _conditional(target: Target, state: State, data: Any) -> dist.Dirichlet:
    statistics = Statistics(target, 1 / target.site.shape[-1], state, data)
    counts, priors = [], []
    for reading in statistics.readings:
        family, cells = reading.family, reading.parameter.shape[-1:]
        if isinstance(family, Dirichlet):
            count = family.concentration
        else:
            count = family.counts if isinstance(family, Categorical) else family.value
        counts.append(reading.weighted(count, cells))
        priors.append(reading.weighted(isinstance(family, Dirichlet), cells))
    return dist.Dirichlet(statistics.credit(counts) + (1 - statistics.credit(priors)))
