"""The six main cases for NUTS, each centred and standardised where that is a choice. Labels are summed out."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, sample

from experiments import programs
from experiments.programs import flat, jeffreys


def _effects(name: str, mean: Any, sd: Any, size: int, centred: bool) -> Any:
    if centred:
        return sample(name, dist.Normal(mean, sd).expand([size]))
    return deterministic(name, mean + sd * sample("z", dist.Normal().expand([size])))


def screening(a: dict[str, Any], centred: bool) -> None:
    p = sample("prevalence", dist.Beta(1, 1))
    sample("y", dist.Binomial(a["tested"], p * a["sensitivity"] + (1 - p) * (1 - a["specificity"])), obs=a["positives"])


def box_tiao(a: dict[str, Any], centred: bool) -> None:
    mu, between = sample("mu", dist.Normal(0, 1e6)), sample("sigma2_between", dist.InverseGamma(0.5, 1))
    theta = _effects("theta", mu, jnp.sqrt(between), 6, centred)
    sample("y", dist.Normal(theta[a["group"].astype(int) - 1], jnp.sqrt(jeffreys("sigma2_within"))), obs=a["y"])


def five_means_ordered(a: dict[str, Any], centred: bool) -> None:
    programs.ordered_means(*programs.with_these_summaries(a["n"].astype(int), a["mean"], a["sd"]))


def rats(a: dict[str, Any], centred: bool) -> None:
    mu, Sigma = sample("mu", flat(shape=(2,))), sample("Sigma", dist.InverseWishart(2, np.diag([200, 0.2])))
    if centred:
        theta = sample("theta", dist.MultivariateNormal(mu, Sigma).expand([30]))
    else:
        theta = mu + sample("z", dist.Normal().expand([30, 2])) @ jnp.linalg.cholesky(Sigma).T
    line = theta[a["subject"].astype(int) - 1]
    sample("y", dist.Normal(line[:, 0] + line[:, 1] * a["x"], jnp.sqrt(jeffreys("sigma2"))), obs=a["y"])


def motorette(a: dict[str, Any], centred: bool) -> None:
    x, (level, slope) = a["X"][:, 0], sample("line", flat(shape=(2,)))
    deterministic("beta", jnp.stack([level - slope * x.mean(), slope]))
    life = dist.Normal(level + slope * (x - x.mean()), jnp.sqrt(jeffreys("sigma2")))
    sample("y", dist.RightCensoredDistribution(life, np.isinf(a["upper"])), obs=a["lower"])


def reaction_times(a: dict[str, Any], centred: bool) -> None:
    nu, beta, positive = sample("nu", flat()), sample("beta", flat()), flat(dist.constraints.positive)
    tau, lam = sample("tau", dist.Uniform(0, 10)), sample("lam", dist.Uniform(0.001, 0.999))
    between, within = (deterministic(f"sigma_{n}", jnp.sqrt(sample(f"sigma2_{n}", positive))) for n in ("a", "obs"))
    levels = _effects("a", nu + beta * a["affected"][::30], between, 17, centred)
    residual, ill, noise = (
        (a["y"].reshape(17, 30) - levels[:, None]).ravel(),
        a["affected"] == 1,
        dist.Normal(0, within),
    )
    either = jnp.log1p(-lam) + noise.log_prob(residual[ill]), jnp.log(lam) + noise.log_prob(residual[ill] - tau)
    factor("y", noise.log_prob(residual[~ill]).sum() + jnp.logaddexp(*either).sum())
