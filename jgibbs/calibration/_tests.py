"""Geweke's (2004) joint distribution test, and simulation-based calibration (Talts and others, 2018)."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs._core.bookkeeping import SWEEP, TUNING
from jgibbs._core.kernel import State
from jgibbs._core.layout import explain_missing
from jgibbs._core.model import Model
from jgibbs._core.plan import Plan, plan_of
from jgibbs._core.reads import reads
from jgibbs._problems import whole_number
from jgibbs.dist._base import is_invalid
from jgibbs.dist._random import KeyLike, as_key, fold, split

if TYPE_CHECKING:
    import pandas as pd

Prior = Callable[[Array, Any], State]
Simulate = Callable[[Array, State, Any], tuple[State, Any]]
_FALSE_ALARM = 1e-4


class _Simulation:
    """The pieces of one replicate, all pure."""

    def __init__(self, model: Model, prior: Prior, simulate: Simulate) -> None:
        self.plan: Plan = plan_of(model, whole_sweep=True)
        self._prior, self._simulate, self.data = prior, simulate, model.data
        drawn = jax.eval_shape(lambda key, data: self.joint(key, data, complete=False)[0], as_key(0), model.data)
        wrong = [v.name for v in self.plan.start if v.name not in drawn or drawn[v.name].shape != v.shape]
        if wrong or set(drawn) - set(self.plan.variables):
            wanted = {v.name: v.shape for v in self.plan.start}
            raise ValueError(
                f"`prior` must return the model's variables, at least {wanted}; it returned {list(drawn)}."
            )
        self.names = [name for name in self.plan.variables if name in drawn]
        # The log density involves the data too, so it notices a kernel that ignores them.
        joint = self.plan.log_density
        self._with_density = joint is not None and reads(joint, self.plan.state, model.data) <= set(drawn)
        shapes = {name: self.plan.variables[name].shape for name in self.names}
        self.labels = [f"{name}{list(index) or ''}" for name, shape in shapes.items() for index in np.ndindex(shape)]
        self.labels += ["log_density"] * self._with_density

    def simulate(self, key: Array, state: State, data: Any) -> tuple[State, Any]:
        with explain_missing("`simulate`", state, "have `prior` draw it"):
            result = self._simulate(key, dict(state), data)
        if not (isinstance(result, tuple) and len(result) == 2 and _layout(result[1]) == _layout(data)):
            raise TypeError("`simulate` must return (state, data), where the data have the model's entries and shapes.")
        return {**state, **result[0]}, jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), result[1], data)

    def joint(self, key: Array, data: Any, complete: bool = True) -> tuple[State, Any]:
        prior_key, data_key = split(key)
        state, data = self.simulate(data_key, self._prior(prior_key, data), data)
        return (self._complete(state) if complete else state), data

    def _complete(self, state: State) -> State:
        return {v.name: jnp.asarray(state.get(v.name, jnp.zeros(v.shape)), v.dtype) for v in self.plan.state}

    def sweep(self, key: Array, state: State, data: Any, index: Any, tuning: Any = False) -> State:
        return self._complete(self.plan.kernel(key, {**state, SWEEP: index, TUNING: tuning}, data))

    def scalars(self, state: State, data: Any) -> Array:
        state = {**state, **(self.plan.derive(dict(state), data) if self.plan.derive else {})}
        values = [jnp.asarray(state[name]) for name in self.names]
        values += [self.plan.log_density(state, data)] if self.plan.log_density and self._with_density else []
        return jnp.concatenate([jnp.where(is_invalid(x), jnp.nan, x).ravel() for x in values])

    def replicate(self, function: Callable[[Array, Any], Any], key: Array, count: int) -> Any:
        def all_replicates(key: Array, data: Any) -> Any:
            return jax.vmap(lambda index: function(fold(key, index), data))(jnp.arange(count))

        return jax.device_get(jax.jit(all_replicates)(key, self.data))


def _layout(data: Any) -> Any:
    return jax.tree.structure(data), [jnp.shape(leaf) for leaf in jax.tree.leaves(data)]


def geweke(
    key: KeyLike, model: Model, prior: Prior, simulate: Simulate, *, chains: int = 4000, sweeps: int = 30
) -> "pd.DataFrame":
    """Alternate sweeps with fresh data. A kernel that leaves the posterior invariant then keeps the prior.

    Each chain starts from the prior, so needs no warm-up, and its sweeps are compared with as many direct draws.
    """
    chains, sweeps = whole_number("chains", chains, 100), whole_number("sweeps", sweeps, 1)
    with jax.enable_x64(True):
        simulation = _Simulation(model, prior, simulate)

        def step(carry: tuple[State, Any], row: tuple[Array, Array]) -> tuple[tuple[State, Any], Array]:
            (state, data), (sweep_key, data_key, direct_key) = carry, split(row[0], 3)
            state = simulation.sweep(sweep_key, state, data, row[1])
            both = jnp.stack([simulation.scalars(state, data), simulation.scalars(*simulation.joint(direct_key, data))])
            return simulation.simulate(data_key, state, data), both

        def chain(key: Array, data: Any) -> Array:
            indices = jnp.arange(sweeps)
            rows = jax.vmap(partial(fold, key))(indices), indices
            return lax.scan(step, simulation.joint(fold(key, sweeps), data), rows)[1]

        values = simulation.replicate(chain, as_key(key), chains)
    from scipy.stats import rankdata

    position = (rankdata(values.reshape(-1, values.shape[-1]), axis=0) / values[..., 0].size - 0.5).reshape(
        values.shape
    )
    differences = [np.mean(x[:, :, 0] - x[:, :, 1], 1) for x in (position, position**2)]
    return _verdict(simulation.labels, differences, "The kernel does not leave the posterior invariant")


def simulation_based(
    key: KeyLike,
    model: Model,
    prior: Prior,
    simulate: Simulate,
    *,
    replicates: int = 2000,
    warmup: int = 100,
    draws: int = 9,
    thin: int = 20,
) -> "pd.DataFrame":
    """Fit many simulated data sets. The true values must then rank uniformly among the posterior draws.

    Each chain starts from another draw of the prior, so this also fails a kernel that has not forgotten its start after
    `warmup` sweeps, or its last draw after `thin`.
    """
    replicates, draws = whole_number("replicates", replicates, 100), whole_number("draws", draws, 2)
    warmup, thin = whole_number("warmup", warmup, 0), whole_number("thin", thin, 1)
    with jax.enable_x64(True):
        simulation = _Simulation(model, prior, simulate)

        def fit(key: Array, data: Any) -> tuple[Array, Array]:
            truth_key, start_key, run_key = split(key, 3)
            truth, data = simulation.joint(truth_key, data)

            def sweep(index: Array, state: State) -> State:
                return simulation.sweep(fold(run_key, index), state, data, index, index < warmup)

            def draw(state: State, count: Array) -> tuple[State, Array]:
                state = lax.fori_loop(
                    jnp.where(count > 0, warmup + count * thin, 0), warmup + (count + 1) * thin, sweep, state
                )
                return state, simulation.scalars(state, data)

            start = simulation.plan.kernel.arrange(simulation.joint(start_key, data)[0], data)
            return simulation.scalars(truth, data), lax.scan(draw, start, jnp.arange(draws))[1]

        truths, fitted = simulation.replicate(fit, as_key(key), replicates)
    # Ties, as of discrete variables, are broken at random.
    below, tied = np.sum(fitted < truths[:, None], 1), np.sum(fitted == truths[:, None], 1)
    position = (below + (tied + 1) * np.random.default_rng(0).random(tied.shape)) / (draws + 1) - 0.5
    position[np.isnan(fitted).any(1) | np.isnan(truths)] = np.nan
    failure = "The true values do not rank uniformly, so the kernel is wrong or needs more `warmup` and `thin`"
    return _verdict(simulation.labels, [position, position**2 - 1 / 12], failure)


def _verdict(labels: list[str], deviations: list[np.ndarray], failure: str) -> "pd.DataFrame":
    """`deviations` have the axes (replicate, scalar), and a mean of 0 if all is well."""
    import pandas as pd
    from scipy.special import ndtri

    scores = [x.mean(0) / np.maximum(x.std(0, ddof=1), 1e-12) * np.sqrt(len(x)) for x in deviations]
    table = pd.DataFrame(dict(zip(("location", "spread"), scores, strict=True)), labels)
    limit = -ndtri(_FALSE_ALARM / table.size / 2)
    failed = table[~(table.abs() < limit).all(axis=1)]
    if len(failed):
        raise ValueError(
            f"{failure}: {', '.join(failed.index[:10])} gave NaN, or z scores beyond {limit:.1f}. Check `prior` and "
            f"`simulate` too.\n{failed.round(1)}"
        )
    return table
