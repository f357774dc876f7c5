"""Whether writing a heavy tail as a mixture of normals, with exact draws of its scales, beats what the planner does.

Each program is fitted as people write it, and with its mixing scales as sites, which makes every update exact.
"""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample

import jgibbs as jg
from experiments.benchmarks.measure import later_rate, machine, only, require_agreement


def half_cauchy(name: str, is_mixed: bool, shape: tuple[int, ...] = ()) -> Any:
    if not is_mixed:
        return sample(name, dist.HalfCauchy(1).expand(shape))
    mixing = sample(f"_{name}_mixing", dist.Gamma(0.5, 1).expand(shape))
    return deterministic(name, sample(f"_{name}_precision", dist.Gamma(0.5, mixing)) ** -0.5)


def half_cauchy_noise(X: Any, y: Any, is_mixed: bool) -> None:
    b = sample("b", dist.Normal(0, 5).expand(X.shape[1:]))
    sample("y", dist.Normal(X @ b, half_cauchy("sd", is_mixed)), obs=y)


def t_errors(X: Any, y: Any, is_mixed: bool) -> None:
    b, sd = sample("b", dist.Normal(0, 5).expand(X.shape[1:])), half_cauchy("sd", is_mixed)
    if is_mixed:
        sample("y", dist.Normal(X @ b, sd * sample("_weight", dist.Gamma(2, 2).expand(y.shape)) ** -0.5), obs=y)
    else:
        sample("y", dist.StudentT(4, X @ b, sd), obs=y)


def horseshoe(X: Any, y: Any, is_mixed: bool) -> None:
    b = sample("b", dist.Normal(0, half_cauchy("tau", is_mixed) * half_cauchy("local", is_mixed, X.shape[1:])))
    sample("y", dist.Normal(X @ b, half_cauchy("sd", is_mixed)), obs=y)


CASES: list[Any] = [(half_cauchy_noise, 200, 3), (t_errors, 200, 3), (horseshoe, 100, 20)]


def main() -> None:
    print(machine(), "| program | rows | columns | as written | as mixtures |", sep="\n")
    generator = np.random.default_rng(0)
    for program, *shape in CASES:
        X, names = generator.normal(size=shape), ["b", "sd", *["tau"] * (program is horseshoe)]
        y = X[:, :3] @ [2, -1, 0.5] + generator.standard_t(4 if program is t_errors else 100, len(X))
        fits = [later_rate(jg.from_numpyro(program, X, y, is_mixed), names) for is_mixed in (False, True)]
        require_agreement(*(only(posterior, names) for posterior, _ in fits))
        print(f"| {program.__name__} | {shape[0]} | {shape[1]} |", *(f"{rate:,.0f} |" for _, rate in fits), flush=True)


if __name__ == "__main__":
    main()
