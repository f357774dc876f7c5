"""What a BUGS model costs to read and to compile as its data grow. Each figure is from a new process with no cache."""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jgibbs as jg
from experiments.benchmarks.measure import machine, timed

# Each has two nodes or more for each row of the data.
MODELS = {
    "regression with groups": """model { for (i in 1:N) { logit(p[i]) <- a + b * x[i] + u[g[i]]; y[i] ~ dbern(p[i]) }
        for (j in 1:G) { u[j] ~ dnorm(0, tau) }; a ~ dnorm(0, 0.1); b ~ dnorm(0, 0.1); tau ~ dgamma(1, 1) }""",
    "survival, ragged": """model { a ~ dunif(0, 1); b ~ dunif(0, 1); for (i in 1:G) { z[i, f[i]] <- 1
        for (t in (f[i] + 1):10) { z[i, t] ~ dbern(a * z[i, t - 1]); Y[i, t] ~ dbern(b * z[i, t]) } } }""",
    "recursion": """model { a ~ dunif(0, 1); b ~ dnorm(0, 1); m[1] <- 0
        for (t in 2:N) { m[t] <- a * m[t - 1] + b * x[t - 1]; x[t] ~ dnorm(m[t], 1) } }""",
}


def dump(path: Path, rows: int) -> None:
    random, groups = np.random.default_rng(0), rows // 10
    data = {"N": rows, "G": groups, "x": random.normal(size=rows).round(4), "y": random.integers(2, size=rows)}
    data |= {"g": 1 + np.arange(rows) % groups, "f": random.integers(1, 10, groups)}
    lines = [f"{name} <- c({', '.join(map(str, np.ravel(x)))})" for name, x in data.items()]
    sightings = ", ".join(map(str, random.integers(2, size=rows)))
    path.write_text("\n".join([*lines, f"Y <- structure(c({sightings}), dim = c({groups}L, 10L))"]))


def measure(name: str, folder: Path, compiles: bool) -> dict[str, float]:
    compiling = {"sweep": 0.0, "others": 0.0}

    def note(event: str, seconds: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compiling["sweep" if "run_chunk" in details["fun_name"] else "others"] += seconds

    jax.monitoring.register_event_duration_secs_listener(note)
    warnings.simplefilter("ignore", jg.SamplingWarning)  # the data serve all the models, and the run is only timed
    jg.from_bugs("model { x ~ dnorm(0, 1); y ~ dnorm(x, 1) }", {"y": 0})  # for the imports
    model, reading = timed(lambda: jg.from_bugs(MODELS[name], folder / "data.R"))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    if compiles:
        jg.sample(0, model, chains=16, warmup=0, draws=4, keep="a", progress=False)
    return {"reading": reading, "GB": gigabytes, **compiling}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    if child := parser.parse_args().child:
        print(json.dumps(measure(child[0], Path(child[1]), child[2] == "True")))
        return
    print(f"{machine()}\n| model | rows | seconds to read | GB | seconds to compile the sweep, and all else |")
    for name in MODELS:
        for rows in (500, 5_000, 50_000, 500_000):
            with tempfile.TemporaryDirectory() as folder:
                dump(Path(folder, "data.R"), rows)
                command = [sys.executable, "-m", __spec__.name, "--child", name, folder, str(rows <= 5_000)]
                found = json.loads(subprocess.check_output(command, env=os.environ | {"JGIBBS_CACHE": "off"}))
            compiling = f"{found['sweep']:.1f}, {found['others']:.1f}" if rows <= 5_000 else ""
            print(f"| {name} | {rows:,} | {found['reading']:.2f} | {found['GB']:.2f} | {compiling} |", flush=True)


if __name__ == "__main__":
    main()
