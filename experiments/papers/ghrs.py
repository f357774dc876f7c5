"""Gelfand, Hills, Racine-Poon and Smith (1989). Their results are mostly pictures."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import jgibbs as jg
from experiments.papers.report import compare, mean_and_interval, picture
from jgibbs import dist, models, plots

# How many of its five weights each rat keeps.
KEPT = {
    150: np.full(30, 5),
    90: np.repeat([5, 4, 3, 2, 1], [5, 5, 10, 5, 5]),
    75: np.repeat([5, 4, 3, 1], [5, 5, 5, 15]),
}


def variance_components() -> None:
    dye = jg.datasets.dyestuff2()
    by_batch = dye.groupby("batch")["y"]
    compare(
        "Box and Tiao: ANOVA's variance between batches", by_batch.mean().var() - by_batch.var().mean() / 5, "-1.32"
    )
    priors = {"mu": dist.Normal(0, 1e6), "sigma2_between": dist.InverseGamma(0.5, 1)}
    model = models.variance_components(dye["y"], dye["batch"], priors=priors)
    idata = jg.sample(0, model, init=jg.starts.dispersed(0, model, 1024), warmup=0, draws=200)
    compare("  its posterior median", idata["posterior"]["sigma2_between"][:, 100:].median())
    ratio = jg.density(
        model,
        idata,
        "sigma2_between",
        np.linspace(0.002, 0.6, 200),
        function=lambda d: d["sigma2_between"] / d["sigma2_within"],
    )
    with picture("box_tiao", 3) as axes:
        plots.overlay(idata, "sigma2_between", [1, 10, 20], model=model, ax=axes[0]).set_xlim(0, 12)
        plots.qq(idata, "sigma2_within", [1, 19, 20], ax=axes[1])
        plots.density(ratio.rename("variance ratio"), ax=axes[2])


def improper_prior() -> None:
    """Their prior I, which `variance_components` refuses, under the textbook sweep."""

    def theta(state: Any, y: Any) -> dist.Normal:
        share = 5 * state["between"] / (5 * state["between"] + state["within"])
        return dist.Normal(state["mu"] + share * (y.mean(1) - state["mu"]), jnp.sqrt(share * state["within"] / 5))

    kernel = jg.gibbs(
        theta=theta,
        mu=lambda state, y: dist.Normal(state["theta"].mean(), jnp.sqrt(state["between"] / 6)),
        between=lambda state, y: dist.InverseGamma(3, jnp.sum((state["theta"] - state["mu"]) ** 2) / 2),
        within=lambda state, y: dist.InverseGamma(15, jnp.sum((y - state["theta"][:, None]) ** 2) / 2),
    )
    y = jg.datasets.dyestuff2()["y"].to_numpy().reshape(6, 5)
    starts = {name: np.full(1000, value) for name, value in {"mu": y.mean(), "between": 1.0, "within": y.var()}.items()}
    with jax.enable_x64(True):
        between = np.asarray(jg.run(0, kernel, starts, y, draws=100, thin=20, keep="between")[1]["between"])
    compare(
        "  under IG(0, 0): at sweeps 20, 200 and 2,000", np.nanmedian(between[:, [0, 9, 99]], 0), "taken as converged"
    )


def ordered_means() -> None:
    five, vague = jg.datasets.five_means(), dist.InverseGamma(0.5, 1)
    priors = {"mu": dist.Normal(0, 1000**0.5), "sigma2": vague, "tau2": vague}
    with picture("five_means", 3) as axes:
        for order in (None, "increasing"):
            model = models.normal_means(
                group=five["group"], n=five["n"], mean=five["mean"], sd=five["sd"], order=order, priors=priors
            )
            idata = jg.sample(0, model)
            densities = [jg.density(model, idata, f"theta[{group}]") for group in (2, 4, 5)]
            compare(f"Five means, order {order}: modes of 2, 4 and 5", [density["mode"] for density in densities])
            for density, ax in zip(densities, axes, strict=True):
                plots.density(density, label=order or "no order", ax=ax)


def rats() -> None:
    table, priors = jg.datasets.rats(), {"Sigma": dist.InverseWishart(2, np.diag([200, 0.2]))}
    with picture("rats_thinned", 3) as axes:
        for size, kept in KEPT.items():
            weight = table["weight"].where(table.groupby("rat").cumcount() < kept[table["rat"] - 1])
            model = models.growth_curves(weight, table["day"], table["rat"], priors=priors)
            idata = jg.sample(0, model)
            # The EM-type approximation: mu's conditional at one point estimate of the variances.
            estimate = jg.starts.find_modes(0, model).values
            point = xr.Dataset(
                {name: idata["posterior"][name][:1, :1].copy(data=x[None, :1]) for name, x in estimate.items()}
            )
            exact, approximate = (jg.density(model, draws, "mu[slope]") for draws in (idata, point))
            compare(
                f"Rats, {size} weights: slope's sd, exact and EM-type",
                [_sd(exact), _sd(approximate)],
                "EM-type too narrow on few" if size < 150 else "none",
            )
            if size != 90:
                ax = axes[0 if size == 150 else 1]
                plots.density(exact, label=f"{size} weights", ax=ax)
                plots.density(approximate, label="EM-type", ax=ax)
        predicted = jg.predict(0, model, idata, subject=26, x=[8, 15, 22, 29, 36])
        plots.bands(predicted, "x", ax=axes[2]).set(xlabel="day", ylabel="rat 26, from its first weight")
        actual = table[table["rat"] == 26]
        axes[2].plot(actual["day"], actual["weight"], "k.")
    band = predicted["predictions"]["y"][..., -1].quantile([0.025, 0.975])
    compare("  rat 26 on day 36: 95% band, and its weight", [*band, actual["weight"].iloc[-1]])


def _sd(density: Any) -> float:
    return float(np.sqrt((density * (density["value"] - density["mean"]) ** 2).integrate("value")))


def crossover() -> None:
    trial = jg.datasets.carbamazepine()
    gaps = trial.assign(y=trial["y"].mask(trial.index.isin([0, 5, 11])))
    complete = gaps[gaps.groupby("subject")["y"].transform("count") == 2]
    with picture("crossover", 2) as axes:
        for label, table in {"all 20": trial, "7 whole subjects": complete, "17 responses": gaps}.items():
            model = models.crossover(table["y"], table["subject"], table["period"], table["treatment"])
            idata = jg.sample(0, model)
            compare(f"Cross-over, {label}: treatment effect", mean_and_interval(idata, "treatment_effect"))
            plots.density(jg.density(model, idata, "treatment_effect"), label=label, ax=axes[0])
        plots.density(jg.density(model, idata, "y_missing"), ax=axes[1])


def main() -> None:
    for analysis in (variance_components, improper_prior, ordered_means, rats, crossover):
        analysis()
