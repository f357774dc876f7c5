"""What is measured in each case, and which form of it each sampler gets."""

from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from experiments.benchmarks.everyday import simulated


@dataclass(frozen=True)
class Case:
    main_variables: list[str]
    written: str  # the form that jgibbs gets: one that users commonly write
    for_nuts: str  # the one that an expert would give it
    draws: int  # in each chain of a peer's timed run
    acceptance: float = 0.8  # that the peers aim at


CASES = {
    "linear": Case(["beta", "sigma"], "plain", "whitened", 8000),
    "robust": Case(["beta", "sigma", "df"], "plain", "whitened", 6000),
    "logistic": Case(["beta"], "plain", "whitened", 3000),
    "nested_counts": Case(["beta", "sd_district", "sd_clinic"], "standardised", "standardised", 3000),
    "crossed_probit": Case(["beta", "sd_judge", "sd_wine"], "centred", "centred", 2000),
    "varying_slopes": Case(["beta", "tau", "correlations", "sigma"], "standardised", "centred", 3000),
    # At the usual rate of acceptance, divergences bias the peers.
    "horseshoe": Case(["intercept", "beta", "tau", "sigma"], "standardised", "standardised", 2000, 0.95),
    "beta_binomial": Case(["mean", "concentration"], "plain", "collapsed", 10_000),
}


def data(name: str) -> dict[str, Any]:
    return getattr(simulated, name)(np.random.default_rng(1990))


def program(models: ModuleType, name: str, form: str) -> Any:
    """A function of the data alone."""
    return partial(getattr(models, name), form)
