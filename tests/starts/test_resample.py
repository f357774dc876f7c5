import numpy as np
import pytest

import jgibbs as jg
from jgibbs import starts
from tests.monte_carlo import assert_masses


def test_very_small_weights_keep_their_ratios():
    first = [starts.resample(seed, [-2000, -2001, -2002], 1)[0] for seed in range(3000)]
    assert_masses(first, [0.66524, 0.24473, 0.09003])


def test_degenerate_weights_give_distinct_starts_and_a_warning():
    with pytest.warns(jg.SamplingWarning, match="weights are degenerate"):
        chosen = starts.resample(0, [0, -50, -50, -50], 3)
    assert chosen[0] == 0 and len(set(chosen)) == 3


@pytest.mark.parametrize("log_weights", [[-np.inf] * 3, [0, np.nan, 0], [[0, 0]]])
def test_unusable_weights_are_an_error(log_weights):
    with pytest.raises(ValueError, match="`log_weights`"):
        starts.resample(0, log_weights, 1)
