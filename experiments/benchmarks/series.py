"""The cost of a sweep over hidden states, as the series grows longer and as the individuals grow more."""

import argparse
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan

import jgibbs as jg
from experiments.benchmarks.measure import machine
from experiments.benchmarks.sweeps import untuned_sweep


def occupancy(y: Any) -> None:
    size, staying = sample("size", dist.Uniform(0, 1)), sample("staying", dist.Uniform(0, 1))

    def year(last: Any, seen: Any) -> tuple[Any, None]:
        with plate("site", y.shape[1]):
            occupied = sample("occupied", dist.Bernoulli(jnp.where(last == 1, staying, 0.2)))
            sample("y", dist.Bernoulli(size * occupied), obs=seen % 2)
        return occupied, None

    scan(year, jnp.ones(y.shape[1], int), y)


def _walks(y: Any) -> Any:
    return sample("path", dist.GaussianRandomWalk(sample("size", dist.HalfNormal(1)), len(y)).expand(y.shape[1:])).T


def local_level(y: Any) -> None:
    sample("y", dist.Normal(_walks(y), sample("noise", dist.HalfNormal(2))), obs=y)


def counted_walk(y: Any) -> None:
    sample("y", dist.Poisson(jnp.exp(_walks(y))), obs=y)


def n_mixture(y: Any) -> None:
    total = sample("total", dist.Poisson(sample("size", dist.Gamma(2, 0.2))).expand(y.shape[1:]))
    sample("y", dist.Binomial(total, sample("seeing", dist.Uniform(0, 1))), obs=y)


# With the steps and individuals that are multiplied by ten.
PROGRAMS = {occupancy: (20, 20), local_level: (100, 4), counted_walk: (100, 4), n_mixture: (4, 40)}


def seconds(program: Callable[..., None], shape: tuple[int, int], sweeps: int) -> float:
    model = jg.from_numpyro(program, np.random.default_rng(0).binomial(8, 0.4, shape))
    return untuned_sweep(model, "size", sweeps, repeats=3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", type=int, default=40, help="how many to time")
    options = parser.parse_args()
    print(f"{machine()}\n| program | steps, individuals | ms a chain | ten times the steps | the individuals |")
    for program, (steps, individuals) in PROGRAMS.items():
        shapes = (steps, individuals), (10 * steps, individuals), (steps, 10 * individuals)
        small, longer, wider = (seconds(program, shape, options.sweeps) for shape in shapes)
        cells = f"{steps}, {individuals}", f"{small * 1e3:.3f}", f"{longer / small:.1f}", f"{wider / small:.1f}"
        print(f"| {program.__name__} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
