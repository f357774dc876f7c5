"""Five of the papers' models as plain NumPyro programs, which NUTS can run too."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints


def flat(support: Any = constraints.real, shape: tuple[int, ...] = ()) -> Any:
    return dist.ImproperUniform(support, (), shape)


def jeffreys(name: str) -> Any:
    """InverseGamma(0, 0), to within what any of these data could tell."""
    return numpyro.sample(name, dist.InverseGamma(1e-9, 1e-9))


def variance_components(y: Any, group: Any) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 1e6))
    between, within = numpyro.sample("sigma2_between", dist.InverseGamma(0.5, 1)), jeffreys("sigma2_within")
    with numpyro.plate("group", group.max() + 1):
        theta = numpyro.sample("theta", dist.Normal(mu, jnp.sqrt(between)))
    numpyro.sample("y", dist.Normal(theta[group], jnp.sqrt(within)), obs=y)


def rats(y: Any, x: Any, subject: Any) -> None:
    mu = numpyro.sample("mu", flat(shape=(2,)))
    Sigma, sigma2 = numpyro.sample("Sigma", dist.InverseWishart(2, np.diag([200, 0.2]))), jeffreys("sigma2")
    with numpyro.plate("subject", subject.max() + 1):
        theta = numpyro.sample("theta", dist.MultivariateNormal(mu, Sigma))
    numpyro.sample("y", dist.Normal(theta[subject, 0] + theta[subject, 1] * x, jnp.sqrt(sigma2)), obs=y)


def ordered_means(y: Any, group: Any) -> None:
    mu, tau2 = numpyro.sample("mu", dist.Normal(0, 1000**0.5)), numpyro.sample("tau2", dist.InverseGamma(0.5, 1))
    theta = numpyro.sample("theta", flat(constraints.ordered_vector, (group.max() + 1,)))
    with numpyro.plate("group", len(theta)):
        numpyro.sample("population", dist.Normal(mu, jnp.sqrt(tau2)), obs=theta)
        sigma2 = numpyro.sample("sigma2", dist.InverseGamma(0.5, 1))
    numpyro.sample("y", dist.Normal(theta[group], jnp.sqrt(sigma2[group])), obs=y)


def motorette(y: Any, x: Any, censored: Any) -> None:
    beta, sigma2 = numpyro.sample("beta", flat(shape=(2,))), jeffreys("sigma2")
    life = dist.Normal(beta[0] + beta[1] * x, jnp.sqrt(sigma2))
    numpyro.sample("y", dist.RightCensoredDistribution(life, censored), obs=y)


def reaction_times(y: Any, subject: Any, affected: Any) -> None:
    """`affected` has one value for each subject."""
    nu, beta = numpyro.sample("nu", flat()), numpyro.sample("beta", flat())
    tau, lam = numpyro.sample("tau", dist.Uniform(0, 10)), numpyro.sample("lam", dist.Uniform(0.001, 0.999))
    sigma_a = numpyro.deterministic("sigma_a", jnp.sqrt(numpyro.sample("sigma2_a", flat(constraints.positive))))
    sigma_obs = numpyro.deterministic("sigma_obs", jnp.sqrt(numpyro.sample("sigma2_obs", flat(constraints.positive))))
    with numpyro.plate("subject", len(affected)):
        a = numpyro.sample("a", dist.Normal(nu + beta * affected, sigma_a))
    with numpyro.plate("response", len(y)):
        z = numpyro.sample("_z", dist.Bernoulli(lam * affected[subject]), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(a[subject] + tau * z, sigma_obs), obs=y)


def with_these_summaries(n: Any, mean: Any, sd: Any) -> tuple[np.ndarray, np.ndarray]:
    """Observations, and their groups, with exactly these sizes, means and sds."""
    shapes = [np.linspace(-1, 1, size) for size in n]
    return np.concatenate([m + s * x / x.std(ddof=1) for m, s, x in zip(mean, sd, shapes, strict=True)]), np.repeat(
        range(len(n)), n
    )


def for_case(name: str, given: dict[str, Any]) -> tuple[Any, tuple[Any, ...]]:
    """The program for a reference case, and its arguments, from those of the ready-made model."""
    a = {key: np.asarray(value, float) for key, value in given.items() if key != "order"}
    codes = {key: a[key].astype(int) - 1 for key in ("group", "subject") if key in a}
    if name == "five_means_ordered":
        return ordered_means, with_these_summaries(a["n"].astype(int), a["mean"], a["sd"])
    if name == "motorette":
        return motorette, (a["lower"], a["X"][:, 0], np.isinf(a["upper"]))
    return (
        (rats, (a["y"], a["x"], codes["subject"]))
        if name == "rats"
        else (variance_components, (a["y"], codes["group"]))
    )
