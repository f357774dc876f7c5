"""The models against posteriors that were computed without jgibbs. Each case names its data and method."""

import numpy as np
import pytest

import jgibbs as jg
from experiments.cases import ONE_OF_EACH_MODEL, REFERENCE, build, misfit
from tests.monte_carlo import STANDARD_ERRORS

QUICK = ("screening", "box_tiao", "five_means_ordered", "rats", "pastes_nested")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in REFERENCE]
)
def test_agrees_with_the_reference(name):
    assert misfit(jg.sample(2, build(name), chains=256, draws=1000)["posterior"], name) < STANDARD_ERRORS


@pytest.mark.slow
@pytest.mark.thorough
@pytest.mark.parametrize("name", ONE_OF_EACH_MODEL)
def test_agrees_in_float32_too(name):
    idata = jg.sample(2, build(name), chains=256, draws=1000, precision="float32")
    assert idata["sample_stats"]["lp"].dtype == np.float32
    assert misfit(idata["posterior"], name) < STANDARD_ERRORS
