"""Gelman and Rubin (1992), on Belin and Rubin's (1990) reaction times."""

import warnings
from typing import Any

import numpy as np

import jgibbs as jg
from experiments.cases import reaction_times
from experiments.papers.report import compare, picture
from jgibbs import diagnostics, dist, plots

PUBLISHED = {
    "sigma_a": ".09 .14 .21",
    "beta": ".17 .32 .47",
    "lam": ".07 .12 .19",
    "tau": ".74 .85 .96",
    "sigma_obs": ".18 .19 .20",
    "ratio": ".50 .74 1.10",
}
LEVELS = "5.73 5.89 5.71 5.71 5.58 5.80 5.86 5.59 5.55 5.77 5.72 5.73 6.03 6.01 6.19 6.19 6.07"


def run(model: jg.Model, starts: Any, sweeps: int) -> Any:
    """Every sweep is kept, so `sample` would rightly doubt the first ones."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.SamplingWarning)
        idata = jg.sample(1, model, init=starts, warmup=0, draws=sweeps)
    return jg.with_derived(idata, ratio=lambda draws: draws["sigma_a"] / draws["sigma_obs"])


def analyse(idata: Any, name: str, sweeps: int, chains: Any = slice(None)) -> Any:
    transform: Any = {"beta": None, "lam": "logit"}.get(name, "log")
    return diagnostics.gelman_rubin(idata["posterior"][name][chains, sweeps // 2 : sweeps], "1992", transform=transform)


def main() -> None:
    # The paper states flat priors, but its table matches these.
    priors = dict.fromkeys(("sigma2_a", "sigma2_obs"), dist.InverseGamma(1e-6, 1e-6))
    model = jg.models.delay_mixture(*reaction_times(), priors=priors)
    starts = jg.starts.draw(0, model, 10, searches=50)
    compare("Modes of any weight, from 50 searches", len(starts.modes or []), "1, and two below e^-20")
    idata = run(model, starts, 200)
    for sweeps in (20, 200):
        for name, published in PUBLISHED.items():
            result, mean = analyse(idata, name, sweeps), idata["posterior"][name][:, sweeps // 2 : sweeps].mean()
            figures = np.round([result.lower, mean, result.upper, result.rhat], 3)
            compare(
                f"{sweeps} sweeps: {name}'s 2.5%, mean, 97.5%, R-hat",
                figures,
                f"{published} at most 1.03" if sweeps == 200 else "none",
            )
    late = {name: draws[:, 100:] for name, draws in idata["posterior"].data_vars.items()}
    compare("Means of a", late["a"].mean(("chain", "draw")).round(2), LEVELS)
    compare(
        "tau's R-hat after 10, 20... 50 sweeps",
        [analyse(idata, "tau", n).rhat for n in range(10, 51, 10)],
        "3.4 1.7 1.3 1.1 1.1",
    )
    correlation = diagnostics.functional(lambda *pair: np.corrcoef(*pair)[0, 1], late["tau"], late["lam"])
    compare("Correlation of tau and lam, and its interval", correlation, "-.288 -.357 -.218")
    compare(
        "tau's upper quartile, and its interval",
        diagnostics.functional(lambda x: np.quantile(x, 0.75), late["tau"]),
        ".884",
    )
    compare(
        "Late tau inside the interval from sweeps 6 to 10",
        diagnostics.coverage(idata["posterior"]["tau"][:, 5:10], late["tau"], transform="log"),
    )

    generator = np.random.default_rng(0)
    careless = run(model, {"tau": generator.uniform(0.01, 3, 1000), "lam": generator.uniform(0.002, 0.998, 1000)}, 200)
    after = careless.isel(draw=slice(100, None), missing_dims="ignore")
    strays = diagnostics.stray_chains(after["posterior"]["tau"])
    compare("With no modes or resampling: share of chains astray", len(strays) / 1000, "1 in 10")
    ten = [*strays[:1], *sorted(set(range(1000)) - set(strays))[:9]]
    compare(
        "  lam's R-hat in ten chains with one such, and in all",
        [analyse(careless, "lam", 200, c).rhat for c in (ten, slice(None))],
        "5.15",
    )
    with picture("reaction_times", 3, rows=2) as axes:
        plots.weights(starts, ax=axes[0])
        plots.rhat(idata, "tau", ax=axes[1])
        plots.conservative_interval(idata, "tau", ax=axes[2])
        plots.fan(careless, "tau", ax=axes[3]).set_title("careless starts", fontsize="medium")
        plots.running_mean(careless, "tau", ax=axes[4])
        plots.log_density(after, ax=axes[5])
