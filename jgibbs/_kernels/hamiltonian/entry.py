"""`hamiltonian`, for a sweep of one's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jgibbs._core.kernel import Kernel, LogDensity, State
from jgibbs._kernels.hamiltonian.block import HamiltonianBlock
from jgibbs._kernels.hamiltonian.charts import Between, Chart, Increasing
from jgibbs._kernels.walk import check_target
from jgibbs.dist._support import as_support


def hamiltonian(
    names: str | Sequence[str], log_density: LogDensity, *, support: Mapping[str, Any] | None = None
) -> Kernel:
    """A kernel that moves several continuous variables together, along the gradient of their density.

    Under `sample`, pilot chains learn its mass matrix, its step and its path length, and all chains then share those.
    Under `run` each chain tunes only a step and a scale for each number, in warm-up. Divergences are counted in the
    result's attribute `divergences`.

    Args:
        names: The variables.
        log_density: `(state, data) -> log density`, up to terms that involve none of them. JAX must be able to
            differentiate it. An array is summed.
        support: For each variable that is not real: "positive", "unit_interval", "simplex", "positive_definite",
            "correlation_factor" (the Cholesky factor of a correlation matrix, with a density over its entries below the
            diagonal), "increasing" (along the last axis), `(lower, upper)`, or a function
            `(state, data) -> (lower, upper)`, which may read the variables before its own in `names` and any that are
            not there. The kernel adds the Jacobians itself.
    """
    listed = [names] if isinstance(names, str) or not isinstance(names, Sequence) else list(names)
    if not listed or not all(isinstance(name, str) for name in listed) or len(set(listed)) < len(listed):
        raise TypeError(f"`names` must be one or more distinct names of variables in the state; got {names!r:.80}.")
    support = {} if support is None else support
    if not isinstance(support, Mapping):
        raise TypeError(f"`support` must be a dict, as in {{{listed[-1]!r}: 'positive'}}; got {support!r:.80}.")
    if unknown := [name for name in support if name not in listed]:
        raise ValueError(f"`support` names {unknown}, but `names` has only {listed}.")
    charts = tuple(_chart(name, log_density, support.get(name, "real")) for name in listed)
    block = HamiltonianBlock if all(type(chart) is Chart for chart in charts) else _ConstrainedBlock
    return Kernel((block(listed[0], charts, log_density),))


@dataclass(frozen=True)
class _ConstrainedBlock(HamiltonianBlock):
    """Its charts keep to more than the supports that it reports, so scattered starts must be moved inside."""

    is_constrained = True

    def arrange(self, state: State, data: Any) -> State:
        for chart in self.charts:
            x = state[chart.name]
            if isinstance(chart, Increasing):
                x = jnp.sort(x)
            elif isinstance(chart, Between):
                is_inside = jnp.isfinite(chart.to_free(x, state, data, None))
                x = jnp.where(is_inside, x, chart.from_free(jnp.tanh(x), state, data, None)[0])
            state = state | {chart.name: x}
        return {name: state[name] for name in self.names}


def _chart(name: str, log_density: LogDensity, support: Any) -> Chart:
    is_increasing = isinstance(support, str) and support == "increasing"
    fixed = "real" if is_increasing or callable(support) else support
    check_target(name, log_density, fixed)
    if callable(support):
        return Between(name, as_support(fixed), support)
    return (Increasing if is_increasing else Chart)(name, as_support(fixed))
