"""Start a worker's process, and collect what it measured."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.measure import smallest_ess


@dataclass
class Result:
    form: str
    wait: float  # from the start of the process to a converged summary
    peak: float
    draws: dict[str, Any]
    rate: float
    converged: bool | None  # if the sampler gives a verdict


def race(
    sampler: str,
    case: str,
    form: str = "",
    cache: str = "off",
    rate: bool = True,
    cores: int = 0,
    worker: str = "peers.worker",
    limit: float | None = None,
) -> Result:
    """It raises `subprocess.TimeoutExpired` after `limit` seconds."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "result.npz"
        command = [sys.executable, "-m", f"experiments.benchmarks.{worker}", sampler, case, form, output]
        command += ["--rate"] * rate
        chosen = ",".join(map(str, sorted(os.sched_getaffinity(0))[: cores or None]))
        environment, began = os.environ | {"JGIBBS_CACHE": cache}, time.time()
        done = subprocess.run(
            ["taskset", "-c", chosen, *command], env=environment, capture_output=True, text=True, timeout=limit
        )
        if done.returncode:
            raise SystemExit(f"{sampler} failed on {case}:\n{done.stdout}{done.stderr}")
        found = dict(np.load(output))
    draws = {name.removeprefix("draws:"): x for name, x in found.items() if name.startswith("draws:")}
    speed = smallest_ess(draws) / found["seconds"] if rate else np.nan
    return Result(form, found["answered"] - began, found["peak"], draws, speed, found.get("converged"))
