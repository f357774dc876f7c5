"""Derived Gibbs samplers against NumPyro's NUTS on the same five programs, and against ready-made models.

NUTS needs `pip install funsor` too.
"""

import argparse
import warnings
from statistics import geometric_mean
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.distributions import HalfNormal, Normal
from numpyro.infer import init_to_value

import jgibbs as jg
from experiments import programs
from experiments.benchmarks.measure import later_rate, machine, only, require_agreement, smallest_ess, timed
from experiments.benchmarks.nuts import run_nuts
from experiments.cases import REFERENCE, build, main_variables, reaction_times
from jgibbs.diagnostics._draws import cores

CASES = ["box_tiao", "rats", "five_means_ordered", "motorette", "reaction_times"]
BESIDE_READY_MADE = ["rats", "motorette", "reaction_times"]
DRAWS = 10_000


def case(name: str) -> tuple[Any, tuple[Any, ...]]:
    if name == "reaction_times":
        y, subject, affected = map(np.asarray, reaction_times())
        return programs.reaction_times, (y, subject - subject.min(), 1.0 * affected[::30])
    return programs.for_case(name, REFERENCE[name]["args"])


def compare(name: str, with_nuts: bool) -> float | None:
    """Print the case's rates, and return the ratio to NUTS's."""
    names, (program, arguments) = main_variables(name), case(name)
    model, building = timed(lambda: jg.from_numpyro(program, *arguments))
    posterior, rate = later_rate(model, names)
    print(f"{name}: built in {building:.1f} s; {rate:,.0f} effective draws a second", flush=True)
    if name in BESIDE_READY_MADE:
        ready_made, its_rate = later_rate(build(name), names)
        require_agreement(only(posterior, names), only(ready_made, names))
        print(f"  {rate / its_rate:.0%} of the ready-made model's {its_rate:,.0f}", flush=True)
    if not with_nuts:
        return None
    start = {variable: np.median(x, (0, 1)) for variable, x in posterior.data_vars.items()}
    theirs, (seconds,) = run_nuts(program, arguments, names, DRAWS, init_strategy=init_to_value(values=start))
    require_agreement(only(posterior, names), theirs)
    their_rate = smallest_ess(theirs) / seconds
    print(f"  {rate / their_rate:.1f} times NUTS's {their_rate:,.0f}", flush=True)
    return rate / their_rate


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, help="only these, and no times of compiling")
    parser.add_argument("--no-nuts", action="store_true")
    options = parser.parse_args()
    numpyro.set_host_device_count(cores())
    numpyro.enable_x64()
    print(machine())
    ratios = [compare(name, not options.no_nuts) for name in options.cases or CASES]
    if not options.no_nuts:
        print(f"Geometric mean: {geometric_mean(ratios):.1f} times NUTS's")
    if not options.cases:
        compile_times()


if __name__ == "__main__":
    main()
