"""The models against posteriors that were computed without jgibbs. Each case names its data and method."""

import json
from pathlib import Path

import numpy as np
import pytest

import jgibbs as jg
from tests.monte_carlo import LEVELS, STANDARD_ERRORS

CASES = json.loads(Path(__file__).with_name("reference.json").read_text())
# The stature table takes minutes.
FIRST_OF_EACH_MODEL = {case["model"]: case["name"] for case in reversed(CASES) if case["name"] != "stature"}.values()
# The references are at least this precise, and a sampler that mixes well is worth at least as much.
EFFECTIVE_DRAWS = 20_000


def build(case):
    # JSON spells NaN and infinity as strings.
    arguments = json.loads(
        json.dumps(case["args"]).replace('"nan"', "NaN").replace('"inf"', "Infinity").replace('"-inf"', "-Infinity")
    )
    priors = {name: getattr(jg.dist, family)(*parameters) for name, (family, *parameters) in case["priors"].items()}
    return getattr(jg.models, case["model"])(**arguments, priors=priors)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(c, id=c["name"], marks=[] if c["name"] in FIRST_OF_EACH_MODEL else [pytest.mark.slow])
        for c in CASES
    ],
)
def test_agrees_with_the_reference(case):
    posterior = jg.sample(2, build(case), chains=256, draws=1000)["posterior"]
    for name, expected in case["expect"].items():
        draws = np.concatenate(posterior[name].values)
        if "probabilities" in expected:
            want = np.array(expected["probabilities"])
            got = np.bincount(draws, minlength=len(want)) / len(draws)
        else:
            assert np.shape(expected["quantiles"])[1:] == draws.shape[1:]
            want, got = LEVELS, np.stack([(draws <= quantile).mean(0) for quantile in expected["quantiles"]], -1)
        error = np.sqrt(np.maximum(want * (1 - want), 1e-3) / EFFECTIVE_DRAWS)
        assert np.max(abs(got - want) / error) < STANDARD_ERRORS, name
