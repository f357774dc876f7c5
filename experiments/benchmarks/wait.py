"""The wait for a derived model, in new processes with no cache, and a batch of it beside a ready-made one.

Give the folder of another checkout, such as a release, to time the README's model there too.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import Any

REPEATS, DATA_SETS = 3, 1000


def batches(batch: Any, y: Any) -> None:
    """The README's."""
    import numpyro
    import numpyro.distributions as dist

    mu, tau = numpyro.sample("mu", dist.Normal(0, 10)), numpyro.sample("tau", dist.HalfNormal(5))
    theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([6]))
    numpyro.sample("y", dist.Normal(theta[batch], numpyro.sample("sd", dist.Uniform(0, 20))), obs=y)


def compilations() -> list[str]:
    """A list that gains each program's name as it is compiled."""
    import jax

    seen: list[str] = []

    def listen(event: str, duration: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            seen.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    return seen


def one_fit() -> dict[str, float]:
    import numpyro  # noqa: F401  Its import is no part of building.

    import jgibbs as jg

    dye, compiled, start = jg.datasets.dyestuff2(), compilations(), time.time()
    model = jg.from_numpyro(batches, dye["batch"].to_numpy() - 1, dye["y"].to_numpy())
    found = {"seconds to build": time.time() - start, "programs compiled in building": len(compiled)}
    jg.summary(jg.sample(0, model, progress=False), ["mu", "tau"])
    return found | {"seconds from the start": time.time() - float(os.environ["STARTED"])}


def one_batch(route: str) -> dict[str, float]:
    import numpy as np

    import jgibbs as jg

    def build(y: Any) -> Any:
        return jg.from_numpyro(batches, group, y) if route == "derived" else jg.models.variance_components(y, group)

    group, generator, compiled, found = np.arange(6).repeat(5), np.random.default_rng(0), compilations(), {}
    for call in ("first", "second"):
        data_sets = 5 + generator.normal(size=(DATA_SETS, 6))[:, group] + generator.normal(0, 2, (DATA_SETS, 30))
        start = time.time()
        converged = jg.sample_batch(0, build, data_sets, progress=False)["verdicts"]["converged"]
        found |= {f"seconds for the {call}": time.time() - start, f"converged in the {call}": int(converged.sum())}
    return found | {"sweeps compiled": sum("run_chunk" in name for name in compiled)}


def in_a_new_process(checkout: Path, task: str) -> dict[str, float]:
    settings = {"JGIBBS_CACHE": "off", "PYTHONPATH": str(checkout), "STARTED": str(time.time())}
    command = [sys.executable, "-P", __file__, "--child", task]
    return json.loads(subprocess.run(command, env=os.environ | settings, check=True, stdout=subprocess.PIPE).stdout)


def compare(tasks: dict[str, tuple[Path, str]], repeats: int) -> None:
    """The tasks take turns, so that a noisy machine slows all alike."""
    rounds = [[in_a_new_process(*task) for task in tasks.values()] for _ in range(repeats)]
    for label, runs in zip(tasks, zip(*rounds, strict=True), strict=True):
        print(f"{label}:", "; ".join(f"{median(run[x] for run in runs):.4g} {x}" for x in runs[0]), flush=True)


def main(*others: str) -> None:
    here = Path(__file__).parents[2]
    compare({"This checkout": (here, "fit")} | {other: (Path(other).resolve(), "fit") for other in others}, REPEATS)
    compare({f"A batch of {DATA_SETS:,}, {route}": (here, route) for route in ("derived", "ready-made")}, 1)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(one_fit() if sys.argv[2] == "fit" else one_batch(sys.argv[2])))
    else:
        main(*sys.argv[1:])
