import warnings

import numpy as np
import pytest

import jgibbs as jg
from jgibbs._analysis.groups import find_scalar
from tests.models import far_priors
from tests.monte_carlo import assert_matches

SEEDS = range(6)


def trusted_draws(model, seed):
    """None if the run gave any sign of doubt."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", jg.SamplingWarning)
        idata = jg.sample(seed, model, chains=128)
    doubts = [warning for warning in seen if warning.category is jg.SamplingWarning]
    assert doubts or idata["posterior"].attrs["converged"]
    return None if doubts else idata


@pytest.mark.slow
@pytest.mark.parametrize("case", far_priors.CASES)
def test_no_trusted_answer_is_contradicted(case):
    trusted = 0
    for seed in SEEDS:
        model, log_density, names = case(far_priors.Conflict(seed))
        if (idata := trusted_draws(model, seed)) is None:
            continue
        trusted += 1
        z, weights = far_priors.weighted_draws(log_density, len(names))
        for column, name in enumerate(filter(None, names)):
            assert_matches(np.log(find_scalar(idata, name)), z[:, column], weights)
    assert trusted >= len(SEEDS) / 2, "a sampler that always warned would pass"
