"""Davison, Statistical Models, example 11.22: the stickiness of blood in six subjects."""

import jgibbs as jg
from experiments.papers.report import compare
from jgibbs import dist


def main() -> None:
    vague = dist.InverseGamma(0.5, 1)
    priors = {"mu": dist.Normal(0, 1000**0.5), "sigma2_between": vague, "sigma2_within": vague}
    # The subjects' means and the pooled sd are sufficient.
    model = jg.models.variance_components(n=7, mean=[53.9, 43.0, 34.9, 39.9, 41.3, 38.6], sd=11.24191, priors=priors)
    idata = jg.sample(0, model)
    table, published = (
        jg.summary(idata),
        {"sigma2_between": "17.1 30.3", "sigma2_within": "138.0 33.8", "mu": "41.9 2.4"},
    )
    for name, figures in published.items():
        compare(f"Blood: mean and sd of {name}", table.loc[name, ["mean", "sd"]], figures)
    compare("  means of theta", jg.density(model, idata, "theta")["mean"], "45.8 42.3 39.6 41.2 41.7 40.8")
    compare(
        "  those three's variance inflation factors", idata["posterior"]["mu"].size / table.loc[list(published), "ess"]
    )
