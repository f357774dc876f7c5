"""The six main cases for nutpie, in the same forms as for NumPyro. Call them inside a `pymc.Model`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def _effects(name: str, mean: Any, sd: Any, size: int, centred: bool) -> Any:
    return pm.Normal(name, mean, sd, shape=size) if centred else mean + sd * pm.Normal("z", shape=size)


def _jeffreys(name: str) -> Any:
    return pm.Deterministic(name, pt.exp(pm.Flat(f"log_{name}")))


def screening(a: dict[str, Any], centred: bool) -> None:
    p = pm.Beta("prevalence", 1, 1)
    pm.Binomial("y", a["tested"], p * a["sensitivity"] + (1 - p) * (1 - a["specificity"]), observed=a["positives"])


def box_tiao(a: dict[str, Any], centred: bool) -> None:
    theta = _effects("theta", pm.Normal("mu", 0, 1e6), pt.sqrt(pm.InverseGamma("sigma2_between", 0.5, 1)), 6, centred)
    pm.Normal("y", theta[a["group"].astype(int) - 1], pt.sqrt(_jeffreys("sigma2_within")), observed=a["y"])


def five_means_ordered(a: dict[str, Any], centred: bool) -> None:
    mu, tau2, ordered = (
        pm.Normal("mu", 0, 1000**0.5),
        pm.InverseGamma("tau2", 0.5, 1),
        pm.distributions.transforms.ordered,
    )
    theta = pm.Normal("theta", mu, pt.sqrt(tau2), shape=5, transform=ordered, initval=np.sort(a["mean"]))
    sigma2, ss = (
        pm.InverseGamma("sigma2", 0.5, 1, shape=5),
        (a["n"] - 1) * a["sd"] ** 2 + a["n"] * (a["mean"] - theta) ** 2,
    )
    pm.Potential("y", -pt.sum(a["n"] * pt.log(sigma2) + ss / sigma2) / 2)


def rats(a: dict[str, Any], centred: bool) -> None:
    """Sigma is L L', where L has the rows (p, 0) and (q, r)."""
    mu, free = pm.Flat("mu", shape=2, initval=[100, 6]), pm.Flat("free", shape=3)
    p, q, r = pt.exp(free[0]), free[1], pt.exp(free[2])
    pm.Deterministic("Sigma", pt.stack([p * p, p * q, p * q, q * q + r * r]))
    # The inverse Wishart's kernel, and the Jacobian p^3 r^2.
    pm.Potential("prior", -2 * free[0] - 3 * free[2] - (200 * (q * q + r * r) + 0.2 * p * p) / (p * r) ** 2 / 2)
    intercept = _effects("intercept", mu[0], p, 30, True) if centred else mu[0] + p * pm.Normal("w", shape=30)
    slope = _effects("slope", mu[1] + q / p * (intercept - mu[0]), r, 30, centred)
    rat = a["subject"].astype(int) - 1
    pm.Normal("y", intercept[rat] + slope[rat] * a["x"], pt.sqrt(_jeffreys("sigma2")), observed=a["y"])


def motorette(a: dict[str, Any], centred: bool) -> None:
    x, line, censored = a["X"][:, 0], pm.Flat("line", shape=2), np.isinf(a["upper"])
    pm.Deterministic("beta", pt.stack([line[0] - line[1] * x.mean(), line[1]]))
    mean, sd = line[0] + line[1] * (x - x.mean()), pt.sqrt(_jeffreys("sigma2"))
    pm.Normal("exact", mean[~censored], sd, observed=a["lower"][~censored])
    pm.Potential("censored", pm.logcdf(pm.Normal.dist(), (mean - a["lower"])[censored] / sd).sum())


def reaction_times(a: dict[str, Any], centred: bool) -> None:
    nu, beta = pm.Flat("nu", initval=5.7), pm.Flat("beta")
    tau, lam = pm.Uniform("tau", 0, 10, initval=1), pm.Uniform("lam", 0.001, 0.999, initval=0.1)
    between, within = (pm.Deterministic(f"sigma_{n}", pt.sqrt(pm.HalfFlat(f"sigma2_{n}"))) for n in ("a", "obs"))
    levels = _effects("a", nu + beta * a["affected"][::30], between, 17, centred)
    residual, ill = a["y"] - levels[np.arange(17).repeat(30)], np.flatnonzero(a["affected"])
    odds = pt.log(lam / (1 - lam)) + tau * (residual[ill] - tau / 2) / within**2
    plain = -len(a["y"]) * pt.log(within) - pt.sum(residual**2) / within**2 / 2
    pm.Potential("y", plain + len(ill) * pt.log1p(-lam) + pt.softplus(odds).sum())
