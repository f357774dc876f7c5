"""How the prior bears on Suess and Trumbo's screening example: 49 positives in 1,000, on a grid of beta priors."""

from itertools import product

import pandas as pd

import jgibbs as jg

MEANS = [0.005, 0.01, 0.02, 0.05, 0.1, 0.5]
WEIGHTS = [2, 10, 50, 200, 1000]  # a + b: how many subjects the prior is worth


def build(prior: tuple[float, int]) -> jg.Model:
    mean, weight = prior
    priors = {"prevalence": jg.dist.Beta(mean * weight, (1 - mean) * weight)}
    return jg.models.prevalence(49, 1000, sensitivity=0.99, specificity=0.97, priors=priors)


def study() -> pd.DataFrame:
    grid = list(product(MEANS, WEIGHTS))
    table = jg.summary(jg.sample_batch(0, build, grid, chains=64, draws=2000, summary_only=True))
    return table.set_axis(pd.MultiIndex.from_tuples(grid, names=["prior mean", "prior weight"]))


if __name__ == "__main__":
    table = study()
    for column in ("mean", "2.5%", "97.5%"):
        print(f"The posterior's {column}:\n{table[column].unstack().round(4)}\n")
