"""Beta conditionals, for a probability of success."""

from typing import Any

from jgibbs import dist
from jgibbs._core.by_value import Fixed
from jgibbs._core.kernel import Kernel, State
from jgibbs._derive.analysis.blanket import Blanket
from jgibbs._derive.analysis.forms import why_not_itself_as
from jgibbs._derive.analysis.target import Target
from jgibbs._derive.families import Bernoulli, Beta, Binomial
from jgibbs._derive.updates.tools.blocks import Tables, described
from jgibbs._derive.updates.tools.indicators import overrelaxed_beside_indicators
from jgibbs._derive.updates.tools.statistics import Statistics
from jgibbs._kernels.gibbs import gibbs


def suits(blanket: Blanket) -> bool:
    return blanket.site.kind == "interval" and blanket.has_prior(Beta) and blanket.lies_within(0, 1)


def why_not(blanket: Blanket) -> str | None:
    if reason := why_not_itself_as(blanket, {(Beta, "value"), (Bernoulli, "probability"), (Binomial, "probability")}):
        return reason
    return None if blanket.independent else "its elements depend on each other"


def build(blanket: Blanket, tables: Tables) -> Kernel:
    is_truncated = not blanket.fills(0, 1)
    kernel = gibbs(**{blanket.site.name: Fixed(_conditional, blanket.target, is_truncated)})
    return overrelaxed_beside_indicators(blanket, described(kernel, family="truncated " * is_truncated + "beta"))


def _conditional(target: Target, is_truncated: bool, state: State, data: Any) -> dist.Distribution:
    statistics = Statistics(target, 0.5, state, data)
    successes, failures, priors = [], [], []
    for reading in statistics.readings:
        family = reading.family
        if isinstance(family, Beta):
            a, b = family.a, family.b
        else:
            a, b = family.value, (family.size if isinstance(family, Binomial) else 1) - family.value
        successes.append(reading.weighted(a))
        failures.append(reading.weighted(b))
        priors.append(reading.weighted(isinstance(family, Beta)))
    rest = 1 - statistics.credit(priors)
    beta = dist.Beta(statistics.credit(successes) + rest, statistics.credit(failures) + rest)
    return dist.Truncated(beta, *target.bounds(state, data)) if is_truncated else beta
