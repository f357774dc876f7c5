"""How often 95% intervals cover the variance between groups, over 10,000 simulated data sets.

The design is that of Box and Tiao's dyestuff data, six groups of five, with a variance of 1 within groups. Beside the
posterior stands the ANOVA estimate, which can be negative, with Satterthwaite's interval, which then does not exist.
"""

import numpy as np
import pandas as pd
from scipy import stats

import jgibbs as jg
from experiments.benchmarks.measure import timed

GROUPS, SIZE = 6, 5
VARIANCES = [0.05, 0.2, 1.0, 5.0]


def anova(y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The estimate and its interval, for data with the axes (data set, group, observation)."""
    between, within = y.mean(2).var(1, ddof=1), y.var(2, ddof=1).mean(1) / SIZE
    estimate = between - within
    df = estimate**2 / (between**2 / (GROUPS - 1) + within**2 / (GROUPS * (SIZE - 1)))
    with np.errstate(divide="ignore", over="ignore"):
        lower, upper = (np.where(estimate > 0, df * estimate / stats.chi2.ppf(p, df), np.nan) for p in (0.975, 0.025))
    return estimate, lower, upper


def study(data_sets: int) -> pd.DataFrame:
    random, truth = np.random.default_rng(0), np.resize(VARIANCES, data_sets)
    effects = np.sqrt(truth)[:, None, None] * random.normal(size=(data_sets, GROUPS, 1))
    y, group = effects + random.normal(size=(data_sets, GROUPS, SIZE)), np.arange(GROUPS).repeat(SIZE)

    def build(table: np.ndarray) -> jg.Model:
        return jg.models.variance_components(table.ravel(), group)

    idata = jg.sample_batch(0, build, y, keep="sigma2_between", warmup=100, summary_only=True)
    posterior = jg.summary(idata).xs("sigma2_between", level="scalar").reindex(range(data_sets))
    estimate, lower, upper = anova(y)
    outcomes = {
        "converged": idata["verdicts"]["converged"].values,
        "posterior covers": (posterior["2.5%"] < truth) & (truth < posterior["97.5%"]),
        "ANOVA covers": (lower < truth) & (truth < upper),
        "ANOVA negative": estimate < 0,
    }
    return pd.DataFrame(outcomes).groupby(truth).mean().rename_axis("true variance")


if __name__ == "__main__":
    table, seconds = timed(lambda: study(10_000))
    print(f"{table.round(3)}\nEach share has a standard error of at most 0.01. It took {seconds:.0f} s.")
