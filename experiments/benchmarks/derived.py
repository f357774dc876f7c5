"""Derived Gibbs samplers against NumPyro's NUTS on the same five programs. It needs `pip install funsor` too."""

import warnings
from statistics import geometric_mean
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.distributions import HalfNormal, Normal
from numpyro.infer import MCMC, NUTS, init_to_value

import jgibbs as jg
from experiments import programs
from experiments.benchmarks.measure import machine, require_agreement, smallest_ess, timed
from experiments.cases import REFERENCE, main_variables, reaction_times
from jgibbs.diagnostics._draws import cores

CASES = ["box_tiao", "rats", "five_means_ordered", "motorette", "reaction_times"]
DRAWS = 10_000


def case(name: str) -> tuple[Any, tuple[Any, ...]]:
    if name == "reaction_times":
        y, subject, affected = map(np.asarray, reaction_times())
        return programs.reaction_times, (y, subject - subject.min(), 1.0 * affected[::30])
    return programs.for_case(name, REFERENCE[name]["args"])


def run_nuts(program: Any, arguments: Any, start: dict[str, Any], names: list[str]) -> tuple[dict[str, Any], float]:
    """Tuned and compiled beforehand, from our posterior median. Only the draws are timed."""
    mcmc = MCMC(
        NUTS(program, init_strategy=init_to_value(values=start)),
        num_warmup=1000,
        num_samples=DRAWS,
        num_chains=cores(),
        progress_bar=False,
    )
    mcmc.warmup(jax.random.key(0), *arguments)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = mcmc.sampler.sample(state, arguments, {})
        return state, state.z

    chains = jax.pmap(lambda state: jax.lax.scan(step, state, length=DRAWS)[1]).lower(mcmc.last_state).compile()
    free, seconds = timed(lambda: jax.block_until_ready(chains(mcmc.last_state)))
    draws = jax.vmap(jax.vmap(mcmc.sampler.postprocess_fn(arguments, {})))(free)
    return {name: np.asarray(draws[name]) for name in names}, seconds


def main() -> None:
    numpyro.set_host_device_count(cores())
    numpyro.enable_x64()
    print(machine())
    ratios = []
    for name in CASES:
        names, (program, arguments) = main_variables(name), case(name)
        model, building = timed(lambda program=program, arguments=arguments: jg.from_numpyro(program, *arguments))
        jg.sample(0, model, progress=False)
        idata, seconds = timed(lambda model=model: jg.sample(1, model, progress=False))
        ours = {variable: idata["posterior"][variable] for variable in names}
        start = {variable: np.median(x, (0, 1)) for variable, x in idata["posterior"].data_vars.items()}
        theirs, their_seconds = run_nuts(program, arguments, start, names)
        require_agreement(ours, theirs)
        rate, their_rate = smallest_ess(ours) / seconds, smallest_ess(theirs) / their_seconds
        ratios.append(rate / their_rate)
        print(
            f"{name}: built in {building:.1f} s; {rate:,.0f} effective draws a second, NUTS {their_rate:,.0f}: "
            f"{ratios[-1]:.1f} times",
            flush=True,
        )
    print(f"Geometric mean: {geometric_mean(ratios):.1f} times")


def compile_times() -> None:
    """Whether compiling slows down with the size of a plate."""

    def program(y: Any) -> None:
        mu, tau = numpyro.sample("mu", Normal(0, 10)), numpyro.sample("tau", HalfNormal(5))
        with numpyro.plate("unit", len(y)):
            numpyro.sample("y", Normal(numpyro.sample("theta", Normal(mu, tau)), 1), obs=y)

    spent: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: spent.append(seconds * event.endswith("backend_compile_duration"))
    )
    for size in (10, 100, 100_000):  # the first warms up what all programs share
        spent.clear()
        model = jg.from_numpyro(program, np.random.default_rng(0).normal(0, 2, size))
        with warnings.catch_warnings(action="ignore"):
            jg.sample(0, model, chains=8, draws=4, warmup=0, progress=False)
        print(f"A plate of {size:,}: {sum(spent):.1f} s of compiling")


if __name__ == "__main__":
    main()
    compile_times()
