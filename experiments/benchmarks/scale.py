"""Memory and time as runs grow, on the rats. Each peak of memory is that of a fresh process."""

import multiprocessing
import resource
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median
from typing import Any

import numpy as np

import jgibbs as jg
from experiments import cases
from experiments.benchmarks.measure import timed

MAIN = ["mu", "Sigma", "sigma2"]
REPEATS = 5


def seconds(function: Any) -> float:
    return timed(function)[1]


def sample_rats(streamed: bool = False, **options: Any) -> Any:
    folder = tempfile.mkdtemp()
    try:
        model = cases.build("rats")
        return seconds(lambda: jg.sample(0, model, checkpoint=folder if streamed else None, progress=False, **options))
    finally:
        shutil.rmtree(folder)


def _peak(options: dict[str, Any]) -> float:
    sample_rats(**options)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def peak(**options: Any) -> str:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return f"{pool.submit(_peak, options).result():.2f} GB"


def compare(subject: str, first: Any, second: Any) -> None:
    """The two take turns, so that a noisy machine slows both alike."""
    first(), second()
    times = [(first(), second()) for _ in range(REPEATS)]
    shorter, longer = (median(column) for column in zip(*times, strict=True))
    print(f"{subject}: {shorter:.2f} s and {longer:.2f} s, {longer / shorter:.2f} times", flush=True)


def fit_batch(data_sets: int) -> float:
    build = partial(jg.models.variance_components, group=np.arange(6).repeat(5))
    y = np.random.default_rng(0).normal(size=(data_sets, 30))
    return seconds(lambda: jg.sample_batch(0, build, y, summary_only=True, progress=False))


def main() -> None:
    print("100,000 chains until converged, with keep:", peak(chains=100_000, keep=MAIN), flush=True)
    for name in ("streamed", "summary_only"):
        print(f"500 and 5,000 draws, {name}:", *(peak(draws=n, **{name: True}) for n in (500, 5000)), flush=True)
    compare("1,024 and 10,240 chains", *(partial(sample_rats, chains=n, keep=MAIN) for n in (1024, 10_240)))
    compare("128 and 1,280 data sets", partial(fit_batch, 128), partial(fit_batch, 1280))
    for subject, keep in (("7 scalars", MAIN), ("all 67 scalars", None)):
        runs = (partial(sample_rats, streamed, draws=2000, keep=keep) for streamed in (False, True))
        compare(f"Without and with a checkpoint, {subject}", *runs)


if __name__ == "__main__":
    main()
