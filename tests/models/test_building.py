import jax
import numpy as np
import pytest

import jgibbs as jg
from experiments import cases
from jgibbs import dist
from tests.analysis.ready_made import CASES


@pytest.mark.parametrize("name", CASES)
def test_building_compiles_nothing(name, compilations):
    jax.clear_caches()
    CASES[name].build()
    assert not compilations


def test_nor_does_the_choice_of_how_often_to_impute(compilations):
    assert cases.build("motorette").data["imputing_period"] > 1
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 4])
def test_the_jump_is_centred_on_the_mode_of_the_models_own_density(df):
    priors = {"beta": dist.Normal(0, 3), "sigma2": dist.InverseGamma(1, 0.1)}
    model = jg.models.censored_regression(**cases.arguments("motorette"), df=df, priors=priors)
    modes, proposal = jg.starts.find_modes(0, model, pilot=False), model.data["proposal"]
    np.testing.assert_allclose(proposal["mode"], modes.location[0], atol=1e-3)
    np.testing.assert_allclose(proposal["root"] @ proposal["root"].T, modes.covariance[0], rtol=1e-2, atol=1e-5)
