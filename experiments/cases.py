"""The reference cases, as ready-made models."""

import json
from pathlib import Path
from typing import Any

import numpy as np

import jgibbs as jg

REFERENCE = {c["name"]: c for c in json.loads((Path(__file__).parents[1] / "tests/models/reference.json").read_text())}


# The stature table takes minutes.
ONE_OF_EACH_MODEL = [*{c["model"]: name for name, c in reversed(REFERENCE.items()) if name != "stature"}.values()][::-1]
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
EFFECTIVE_DRAWS = 20_000  # the references are at least this precise


def arguments(name: str) -> dict[str, Any]:
    # JSON spells NaN and infinity as strings.
    text = json.dumps(REFERENCE[name]["args"])
    return json.loads(text.replace('"nan"', "NaN").replace('"inf"', "Infinity").replace('"-inf"', "-Infinity"))


def build(name: str) -> jg.Model:
    if name == "reaction_times":
        from experiments.papers.gelman_rubin import reaction_times

        return jg.models.delay_mixture(*reaction_times())
    case = REFERENCE[name]
    priors = {variable: getattr(jg.dist, family)(*values) for variable, (family, *values) in case["priors"].items()}
    return getattr(jg.models, case["model"])(**arguments(name), priors=priors)


def main_variables(name: str) -> list[str]:
    if name == "reaction_times":
        return ["beta", "tau", "lam", "sigma_a", "sigma_obs"]
    return list(REFERENCE[name]["expect"])


def misfit(posterior: Any, name: str, effective_draws: float = EFFECTIVE_DRAWS) -> float:
    """The largest gap between the draws' probabilities and the reference's, in standard errors."""
    gaps = []
    for variable, expected in REFERENCE[name]["expect"].items():
        draws = np.concatenate(posterior[variable].values)
        if "probabilities" in expected:
            want = np.array(expected["probabilities"])
            got = np.bincount(draws, minlength=len(want)) / len(draws)
        else:
            quantiles = np.reshape(expected["quantiles"], (len(LEVELS), *draws.shape[1:]))
            want, got = LEVELS, np.stack([(draws <= quantile).mean(0) for quantile in quantiles], -1)
        gaps.append(np.max(abs(got - want) / np.sqrt(np.maximum(want * (1 - want), 1e-3) / effective_draws)))
    return float(max(gaps))
