"""Suess and Trumbo, Introduction to Probability Simulation and Gibbs Sampling with R, chapter 9."""

import numpy as np

import jgibbs as jg
from experiments.papers.report import compare, mean_and_interval, picture
from jgibbs import dist, models, plots


def main() -> None:
    with picture("screening", 1) as axes:
        for positives, tested, published in [(49, 1000, ".0074 .0206 .0355"), (6, 250, ".0003 - .029")]:
            model = models.prevalence(positives, tested, 0.99, 0.97)
            idata = jg.sample(0, model)
            compare(
                f"Screening, {positives} of {tested}: 2.5%, mean, 97.5%",
                mean_and_interval(idata, "prevalence"),
                published,
            )
            plots.density(jg.density(model, idata, "prevalence"), label=f"{positives} of {tested}", ax=axes[0])
    compare("  a one-sided 95% bound", jg.interval(idata, "prevalence", bound="upper")["upper"])

    priors = {"mu": dist.Normal(0, 20), "sigma2": dist.InverseGamma(0.5, 0.2)}
    idata = jg.sample(0, models.normal_sample(n=41, mean=9.6, sd=2.73, priors=priors))
    compare("Heights: mu", mean_and_interval(idata, "mu"), "8.753 9.594 10.453")
    compare("  sigma2", mean_and_interval(idata, "sigma2"), "4.887 7.646 11.810")

    vague, drug, dye = dist.InverseGamma(0.001, 0.001), jg.datasets.drug_batches(), jg.datasets.dyestuff()
    priors = {"mu": dist.Normal(0, 1e5), "sigma2_between": vague, "sigma2_within": vague}
    idata = jg.sample(0, models.variance_components(n=drug["n"], mean=drug["mean"], sd=drug["sd"], priors=priors))
    idata = jg.with_derived(
        idata, sd_between=lambda d: np.sqrt(d["sigma2_between"]), sd_within=lambda d: np.sqrt(d["sigma2_within"])
    )
    for name, published in {
        "mu": "84.3 111.6",
        "sd_between": "14.8 36.2",
        "sd_within": "8.02 10.49",
        "icc": ".715 .942",
    }.items():
        compare(f"Drug batches: 95% interval of {name}", jg.interval(idata, name), published)
    idata = jg.sample(0, models.variance_components(dye["y"], dye["batch"], priors=priors))
    compare("Dyestuff: 95% interval of mu", jg.interval(idata, "mu"), "1478 1578")
