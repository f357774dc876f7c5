"""The seconds that one chain takes for a sweep. Two lengths of run differ by their sweeps alone."""

import warnings
from collections.abc import Callable
from statistics import median
from typing import Any

import jax

import jgibbs as jg
from experiments.benchmarks.measure import timed

CHAINS, FEWEST_DRAWS = 8, 4


def _per_sweep(run: Callable[[int], Any], sweeps: int, repeats: int) -> float:
    def difference() -> float:
        return timed(lambda: run(FEWEST_DRAWS + sweeps))[1] - timed(lambda: run(FEWEST_DRAWS))[1]

    return median(difference() for _ in range(repeats)) / (sweeps * CHAINS)


def sweep_through_sample(model: jg.Model, keep: str, sweeps: int, repeats: int) -> float:
    """With the settings that pilot chains tune, if the kernel has any."""

    def run(draws: int) -> None:
        jg.sample(0, model, chains=CHAINS, warmup=0, draws=draws, keep=keep, progress=False)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.SamplingWarning)  # these short runs are only timed
        run(FEWEST_DRAWS)
        return _per_sweep(run, sweeps, repeats)


def untuned_sweep(model: jg.Model, keep: str, sweeps: int, repeats: int) -> float:
    """Straight from the model's `init`, a function, so that the kernel's settings do not depend on the data."""
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), CHAINS)
        states = jax.jit(jax.vmap(model.init, (0, None)))(keys, model.data)

        def run(draws: int) -> None:
            jax.block_until_ready(jg.run(1, model.kernel, states, model.data, draws=draws, keep=keep))

        run(FEWEST_DRAWS), run(FEWEST_DRAWS + sweeps)  # each length is compiled
        return _per_sweep(run, sweeps, repeats)
