"""Timing NumPyro's NUTS: a chain on each core, and only the draws after its warm-up."""

from typing import Any

import jax
from numpyro.infer import MCMC, NUTS

from experiments.benchmarks.measure import only, timed
from jgibbs.diagnostics._draws import cores

Timings = tuple[dict[str, Any], list[float]]  # draws, and the seconds of each repeat of them


def timed_draws(tuned: MCMC, arguments: Any, names: list[str], draws: int, repeats: int) -> Timings:
    """They are compiled beforehand."""

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = tuned.sampler.sample(state, arguments, {})
        return state, state.z

    chains = jax.pmap(lambda state: jax.lax.scan(step, state, length=draws)[1]).lower(tuned.last_state).compile()
    runs = [timed(lambda: jax.block_until_ready(chains(tuned.last_state))) for _ in range(repeats)]
    constrain = tuned.sampler.postprocess_fn(arguments, {})
    constrained = jax.jit(jax.vmap(jax.vmap(constrain)))(runs[0][0])
    return only(constrained, names), [seconds for _, seconds in runs]


def run_nuts(program: Any, arguments: Any, names: list[str], draws: int, repeats: int = 1, **settings: Any) -> Timings:
    """JAX must have a device for each core."""
    mcmc = MCMC(NUTS(program, **settings), num_warmup=1000, num_samples=draws, num_chains=cores(), progress_bar=False)
    mcmc.warmup(jax.random.key(0), *arguments)
    return timed_draws(mcmc, arguments, names, draws, repeats)
