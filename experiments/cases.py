"""The reference cases, as ready-made models."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

import jgibbs as jg

REFERENCE = {c["name"]: c for c in json.loads((Path(__file__).parents[1] / "tests/models/reference.json").read_text())}


# The stature table takes minutes.
ONE_OF_EACH_MODEL = [*{c["model"]: name for name, c in reversed(REFERENCE.items()) if name != "stature"}.values()][::-1]
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
EFFECTIVE_DRAWS = 20_000  # the references are at least this precise
_UNREFERENCED: dict[str, Any] = {
    "reaction_times": {"model": "delay_mixture", "priors": {}},
    "rising_rates": {"model": "ordered_rates", "priors": {"theta": ["Gamma", 1, 1]}},
}
_MAIN_VARIABLES = {
    "box_tiao": ["mu", "sigma2_between", "sigma2_within"],
    "five_means_ordered": ["theta", "mu", "tau2"],
    "reaction_times": ["beta", "tau", "lam", "sigma_a", "sigma_obs"],
    "rising_rates": ["theta"],
}


def reaction_times() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Belin and Rubin's (1990) log times, subjects, and who is affected. The project may not ship them."""
    if "JGIBBS_DATA" in os.environ:
        table = np.genfromtxt(Path(os.environ["JGIBBS_DATA"]) / "reaction_times.csv", delimiter=",", names=True)
        return np.log(table["time_ms"]), table["subject"].astype(int), table["schizophrenic"]
    print(
        "JGIBBS_DATA is not set, so these data are SIMULATED at the published estimates, and the figures will differ."
    )
    levels = "5.73 5.89 5.71 5.71 5.58 5.80 5.86 5.59 5.55 5.77 5.72 5.73 6.03 6.01 6.19 6.19 6.07"
    generator, subject = np.random.default_rng(0), np.repeat(np.arange(17), 30)
    delays = 0.85 * (generator.random(510) < 0.12 * (subject >= 11))
    return generator.normal(np.array(levels.split(), float)[subject] + delays, 0.19), subject, subject >= 11


def arguments(name: str) -> dict[str, Any]:
    if name == "reaction_times":
        return dict(zip(("y", "subject", "affected"), reaction_times(), strict=True))
    if name == "rising_rates":  # made up, on the lines of a table of deaths at 30 ages
        events = np.random.default_rng(0).poisson(2000 * np.geomspace(0.001, 0.015, 30))
        return {"events": events, "exposure": np.full(30, 2000), "order": "increasing"}
    # JSON spells NaN and infinity as strings.
    text = json.dumps(REFERENCE[name]["args"])
    return json.loads(text.replace('"nan"', "NaN").replace('"inf"', "Infinity").replace('"-inf"', "-Infinity"))


def arrays(name: str) -> dict[str, Any]:
    return {key: np.asarray(x) if isinstance(x, list) else x for key, x in arguments(name).items()}


def build(name: str) -> "jg.Model":
    case = REFERENCE.get(name) or _UNREFERENCED[name]
    priors = {variable: getattr(jg.dist, family)(*values) for variable, (family, *values) in case["priors"].items()}
    return getattr(jg.models, case["model"])(**arguments(name), priors=priors)


def main_variables(name: str) -> list[str]:
    return _MAIN_VARIABLES.get(name) or list(REFERENCE[name]["expect"])


def misfit(posterior: Any, name: str, effective_draws: float = EFFECTIVE_DRAWS) -> float:
    """The largest gap between the draws' probabilities and the reference's, in standard errors."""
    gaps = []
    for variable, expected in REFERENCE[name]["expect"].items():
        draws = np.concatenate(posterior[variable].values)
        if "probabilities" in expected:
            got = np.bincount(draws, minlength=len(expected["probabilities"])) / len(draws)
            want = np.pad(expected["probabilities"], (0, len(got) - len(expected["probabilities"])))
        else:
            quantiles = np.reshape(expected["quantiles"], (len(LEVELS), *draws.shape[1:]))
            want, got = LEVELS, np.stack([(draws <= quantile).mean(0) for quantile in quantiles], -1)
        gaps.append(np.max(abs(got - want) / np.sqrt(np.maximum(want * (1 - want), 1e-3) / effective_draws)))
    return float(max(gaps))
