"""Running JAGS as a benchmark's peer: one chain in one process on each core."""

import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jgibbs.diagnostics._draws import cores

_SCRIPT = """
suppressMessages(library(rjags))
if ({glm}) load.module("glm", quiet = TRUE)
seed <- commandArgs(TRUE)[1]
data <- {data}
inits <- c({inits}, .RNG.name = "base::Mersenne-Twister", .RNG.seed = as.integer(seed))
model <- jags.model("model.bug", data, inits, n.adapt = 0, quiet = TRUE)
invisible(adapt(model, {warmup} %/% 2, end.adaptation = TRUE, progress.bar = "none"))
update(model, {warmup} %/% 2, progress.bar = "none")
seconds <- system.time(draws <- jags.samples(model, c({names}), {draws}, progress.bar = "none"))[["elapsed"]]
for (name in names(draws)) writeBin(as.vector(draws[[name]]), paste0(name, ".", seed))
cat(seconds)
"""


def _as_r(values: Mapping[str, Any]) -> str:
    def array(x: np.ndarray) -> str:
        text = f'scan(text = "{" ".join(map(repr, x.ravel("F").tolist())).replace("nan", "NA")}", quiet = TRUE)'
        return f"array({text}, c{x.shape})" if x.ndim > 1 else text

    return f"list({', '.join(f'{name} = {array(np.asarray(x, float))}' for name, x in values.items())})"


def run_jags(
    model: str,
    data: Mapping[str, Any],
    inits: Mapping[str, Any],
    names: Sequence[str],
    warmup: int,
    draws: int,
    glm: bool,
) -> tuple[dict[str, np.ndarray], float]:
    """Draws with the axes (chain, draw, element), and the slowest chain's seconds after warm-up."""
    if not shutil.which("Rscript"):
        raise SystemExit("This benchmark needs JAGS and R: apt-get install jags r-cran-rjags")
    with tempfile.TemporaryDirectory() as name:
        folder, seeds = Path(name), [str(seed + 1) for seed in range(cores())]
        (folder / "model.bug").write_text(model)
        settings = {"data": _as_r(data), "inits": _as_r(inits), "names": ", ".join(map(repr, names))}
        (folder / "run.R").write_text(_SCRIPT.format(**settings, warmup=warmup, draws=draws, glm=str(glm).upper()))
        jobs = [subprocess.Popen(["Rscript", "run.R", seed], cwd=folder, stdout=subprocess.PIPE) for seed in seeds]
        outputs = [job.communicate()[0] for job in jobs]
        if any(job.returncode for job in jobs):
            raise SystemExit("JAGS failed; R's message is above.")
        chains = {
            n: np.stack([np.fromfile(folder / f"{n}.{seed}").reshape(draws, -1) for seed in seeds]) for n in names
        }
        return chains, max(float(output.split()[-1]) for output in outputs)
