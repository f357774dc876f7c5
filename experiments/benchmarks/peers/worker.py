"""One sampler on one case, in a process of its own, which imports nothing that the sampler does not need.

It notes the time and the peak of memory at its first converged summary. Then, if asked, it makes a timed run.
"""

import argparse
import os
import resource
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments import cases

CORES = len(os.sched_getaffinity(0))
SECONDS = 2  # that a peer's timed run aims at
REPEATS = 5
USUAL_CHAINS = 4  # of NUTS in the form "usual", which is centred
Run = tuple[dict[str, Any], float]  # draws, and the seconds that count


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def _until_converged(draw: Callable[[int], Run]) -> float:
    """The usual 1,000 draws, doubled while split R-hat is above 1.01. It returns the draws that fill `SECONDS`."""
    from jgibbs.diagnostics import split_rhat

    for count in 1000 * 2 ** np.arange(8):
        draws, seconds = draw(int(count))
        if max(np.max(split_rhat(x)) for x in draws.values()) <= 1.01:
            break
    return count * SECONDS / max(seconds, 0.01)


def jgibbs(case: str, form: str, names: list[str]) -> Callable[[], list[Run]]:
    import jgibbs as jg

    model, options = cases.build(case), {"chains": int(form)} if form.isdecimal() else {}
    jg.summary(jg.sample(0, model, **options), names)

    def run(key: int) -> Run:
        idata, seconds = _timed(lambda: jg.sample(key, model, **options))
        return {name: idata["posterior"][name].values for name in names}, seconds

    return lambda: [first := run(1), *map(run, range(2, 1 + REPEATS if first[1] < SECONDS else 2))]


def jags(case: str, form: str, names: list[str]) -> Callable[[], list[Run]]:
    from experiments.benchmarks.jags import run_jags
    from experiments.benchmarks.peers.jags_models import form as jags_form

    draw = partial(run_jags, *jags_form(case), names, 1000, glm=form == "glm")
    count = int(_until_converged(draw))
    return lambda: [draw(count) for _ in range(3)]


def numpyro(case: str, form: str, names: list[str]) -> Callable[[], list[Run]]:
    import jax
    from numpyro import enable_x64, set_host_device_count
    from numpyro.infer import MCMC, NUTS, init_to_value

    from experiments.benchmarks.peers import numpyro_models

    chains = USUAL_CHAINS if form == "usual" else CORES
    set_host_device_count(chains)
    enable_x64()
    # From its usual starts the mixture can settle in a minor mode.
    starts = init_to_value(values={"tau": 1.0, "lam": 0.1, "nu": 5.7} if case == "reaction_times" else {})
    program = partial(getattr(numpyro_models, case), cases.arrays(case), form != "standardised")
    sampler = NUTS(program, init_strategy=starts)
    runs = []

    def draw(count: int) -> Run:
        runs.append(MCMC(sampler, num_warmup=1000, num_samples=count, num_chains=chains, progress_bar=False))
        runs[-1].run(jax.random.key(0))
        return {name: np.asarray(runs[-1].get_samples(group_by_chain=True)[name]) for name in names}, 1

    def measure() -> list[Run]:
        from experiments.benchmarks.nuts import timed_draws

        count = 50_000 if case in ("screening", "motorette") else 10_000
        draws, times = timed_draws(runs[-1], (), names, count, repeats=3)
        return [(draws, seconds) for seconds in times]

    _until_converged(draw)
    return measure


def nutpie_sampler(model: Any, names: list[str], **settings: Any) -> Callable[[int], Run]:
    """It compiles a PyMC model. The seconds include the warm-up."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    settings |= {"tune": 1000, "chains": CORES, "cores": CORES, "seed": 0, "progress_bar": False, "save_warmup": False}

    def draw(count: int) -> Run:
        idata, seconds = _timed(lambda: nutpie.sample(compiled, draws=count, **settings))
        return {name: idata["posterior"][name].values for name in names}, seconds

    return draw


def less_warmup(draw: Callable[[int], Run], count: int) -> list[Run]:
    warmup = min(draw(1)[1] for _ in range(3))
    return [(draws, seconds - warmup) for draws, seconds in (draw(count) for _ in range(3))]


def nutpie(case: str, form: str, names: list[str]) -> Callable[[], list[Run]]:
    import pymc

    from experiments.benchmarks.peers import pymc_models

    with pymc.Model() as model:
        getattr(pymc_models, case)(cases.arrays(case), form == "centred")
    draw = nutpie_sampler(model, names)
    return partial(less_warmup, draw, max(int(_until_converged(draw)), 10_000))


def _peak_bytes(sampler: str) -> int:
    if sampler == "jags":
        return 1024 * CORES * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    # For this process `getrusage` would count the peak of the one that started it.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def task() -> argparse.Namespace:
    """What `race` asks of a worker."""
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("sampler", "case", "form", "output"):
        parser.add_argument(name)
    parser.add_argument("--rate", action="store_true")
    return parser.parse_args()


def report(options: argparse.Namespace, measure: Callable[[], list[Run]], **notes: Any) -> None:
    """Call it at the first answer. Of the runs that `measure` makes, it keeps the one of median time."""
    found = {"answered": time.time(), "peak": _peak_bytes(options.sampler), **notes}
    if options.rate:
        runs = sorted(measure(), key=lambda run: run[1])
        draws, seconds = runs[len(runs) // 2]
        found |= {"seconds": seconds, **{f"draws:{name}": x for name, x in draws.items()}}
    np.savez(options.output, **found)


def main() -> None:
    options = task()
    report(options, globals()[options.sampler](options.case, options.form, cases.main_variables(options.case)))


if __name__ == "__main__":
    main()
