"""The reference cases, as ready-made models."""

import json
from pathlib import Path
from typing import Any

import jgibbs as jg

REFERENCE = {c["name"]: c for c in json.loads((Path(__file__).parents[1] / "tests/models/reference.json").read_text())}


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
