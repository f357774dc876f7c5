"""Effective draws a second on everyday programs. The peers need `pip install nutpie pymc`."""

import argparse
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from subprocess import TimeoutExpired

import jgibbs as jg
from experiments.benchmarks.everyday import numpyro_models
from experiments.benchmarks.everyday.cases import CASES, data, program
from experiments.benchmarks.measure import later_rate, machine, only, require_agreement
from experiments.benchmarks.peers.race import Result, race
from experiments.benchmarks.saved import saved_or_measured

PEERS = {"numpyro": "NumPyro", "nutpie": "nutpie"}
COLUMNS = ("as written", "at its best")


def result_of(peer: str, name: str, form: str, options: argparse.Namespace) -> Result | None:
    """None, if it did not finish within the limit."""
    measure = partial(race, peer, name, form, worker="everyday.worker", limit=options.limit)
    with suppress(TimeoutExpired):
        return saved_or_measured(options.saved, f"{peer} on {name}, {form}", measure)
    return None


def compare(name: str, options: argparse.Namespace) -> dict[str, float]:
    """Print the case's row, and return our rate over each peer's, on the same form and on the better of two."""
    case = CASES[name]
    posterior, rate = later_rate(
        jg.from_numpyro(program(numpyro_models, name, case.written), **data(name)), case.main_variables
    )
    cells, ratios = [name, f"{rate:,.0f}" + " (NOT CONVERGED)" * (not posterior.attrs["converged"])], {}
    for peer in options.peers:
        results = {form: result_of(peer, name, form, options) for form in (case.written, case.for_nuts)}
        finished = [result for result in results.values() if result]
        best = max(finished, key=lambda result: result.rate, default=None)
        if best:
            require_agreement(only(posterior, case.main_variables), best.draws)
        for column, theirs in zip(COLUMNS, (results[case.written], best), strict=True):
            cells.append(f"{theirs.rate:,.0f}" if theirs else f"over {options.limit:g} s")
            ratios |= {f"{PEERS[peer]}, {column}": rate / theirs.rate} if theirs else {}
    print("|", " | ".join(cells), "|", flush=True)
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="name none for jgibbs alone")
    parser.add_argument("--limit", type=float, default=120, help="seconds for a peer's process")
    parser.add_argument("--saved", type=Path, help="a file that keeps the peers' results; delete it to measure anew")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in CASES]:
        parser.error(f"no case is named {unknown[0]}; choose from {', '.join(CASES)}")
    print(f"{machine()}\nEffective draws a second")
    columns = [f"{PEERS[peer]}, {column}" for peer in options.peers for column in COLUMNS]
    print("| case | jgibbs |", *(f"{column} |" for column in columns), flush=True)
    rows = [compare(name, options) for name in options.names or CASES]
    for column in columns:
        if ratios := [row[column] for row in rows if column in row]:
            print(f"Geometric mean: {geometric_mean(ratios):.2f} times {column}, in {len(ratios)} of {len(rows)} cases")


if __name__ == "__main__":
    main()
