"""Run every race, and print the tables. It needs `pip install nutpie pymc`, and Debian's jags and r-cran-rjags."""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import numpy as np

from experiments.benchmarks.measure import machine, require_agreement, timed
from experiments.benchmarks.peers.race import Result, race

MAIN = ["screening", "box_tiao", "five_means_ordered", "rats", "motorette", "reaction_times"]
HIERARCHICAL = ["box_tiao", "rats", "reaction_times"]
OTHERS = ["heights", "pastes_nested", "carbamazepine", "rising_rates", "eight_cells_known_peak", "two_way"]
OTHERS += ["guarantee_times", "coarse_table"]
OVER_A_SECOND = dict(zip(MAIN, [32_768, 12_288, 6144, 4096, 12_288, 3072], strict=True))  # chains for such a call
PEERS = {"jags": "JAGS", "numpyro": "NumPyro", "nutpie": "nutpie"}


def best_form(peer: str, case: str, ours: Result) -> Result:
    forms = ["plain", "glm"] if peer == "jags" else ["centred", *["standardised"] * (case in HIERARCHICAL)]
    best = max((race(peer, case, form) for form in forms), key=lambda result: result.rate)
    require_agreement(ours.draws, best.draws)
    return best


def row(*cells: Any) -> None:
    print("|", " | ".join(f"{cell:,.0f}" if isinstance(cell, float) else cell for cell in cells), "|", flush=True)


def rates(cases: list[str], peers: list[str]) -> None:
    print("\nEffective draws a second; seconds to a first answer, with no cache of jgibbs's; and peak gigabytes")
    row("case", "jgibbs", *map(PEERS.get, peers), "ratio", "first answer", "peak memory")
    ratios = []
    for case in cases:
        ours = race("jgibbs", case)
        theirs = [best_form(peer, case, ours) for peer in peers]
        ratios.append(ours.rate / max(result.rate for result in theirs))
        waits = ", ".join(f"{result.wait:.1f}" for result in (ours, *theirs))
        peaks = ", ".join(f"{result.peak / 1e9:.2f}" for result in (ours, *theirs))
        row(case, ours.rate, *(f"{r.rate:,.0f} ({r.form})" for r in theirs), f"{ratios[-1]:.1f}", waits, peaks)
    print(f"Geometric mean of the ratios: {geometric_mean(ratios):.1f}")


def first_answer() -> None:
    waits: dict[str, list[float]] = {"jgibbs, first": [], "jgibbs, again": [], "NumPyro": [], "JAGS": []}
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            for name in ("jgibbs, first", "jgibbs, again"):
                waits[name].append(race("jgibbs", "rats", cache=cache, rate=False).wait)
        waits["NumPyro"].append(race("numpyro", "rats", "usual", rate=False).wait)
        waits["JAGS"].append(race("jags", "rats", "plain", rate=False).wait)
    print("\nSeconds from the start of a process to a converged summary of the rats")
    for name, own in waits.items():
        row(name, f"{median(own):.1f}", f"{median(own) / median(waits['NumPyro']):.2f} of NumPyro's")


def scaling(cache: str) -> None:
    print("\nEffective draws a second on one core and on two; their ratio; and that of two separate NumPy loops")
    for case, chains in OVER_A_SECOND.items():
        one, two = (race("jgibbs", case, str(chains), cache=cache, cores=cores).rate for cores in (1, 2))
        row(case, one, two, f"{two / one:.2f}", f"{median(machine_scaling() for _ in range(3)):.2f}")


def machine_scaling() -> float:
    """Two virtual cores may share one physical core's vector units."""

    def work(_: int) -> None:
        x, out = np.linspace(0, 1, 50_000), np.empty(50_000)
        for _ in range(10_000):
            np.exp(x, out=out)

    with ThreadPoolExecutor(2) as pool:
        one, two = (timed(lambda count=count: list(pool.map(work, range(count))))[1] for count in (1, 2))
    return 2 * one / two


def chart(path: Path) -> None:
    import matplotlib.pyplot as plt

    counts, ax = [8, 64, 256, 1024, 4096], plt.subplots(figsize=(7, 4), layout="constrained")[1]
    for case in ("box_tiao", "rats"):
        ax.loglog(counts, [race("jgibbs", case, str(count)).rate for count in counts], "o-", label=case)
    ax.set_xticks(counts, map(str, counts))
    ax.set(xlabel="chains", ylabel="effective draws a second")
    ax.tick_params(axis="x", which="minor", bottom=False)
    ax.legend(frameon=False)
    path.parent.mkdir(exist_ok=True)
    plt.savefig(path, dpi=90)
    print(f"\nSaved the rate against the number of chains as {path}.")


def main() -> None:
    parts = ["main", "others", "first-answer", "cores", "chart"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--cases", nargs="+", choices=MAIN + OTHERS, default=MAIN + OTHERS)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    options = parser.parse_args()
    print(machine())
    for part, cases, peers in (("main", MAIN, options.peers), ("others", OTHERS, ["jags"])):
        if part in options.only and (chosen := [case for case in cases if case in options.cases]):
            rates(chosen, peers)
    if "first-answer" in options.only:
        first_answer()
    if "cores" in options.only:
        with tempfile.TemporaryDirectory() as cache:
            scaling(cache)
    if "chart" in options.only:
        chart(Path("output/rate_by_chains.png"))


if __name__ == "__main__":
    main()
