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


def best_result(peer: str, name: str, options: argparse.Namespace) -> Result | None:
    """None, if no form finished within the limit."""
    results = []
    for form in CASES[name].forms[: None if options.every_form else 1]:
        measure = partial(race, peer, name, form, worker="everyday.worker", limit=options.limit)
        with suppress(TimeoutExpired):
            results.append(saved_or_measured(options.saved, f"{peer} on {name}, {form}", measure))
    return max(results, key=lambda result: result.rate, default=None)


def compare(name: str, options: argparse.Namespace) -> dict[str, float]:
    """Print the case's row, and return our rate over that of each peer that finished."""
    case, cells, ratios, draws, rate = CASES[name], [name], {}, None, None
    if options.peers_only:
        cells.append("")
    else:
        model = jg.from_numpyro(program(numpyro_models, name, case.written), **data(name))
        posterior, rate = later_rate(model, case.main_variables)
        draws = only(posterior, case.main_variables)
        cells.append(f"{rate:,.0f}" + " (NOT CONVERGED)" * (not posterior.attrs["converged"]))
    for peer in options.peers:
        if not (theirs := best_result(peer, name, options)):
            cells += [f"over {options.limit:g} s", ""]
            continue
        if draws:
            require_agreement(draws, theirs.draws)
        draws = draws or theirs.draws  # without ours, the peers check each other
        if rate:
            ratios[peer] = rate / theirs.rate
        cells += [f"{theirs.rate:,.0f} ({theirs.form})", f"{ratios[peer]:.2f}" if rate else ""]
    print("|", " | ".join(cells), "|", flush=True)
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="name none for jgibbs alone")
    parser.add_argument("--peers-only", action="store_true")
    parser.add_argument("--every-form", action="store_true", help="give each peer the best of its parameterisations")
    parser.add_argument("--limit", type=float, default=60, help="seconds for a peer's process")
    parser.add_argument("--saved", type=Path, help="a file that keeps the peers' results; delete it to measure anew")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in CASES]:
        parser.error(f"no case is named {unknown[0]}; choose from {', '.join(CASES)}")
    print(f"{machine()}\nEffective draws a second")
    print("| case | jgibbs |", *(f"{PEERS[peer]} | ratio |" for peer in options.peers), flush=True)
    rows = [compare(name, options) for name in options.names or CASES]
    for peer in options.peers:
        if ratios := [row[peer] for row in rows if peer in row]:
            mean = geometric_mean(ratios)
            print(f"Geometric mean: {mean:.2f} times {PEERS[peer]}'s, in {len(ratios)} of {len(rows)} cases")


if __name__ == "__main__":
    main()
