"""Gelfand, Smith and Lee (1992)."""

import numpy as np

import jgibbs as jg
from experiments.papers.report import compare, picture
from jgibbs import dist, models, plots

TWO_WAY = [
    [0.982, 1.902, 3.797, -1.531, 0.57],
    [-1.417, 1.356, 1.287, -3.629, -3.413],
    [-1.601, 4.713, 0.814, 0.834, -2.082],
    [-4.912, -4.541, -4.768, -9.051, -2.744],
]


def main() -> None:
    model = models.ordered_multinomial([1, 4, 1, 12, 13, 4, 4, 1], "unimodal")
    idata = jg.sample(0, model)
    peak, p = jg.density(model, idata, "peak", range(8), max_draws=200_000), jg.density(model, idata, "p")
    compare("Eight cells: the peak's probabilities", peak.round(4), "0 .0001 .0013 .3527 .6350 .0104 .0005 0")
    compare("  marginal modes", p["mode"].round(3), ".019 .061 .082 .246 .289 .096 .063 .019")
    with picture("eight_cells", 2) as axes:
        plots.density(peak, ax=axes[0])
        plots.density(p, ax=axes[1])

    effects = dist.Normal(0, 5**0.5)
    priors = {"alpha": effects, "beta": effects, "sigma2": dist.InverseGamma(0, 1)}
    model = models.two_way_layout(np.ravel(TWO_WAY), *np.divmod(np.arange(20), 5), "decreasing", 2, priors=priors)
    idata = jg.sample(0, model)
    published = {"alpha": "1.480 .197 -.507 -3.684", "beta": "-1.039 .635 1.261 -1.149 -1.790", "sigma2": "3.975"}
    for name, modes in published.items():
        compare(f"Two-way layout: marginal modes of {name}", jg.density(model, idata, name)["mode"].round(2), modes)

    life = jg.datasets.motorettes()
    hours = np.log10(life["time"])
    model = models.censored_regression(hours, np.where(life["failed"], hours, np.inf), 1000 / (life["temp"] + 273.2))
    idata = jg.sample(0, model)
    mode = [*idata["modes"]["beta"][0], idata["modes"]["sigma2"][0]]
    compare("Motorettes: joint mode of beta and log sigma2", mode, "-6.02 4.31 .067 (maximum likelihood)")
    log_life = jg.predict(0, model, idata, X=1000 / (130 + 273.2))["predictions"]["y"]
    compare("  hours at 130 degrees: 2.5%, 50% and 97.5%", 10 ** log_life.quantile([0.025, 0.5, 0.975]))
