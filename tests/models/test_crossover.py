import numpy as np
import pytest

import jgibbs as jg
from jgibbs import dist
from jgibbs.models import crossover
from tests.monte_carlo import assert_matches

# Made up so that a subject's two responses disagree, which presses the variance between subjects towards 0.
# Subject 4 has one NaN, subject 5 two, and subject 6 has no row for the first period.
SUBJECT = np.array([0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6])
PERIOD, TREATMENT = np.tile([1, 2], 7), np.array(list("ABBAABBAABBAAB"))
Y = np.array([2.0, -1.6, -1.2, 1.9, -0.7, 1.1, 1.5, -1.0, np.nan, 0.8, np.nan, np.nan, np.nan, 0.3])
ROWS = np.arange(14) != 12


@pytest.mark.slow
def test_missing_responses_and_a_binding_constraint_against_importance_sampling():
    priors = {"mu": dist.Normal(0.5, 0.5), "treatment_effect": dist.Normal(1, 1), "period_effect": dist.Normal(0, 1)}
    priors |= {"sigma2_within": dist.InverseGamma(2, 3), "sigma2_pair": dist.InverseGamma(3, 4)}
    model = crossover(Y[ROWS], SUBJECT[ROWS], PERIOD[ROWS], TREATMENT[ROWS], priors=priors)
    posterior = jg.sample(0, model, chains=256, draws=500)["posterior"]
    assert list(posterior["missing"].values) == ["4, period 1", "5, period 1", "5, period 2", "6, period 1"]

    generator, seen = np.random.default_rng(0), ~np.isnan(Y)
    within, pair = np.array([[3], [4]]) / generator.gamma([[2], [3]], size=(2, 600_000))
    within, between = within[within < pair], (pair - within)[within < pair] / 2
    effects = generator.normal([0.5, 1, 0], [0.5, 1, 1], (len(within), 3))
    subjects = np.sqrt(between)[:, None] * generator.normal(size=(len(within), 7))
    mean = effects @ np.array([np.ones(14), (TREATMENT == "A") - 0.5, (PERIOD == 1) - 0.5]) + subjects[:, SUBJECT]
    weights = np.exp(-np.sum((Y - mean)[:, seen] ** 2, 1) / within / 2) * within ** (-seen.sum() / 2)
    reference = dict(zip(("mu", "treatment_effect", "period_effect"), effects.T, strict=True))
    reference |= {"sigma2_within": within, "sigma2_between": between, "sigma2_pair": within + 2 * between}
    for name, draws in (reference | {"y_missing": generator.normal(mean[:, ~seen], np.sqrt(within)[:, None])}).items():
        assert_matches(posterior[name], draws, weights)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"period": np.where(SUBJECT == 3, 2, PERIOD)}, "`subject` 3, period 2, appears twice"),
        ({"period": np.arange(14) % 3}, "`period` must have exactly two distinct labels"),
        ({"treatment": PERIOD}, "cannot tell treatment_effect from period_effect"),
        ({"priors": {"sigma2_between": dist.Flat()}}, "takes priors on .*sigma2_pair"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        crossover(**{"y": Y, "subject": SUBJECT, "period": PERIOD, "treatment": TREATMENT} | changes)
