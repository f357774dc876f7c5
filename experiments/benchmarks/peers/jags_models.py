"""The cases in JAGS's language. Each gives the model, its data and its starts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.cases import arrays

Form = tuple[str, dict[str, Any], dict[str, Any]]
_VAGUE = "dnorm(0, 1e-12)"
_JEFFREYS = "dgamma(1e-9, 1e-9)"


def _codes(labels: Any) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1] + 1


def _summaries(a: dict[str, Any]) -> dict[str, Any]:
    return {"n": a["n"], "ybar": a["mean"], "ss": (a["n"] - 1) * a["sd"] ** 2}


def screening(a: dict[str, Any]) -> Form:
    model = """positives ~ dbin(prevalence * sensitivity + (1 - prevalence) * (1 - specificity), tested)
        prevalence ~ dbeta(1, 1)"""
    return model, a, {"prevalence": 0.02}


def heights(a: dict[str, Any]) -> Form:
    model = """ybar ~ dnorm(mu, n * tau); ss ~ dgamma((n - 1) / 2, tau / 2)
        mu ~ dnorm(0, 1 / 400); tau ~ dgamma(0.5, 0.2); sigma2 <- 1 / tau"""
    return model, _summaries(a), {"mu": 10, "tau": 0.1}


def box_tiao(a: dict[str, Any]) -> Form:
    model = f"""for (i in 1:30) {{ y[i] ~ dnorm(theta[group[i]], within) }}
        for (j in 1:6) {{ theta[j] ~ dnorm(mu, between) }}
        mu ~ {_VAGUE}; between ~ dgamma(0.5, 1); within ~ {_JEFFREYS}
        sigma2_between <- 1 / between; sigma2_within <- 1 / within"""
    return model, a, {"mu": 5, "between": 1, "within": 0.1}


def five_means_ordered(a: dict[str, Any]) -> Form:
    model = """for (j in 1:5) {
            ybar[j] ~ dnorm(theta[j], n[j] * tau[j]); ss[j] ~ dgamma((n[j] - 1) / 2, tau[j] / 2)
            unsorted[j] ~ dnorm(mu, between); tau[j] ~ dgamma(0.5, 1)
        }
        theta <- sort(unsorted); mu ~ dnorm(0, 0.001); between ~ dgamma(0.5, 1); tau2 <- 1 / between"""
    return model, _summaries(a), {"unsorted": a["mean"], "mu": 3, "between": 0.2, "tau": np.ones(5)}


def rats(a: dict[str, Any]) -> Form:
    model = f"""for (k in 1:150) {{ y[k] ~ dnorm(theta[subject[k], 1] + theta[subject[k], 2] * x[k], tau) }}
        for (i in 1:30) {{ theta[i, 1:2] ~ dmnorm(mu, Omega) }}
        mu ~ dmnorm(zero, vague); Omega ~ dwish(scale, 2); tau ~ {_JEFFREYS}
        Sigma <- inverse(Omega); sigma2 <- 1 / tau"""
    data = a | {"scale": np.diag([200, 0.2]), "zero": [0, 0], "vague": 1e-12 * np.eye(2)}
    return model, data, {"mu": [100, 6], "tau": 0.03, "Omega": np.linalg.inv(data["scale"])}


def motorette(a: dict[str, Any]) -> Form:
    model = f"""for (i in 1:40) {{ y[i] ~ dnorm(level + slope * (x[i] - centre), tau) }}
        for (k in 1:length(open)) {{ one[k] ~ dinterval(y[open[k]], lower[open[k]]) }}
        level ~ {_VAGUE}; slope ~ {_VAGUE}; tau ~ {_JEFFREYS}
        beta[1] <- level - slope * centre; beta[2] <- slope; sigma2 <- 1 / tau"""
    censored, x = np.isinf(a["upper"]), a["X"][:, 0]
    data = {"y": np.where(censored, np.nan, a["lower"]), "lower": a["lower"], "x": x, "centre": x.mean()}
    data |= {"open": np.flatnonzero(censored) + 1, "one": np.ones(censored.sum())}
    return model, data, {"y": np.where(censored, a["lower"] + 0.1, np.nan), "level": 3, "slope": 4, "tau": 10}


def reaction_times(a: dict[str, Any]) -> Form:
    model = f"""for (i in 1:length(plain)) {{ plain[i] ~ dnorm(a[who[i]], within) }}
        for (i in 1:length(slow)) {{ slow[i] ~ dnorm(a[whose[i]] + tau * z[i], within); z[i] ~ dbern(lam) }}
        for (j in 1:17) {{ a[j] ~ dnorm(nu + beta * affected[j], between) }}
        nu ~ {_VAGUE}; beta ~ {_VAGUE}; tau ~ dnorm(0, 1e-12) T(0, 10); lam ~ dbeta(1, 1) T(0.001, 0.999)
        sigma2_a ~ dunif(0, 100); between <- 1 / sigma2_a; sigma_a <- sqrt(sigma2_a)
        sigma2_obs ~ dunif(0, 100); within <- 1 / sigma2_obs; sigma_obs <- sqrt(sigma2_obs)"""
    ill, subject = a["affected"] == 1, _codes(a["subject"])
    data = {"plain": a["y"][~ill], "who": subject[~ill], "slow": a["y"][ill], "whose": subject[ill]}
    inits = {"nu": 5.7, "beta": 0.3, "tau": 0.8, "lam": 0.1, "sigma2_a": 0.02, "sigma2_obs": 0.04}
    return model, data | {"affected": a["affected"][::30]}, inits


def pastes_nested(a: dict[str, Any]) -> Form:
    model = f"""for (i in 1:60) {{ y[i] ~ dnorm(level[sample[i]], tau) }}
        for (j in 1:30) {{ level[j] ~ dnorm(outer[batch[j]], tau_sample) }}
        for (k in 1:10) {{ outer[k] ~ dnorm(beta, tau_batch) }}
        beta ~ {_VAGUE}; tau ~ {_JEFFREYS}; tau_batch ~ dgamma(0.5, 1); tau_sample ~ dgamma(0.5, 1)
        sigma2 <- 1 / tau; sigma2_batch <- 1 / tau_batch; sigma2_sample <- 1 / tau_sample"""
    data = {"y": a["y"], "sample": _codes(a["groups"]["sample"]), "batch": _codes(a["groups"]["batch"])[::2]}
    return model, data, {"beta": 60, "tau": 1, "tau_batch": 1, "tau_sample": 1}


def carbamazepine(a: dict[str, Any]) -> Form:
    model = f"""for (i in 1:20) {{
            y[i] ~ dnorm(level[subject[i]] + treatment_effect * drug[i] + period_effect * period[i], within)
        }}
        for (j in 1:10) {{ level[j] ~ dnorm(mu, 1 / sigma2_between) }}
        mu ~ {_VAGUE}; treatment_effect ~ {_VAGUE}; period_effect ~ {_VAGUE}
        log_within ~ dunif(-30, 30); log_ratio ~ dunif(0, 30)
        sigma2_within <- exp(log_within); within <- 1 / sigma2_within
        sigma2_between <- sigma2_within * (exp(log_ratio) - 1) / 2"""
    data = {"y": a["y"], "subject": a["subject"], "drug": 1.5 - _codes(a["treatment"]), "period": 1.5 - a["period"]}
    return model, data, {"mu": 1.4, "treatment_effect": 0, "period_effect": 0, "log_within": -4, "log_ratio": 1}


def rising_rates(a: dict[str, Any]) -> Form:
    model = """for (j in 1:length(events)) { events[j] ~ dpois(theta[j] * exposure[j]); unsorted[j] ~ dgamma(1, 1) }
        theta <- sort(unsorted)"""
    start = np.sort((a["events"] + 0.5) / a["exposure"])
    return model, {"events": a["events"], "exposure": a["exposure"]}, {"unsorted": start}


def eight_cells_known_peak(a: dict[str, Any]) -> Form:
    """A Dirichlet is a set of gammas over their sum."""
    model = """for (j in 1:8) { g[j] ~ dgamma(1, 1); counts[j] ~ dpois(g[j]); p[j] <- g[j] / sum(g) }
        for (j in 1:7) { one[j] ~ dinterval(up[j] * (g[j + 1] - g[j]), 0) }"""
    data = {"counts": a["counts"], "one": np.ones(7), "up": np.where(np.arange(7) < 4, 1, -1)}
    return model, data, {"g": [1, 2, 3, 4, 5, 3, 2, 1]}


def two_way(a: dict[str, Any]) -> Form:
    model = """for (i in 1:20) { y[i] ~ dnorm(alpha[row[i]] + beta[column[i]], tau) }
        for (j in 1:4) { alpha[j] ~ dnorm(0, 0.2); one[j] ~ dinterval(up[j] * (beta[j + 1] - beta[j]), 0) }
        for (j in 1:5) { beta[j] ~ dnorm(0, 0.2) }
        for (j in 1:3) { one[4 + j] ~ dinterval(alpha[j] - alpha[j + 1], 0) }
        tau ~ dgamma(1e-9, 1); sigma2 <- 1 / tau"""
    data = {name: a[name] for name in ("y", "row", "column")} | {"one": np.ones(7), "up": [1, 1, -1, -1]}
    return model, data, {"alpha": [2, 1, 0, -4], "beta": [-1, 0, 1, -1, -2], "tau": 0.3}


def guarantee_times(a: dict[str, Any]) -> Form:
    """A Poisson count of 0 stands in for the shifted exponential, which JAGS lacks."""
    model = """for (j in 1:3) {
            theta[j] ~ dexp(0.2) T(0, least[j]); rate[j] ~ dgamma(2 + n[j], 2); sigma[j] <- 1 / rate[j]
            zero[j] ~ dpois(rate[j] * (total[j] - n[j] * theta[j]))
        }
        for (j in 1:2) { one[j] ~ dinterval(theta[j + 1] - theta[j], 0) }"""
    own = [a["y"][a["group"] == j] for j in (1, 2, 3)]
    data = {"least": list(map(min, own)), "total": list(map(sum, own)), "n": list(map(len, own))}
    return model, data | {"zero": np.zeros(3), "one": np.ones(2)}, {"theta": [1, 2, 3]}


def coarse_table(a: dict[str, Any]) -> Form:
    model = """for (i in 1:200) {
            x[i, 1:2] ~ dmnorm(mu, Omega)
            for (d in 1:2) { class[i, d] ~ dinterval(x[i, d], cuts) }
        }
        mu ~ dmnorm(zero, vague); Omega ~ dwish(scale, 2); Sigma <- inverse(Omega)"""
    classes = np.repeat(list(np.ndindex(3, 3)), a["counts"].ravel().astype(int), 0)
    data = {"class": classes, "cuts": [-0.5, 0.5], "zero": [0, 0], "vague": 1e-12 * np.eye(2), "scale": np.eye(2)}
    return model, data, {"x": classes - 1.0, "mu": [0, 0], "Omega": np.eye(2)}


def form(case: str) -> Form:
    build: Callable[[dict[str, Any]], Form] = globals()[case]
    model, data, inits = build(arrays(case))
    return f"model {{\n{model}\n}}", data, inits
