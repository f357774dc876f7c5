"""Check every ready-made model against its reference posterior on the devices that JAX finds, and time it there."""

import argparse

import jax
import numpy as np

import jgibbs as jg
from experiments import cases
from experiments.benchmarks.measure import machine, timed

LIMIT = 4.5  # standard errors


def main(names: list[str], chains: int) -> bool:
    print(f"{machine()}; {jax.local_device_count()} x {jax.local_devices()[0].device_kind}; {chains:,} chains")
    print(f"{'case':25}{'precision':10}{'first call':>12}{'effective draws/s':>20}{'worst gap in s.e.':>20}")
    gaps = []
    for name in names:
        model, kept = cases.build(name), cases.main_variables(name)
        for precision in ("float64", "float32"):
            options = {"chains": chains, "keep": kept, "precision": precision, "progress": False}
            first = timed(lambda model=model, options=options: jg.sample(0, model, **options))[1]
            idata, seconds = timed(lambda model=model, options=options: jg.sample(1, model, **options))
            ess = np.nanmin(jg.summary(idata)["ess"])
            gaps.append(cases.misfit(idata["posterior"], name, min(ess, cases.EFFECTIVE_DRAWS)))
            print(f"{name:25}{precision:10}{first:10.1f} s{ess / seconds:20,.0f}{gaps[-1]:20.1f}", flush=True)
    print("All agree." if max(gaps) < LIMIT else f"FAILED: a gap above {LIMIT} means wrong draws on this device.")
    return max(gaps) < LIMIT


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", default=cases.ONE_OF_EACH_MODEL, help="names in tests/models/reference.json"
    )
    parser.add_argument("--chains", type=int, default=512 if jax.default_backend() == "cpu" else 16_384)
    arguments = parser.parse_args()
    raise SystemExit(not main(arguments.cases, arguments.chains))
