"""A crossed logistic model of InstEval, for a rating of 4 or more: the wait beside NUTS's, and the cost of a sweep.

It needs Debian's r-cran-lme4. NUTS is long, and runs only if it is named, or is read from the saved file.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jgibbs as jg
from experiments.benchmarks import saved
from experiments.benchmarks.crossed_logistic_worker import MAIN, good_ratings
from experiments.benchmarks.measure import machine, require_agreement, smallest_ess
from experiments.benchmarks.peers.race import Result, race
from experiments.benchmarks.ratings import copies, ratings
from experiments.benchmarks.sweeps import sweep_through_sample, untuned_sweep

SWEEPS = {"untuned-sweep": untuned_sweep, "tuned-sweep": sweep_through_sample}
REPEATS = 3


def arrays(table: pd.DataFrame) -> dict[str, Any]:
    student, lecturer = (np.unique(table[column], return_inverse=True)[1] for column in "sd")
    return {"student": student, "lecturer": lecturer, "is_good": (table["y"].to_numpy() >= 4).astype(int)}


def first_fit(sampler: str, table: pd.DataFrame) -> Result:
    """The data are handed over in a file, so that R's start is no part of the wait."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as cache:
        np.savez(path := f"{folder}/ratings.npz", **arrays(table))
        return race(sampler, path, cache=cache, worker="crossed_logistic_worker")


def describe(sampler: str, result: Result) -> None:
    means = ", ".join(f"{name} {result.draws[name].mean():.4f}" for name in MAIN)
    print(
        f"{sampler}: {result.wait:.1f} s from the start of the process to the summary, "
        f"{'converged' if result.converged else 'NOT CONVERGED'}, with a peak of {result.peak / 1e9:.2f} GB\n"
        f"  {means}; at least {smallest_ess(result.draws):,.0f} effective draws of these",
        flush=True,
    )


def compare_waits(table: pd.DataFrame, parts: list[str], path: Path | None) -> None:
    ours, theirs, label = None, None, f"NUTS on {len(table)} ratings"
    if "jgibbs" in parts:
        describe("jgibbs", ours := first_fit("jgibbs", table))
    if "nuts" in parts or (ours and label in saved.load(path)):
        describe("NUTS", theirs := saved.saved_or_measured(path, label, lambda: first_fit("NUTS", table)))
    if ours and theirs:
        require_agreement(ours.draws, theirs.draws)
        print(f"They agree, and jgibbs takes {ours.wait / theirs.wait:.2f} of NUTS's time", flush=True)


def compare_sweeps(table: pd.DataFrame, part: str, sweeps: int) -> None:
    models = (jg.from_numpyro(good_ratings, **arrays(rows)) for rows in (table, copies(table, 10)))
    small, large = (SWEEPS[part](model, "intercept", sweeps, REPEATS) for model in models)
    print(f"{part}: {small * 1e3:.2f} ms a chain, and {large * 1e3:.2f} with ten copies; {large / small:.1f} times")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["jgibbs", "nuts", *SWEEPS], default=["jgibbs", *SWEEPS])
    parser.add_argument("--saved", type=Path, help="a file that keeps NUTS's result, to be reused")
    parser.add_argument("--sweeps", type=int, default=40, help="how many to time")
    parser.add_argument("--rows", type=int, help="only the first so many, for a trial")
    options = parser.parse_args()
    table = ratings()[: options.rows]
    print(f"{machine()}; {len(table):,} rows", flush=True)
    compare_waits(table, options.only, options.saved)
    for part in SWEEPS:
        if part in options.only:
            compare_sweeps(table, part, options.sweeps)


if __name__ == "__main__":
    main()
