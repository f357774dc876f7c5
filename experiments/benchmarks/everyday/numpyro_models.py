"""The cases as NumPyro programs. `form` chooses among parameterisations of one posterior."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from numpyro import deterministic, factor, plate, sample

from experiments.benchmarks.everyday.whitening import whitening
from experiments.programs import flat


def _coefficients(X: Any, sd: float, form: str = "plain") -> Any:
    prior = dist.Normal(0, sd).expand([X.shape[1]])
    if form == "plain":
        return sample("beta", prior)
    beta = deterministic("beta", whitening(X) @ sample("white", flat(shape=(X.shape[1],))))
    factor("prior", prior.log_prob(beta).sum())
    return beta


def _effects(name: str, index: Any, form: str) -> Any:
    sd = sample(f"sd_{name}", dist.HalfNormal(1))
    with plate(f"{name}s", index.max() + 1):
        effects = sample(name, dist.Normal(0, sd)) if form == "centred" else sd * sample(name, dist.Normal(0, 1))
    return effects[index]


def linear(form: str, X: Any, y: Any) -> None:
    sample("y", dist.Normal(X @ _coefficients(X, 10, form), sample("sigma", dist.HalfCauchy(5))), obs=y)


def robust(form: str, X: Any, y: Any) -> None:
    df, sigma = sample("df", dist.Gamma(2, 0.1)), sample("sigma", dist.HalfNormal(5))
    sample("y", dist.StudentT(df, X @ _coefficients(X, 10, form), sigma), obs=y)


def logistic(form: str, X: Any, y: Any) -> None:
    sample("y", dist.Bernoulli(logits=X @ _coefficients(X, 3, form)), obs=y)


def nested_counts(form: str, X: Any, exposure: Any, district: Any, clinic: Any, y: Any) -> None:
    log_rate = X @ _coefficients(X, 3) + _effects("district", district, form) + _effects("clinic", clinic, form)
    sample("y", dist.Poisson(exposure * jnp.exp(log_rate)), obs=y)


def crossed_probit(form: str, X: Any, judge: Any, wine: Any, y: Any) -> None:
    liking = X @ _coefficients(X, 2) + _effects("judge", judge, form) + _effects("wine", wine, form)
    sample("y", dist.Bernoulli(probs=ndtr(liking)), obs=y)


def varying_slopes(form: str, X: Any, group: Any, y: Any) -> None:
    groups, size = group.max() + 1, X.shape[1]
    beta, tau = _coefficients(X, 5), sample("tau", dist.HalfNormal(2).expand([size]))
    L = sample("L", dist.LKJCholesky(size, 2))
    deterministic("correlations", (L @ L.T)[np.tril_indices(size, -1)])
    root = tau[:, None] * L
    if form == "centred":
        with plate("groups", groups):
            lines = sample("lines", dist.MultivariateNormal(beta, scale_tril=root))
    else:
        lines = beta + sample("z", dist.Normal(0, 1).expand([groups, size])) @ root.T
    sample("y", dist.Normal((X * lines[group]).sum(1), sample("sigma", dist.HalfNormal(2))), obs=y)


def horseshoe(form: str, X: Any, y: Any) -> None:
    intercept, tau = sample("intercept", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(0.2))
    with plate("covariates", X.shape[1]):
        beta = deterministic("beta", tau * sample("local", dist.HalfCauchy(1)) * sample("z", dist.Normal(0, 1)))
    sample("y", dist.Normal(intercept + X @ beta, sample("sigma", dist.Exponential(1))), obs=y)


def beta_binomial(form: str, trials: Any, y: Any) -> None:
    mean, concentration = sample("mean", dist.Beta(1, 1)), sample("concentration", dist.Gamma(2, 0.05))
    a, b = mean * concentration, (1 - mean) * concentration
    with plate("units", len(y)):
        if form == "collapsed":
            sample("y", dist.BetaBinomial(a, b, trials), obs=y)
        else:
            sample("y", dist.Binomial(trials, sample("rate", dist.Beta(a, b))), obs=y)
