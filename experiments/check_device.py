"""Check models against their reference posteriors on the devices that JAX finds, and time them there.

It ends with one table, which is all that a report needs.
"""

import argparse
import sys
import warnings
from importlib.util import find_spec
from typing import Any

import jax

import jgibbs as jg
from experiments import cases
from experiments.benchmarks.measure import machine, only, smallest_ess, timed
from experiments.benchmarks.peers import jags_models

LIMIT = 4.5  # standard errors
IN_BUGS = [f"bugs:{name}" for name in ("screening", "box_tiao", "rats", "motorette")]
IN_NUMPYRO = [f"numpyro:{name}" for name in ("box_tiao", "five_means_ordered", "rats", "motorette")]
COLUMNS = ["case", "precision", "chains", "sweeps", "first call, s", "effective draws/s", "worst gap, s.e.", "outcome"]


def build(language: str, name: str) -> "jg.Model":
    if language == "bugs":
        return jg.from_bugs(*jags_models.form(name)[:2])
    if language == "numpyro":
        from experiments.programs import for_case

        program, arguments = for_case(name, cases.arguments(name))
        return jg.from_numpyro(program, *arguments)
    return cases.build(name)


def trial(case: str, precision: str, chains: int | None) -> list[str]:
    """The cells of a row, after its first two."""
    language, _, name = case.rpartition(":")
    model, kept = build(language, name), cases.main_variables(name)
    options: dict[str, Any] = {"chains": chains, "keep": kept, "precision": precision, "progress": False}
    first = timed(lambda: jg.sample(0, model, **options))[1]
    idata, seconds = timed(lambda: jg.sample(1, model, **options))
    posterior = idata["posterior"]
    ess, attrs = smallest_ess(only(posterior, kept)), posterior.attrs
    gap = cases.misfit(posterior, name, min(ess, cases.EFFECTIVE_DRAWS))
    outcome = "not converged" if not attrs["converged"] else "agrees" if gap < LIMIT else "WRONG"
    return [
        f"{attrs['chains']:,}",
        str(attrs["sweeps"]),
        f"{first:.1f}",
        f"{ess / seconds:,.0f}",
        f"{gap:.1f}",
        outcome,
    ]


def main(names: list[str], chains: int | None) -> bool:
    rows = []
    for case in names:
        for precision in ("float64", "float32"):
            print(f"{case} in {precision}", file=sys.stderr, flush=True)
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "The model does not use")
                    rows.append([case, precision, *trial(case, precision, chains)])
            except Exception as error:  # a device may fail in any way, and the other rows are still of use
                rows.append([case, precision, *[""] * 5, " ".join(f"{type(error).__name__}: {error}".split())[:200]])
    print(
        f"\njgibbs {jg.__version__}, {machine()}; {jax.local_device_count()} x {jax.local_devices()[0].device_kind}\n"
    )
    for cells in (COLUMNS, ["---"] * len(COLUMNS), *rows):
        print("|", " | ".join(cells), "|")
    return all(row[-1] == "agrees" for row in rows)


if __name__ == "__main__":
    usual = [*cases.ONE_OF_EACH_MODEL, *IN_BUGS, *IN_NUMPYRO * bool(find_spec("numpyro"))]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=usual, help="such as rats, bugs:rats or numpyro:rats")
    parser.add_argument("--chains", type=int, help="by default, as many as `sample` chooses")
    arguments = parser.parse_args()
    raise SystemExit(not main(arguments.cases, arguments.chains))
