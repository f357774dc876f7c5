import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jgibbs as jg
from jgibbs import dist
from jgibbs.models import delay_mixture
from tests.monte_carlo import assert_matches, random_walk

# Gelman and Rubin (1992), table 2: the 2.5% point, the mean and the 97.5% point.
PUBLISHED = {
    "sigma_a": (0.09, 0.14, 0.21),
    "beta": (0.17, 0.32, 0.47),
    "lam": (0.07, 0.12, 0.19),
    "tau": (0.74, 0.85, 0.96),
    "sigma_obs": (0.18, 0.19, 0.20),
    "ratio": (0.50, 0.74, 1.10),
}
# The table matches these priors, and not the flat ones that the paper states.
NEARLY_JEFFREYS = dict.fromkeys(("sigma2_a", "sigma2_obs"), dist.InverseGamma(1e-6, 1e-6))


def simulate(lam=0.12):
    """Made-up data with the design of the reaction times, at the published estimates."""
    generator, subject = np.random.default_rng(1), np.repeat(np.arange(17), 30)
    affected = subject >= 11
    level = generator.permutation(stats.norm(5.7, 0.14).ppf(np.arange(0.5, 17) / 17))[subject] + 0.32 * affected
    return generator.normal(level + 0.85 * (generator.random(510) < lam * affected), 0.19), subject, affected


def ten_short_chains(y, subject, affected):
    idata = jg.sample(0, delay_mixture(y, subject, affected, priors=NEARLY_JEFFREYS), chains=10, warmup=100, draws=100)
    draws = {name: array.values for name, array in idata["posterior"].data_vars.items()}
    draws["ratio"] = draws["sigma_a"] / draws["sigma_obs"]
    assert "importance resampling" in idata["posterior"].attrs["starts"]
    return draws


@pytest.mark.skipif("JGIBBS_DATA" not in os.environ, reason="no JGIBBS_DATA: only simulated reaction times are fitted")
@pytest.mark.slow
def test_ten_chains_of_200_sweeps_reproduce_gelman_and_rubins_intervals():
    table = pd.read_csv(Path(os.environ["JGIBBS_DATA"]) / "reaction_times.csv")
    draws = ten_short_chains(np.log(table["time_ms"]), table["subject"], table["schizophrenic"])
    for name, published in PUBLISHED.items():
        transform = {"beta": None, "lam": "logit"}.get(name, "log")
        result = jg.diagnostics.gelman_rubin(draws[name], "1992", transform=transform)
        # Two runs worth some 400 draws each: their ends differ by 0.12 sd, typically. The table is rounded too.
        tolerance = 4 * 0.12 * draws[name].std() + 0.005
        assert (result.lower, draws[name].mean(), result.upper) == pytest.approx(published, abs=tolerance), name
        assert result.rhat < 1.03


@pytest.mark.slow
def test_simulated_reaction_times_give_back_their_parameters():
    draws = ten_short_chains(*simulate())
    for name, (_, truth, _) in PUBLISHED.items():
        assert abs(draws[name].mean() - truth) < 3.5 * draws[name].std(), name


@pytest.mark.filterwarnings("ignore::jgibbs.SamplingWarning")
def test_a_component_with_no_members_stays_finite():
    posterior = jg.sample(0, delay_mixture(*simulate(lam=0)), chains=10, draws=2000)["posterior"]
    assert all(np.isfinite(array).all() for array in posterior.data_vars.values())
    assert posterior["tau"].max() > 2, "no sweep had an empty component"


@pytest.mark.slow
def test_ragged_subjects_with_informative_priors_against_a_random_walk():
    subject = np.array([0, 0, 0, 1, 1, 2, 2, 2, 2, 2, 3, 3, 3])
    y = np.array([0.1, -0.4, 0.3, 0.9, 0.5, 1.0, 2.9, 0.8, 1.3, np.nan, 0.2, 2.2, 0.5])
    affected, seen = np.array([0, 0, 1, 1]), ~np.isnan(y)
    priors = {"nu": dist.Normal(1, 1), "beta": dist.Normal(-0.5, 0.7), "tau": dist.Normal(1, 1), "lam": dist.Beta(2, 3)}
    priors |= {"sigma2_a": dist.InverseGamma(3, 0.5), "sigma2_obs": dist.InverseGamma(3, 0.6)}
    model = delay_mixture(y, subject, affected[subject], priors=priors)
    posterior = jg.sample(0, model, chains=256, draws=1000)["posterior"]

    def log_density(x):
        a, (nu, beta), (tau, between, within), lam = x[:4], x[4:6], np.exp(x[6:9]), special.expit(x[9])
        residual, share = y[seen, None] - a[subject[seen]], lam * affected[subject[seen], None]
        mixed = (1 - share) * np.exp(-(residual**2) / within / 2) + share * np.exp(
            -((residual - tau) ** 2) / within / 2
        )
        return (
            np.log(mixed / np.sqrt(within)).sum(0)
            + stats.norm.logpdf(a, nu + beta * affected[:, None], np.sqrt(between)).sum(0)
            - ((nu - 1) ** 2 + ((beta + 0.5) / 0.7) ** 2 + (tau - 1) ** 2) / 2
            + np.log(tau * lam**2 * (1 - lam) ** 3 / between**3 / within**3)
            - 0.5 / between
            - 0.6 / within
        )

    x = random_walk(log_density, [0, 0.7, 1, 0.5, 0.5, 0, 0.5, -1.5, -1.5, -1], 0.3, steps=3000)
    reference = {"a": x[:4].T, "nu": x[4], "beta": x[5], "lam": special.expit(x[9])}
    for name, draws in (reference | dict(zip(("tau", "sigma2_a", "sigma2_obs"), np.exp(x[6:9]), strict=True))).items():
        assert_matches(posterior[name], draws)


@pytest.mark.parametrize(
    ("affected", "priors", "message"),
    [
        (np.zeros(510), None, "`affected` is 0 for every observed response"),
        (np.ones(510), None, "makes the posterior improper"),
        (np.arange(510) % 2, None, "the same in all of a subject's rows"),
        (np.full(510, 2), None, "`affected` must be 0 or 1"),
        (np.arange(510) >= 330, {"sigma2_a": dist.InverseGamma(0, 0)}, "makes the posterior improper"),
    ],
)
def test_mistakes_are_named(affected, priors, message):
    with pytest.raises(ValueError, match=message):
        delay_mixture(*simulate()[:2], affected, priors=priors)
