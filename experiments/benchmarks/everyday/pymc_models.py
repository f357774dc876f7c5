"""The cases for nutpie, in the same forms as for NumPyro. Call them inside a `pymc.Model`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from experiments.benchmarks.everyday.whitening import whitening


def _coefficients(X: Any, sd: float, form: str = "plain") -> Any:
    if form == "plain":
        return pm.Normal("beta", 0, sd, shape=X.shape[1])
    beta = pm.Deterministic("beta", pt.dot(whitening(X), pm.Flat("white", shape=X.shape[1])))
    pm.Potential("prior", pm.logp(pm.Normal.dist(0, sd), beta).sum())
    return beta


def _effects(name: str, index: Any, form: str) -> Any:
    sd, size = pm.HalfNormal(f"sd_{name}", 1), int(index.max()) + 1
    return (pm.Normal(name, 0, sd, shape=size) if form == "centred" else sd * pm.Normal(name, shape=size))[index]


def linear(form: str, X: Any, y: Any) -> None:
    pm.Normal("y", pt.dot(X, _coefficients(X, 10, form)), pm.HalfCauchy("sigma", 5), observed=y)


def robust(form: str, X: Any, y: Any) -> None:
    df, sigma = pm.Gamma("df", 2, 0.1), pm.HalfNormal("sigma", 5)
    pm.StudentT("y", nu=df, mu=pt.dot(X, _coefficients(X, 10, form)), sigma=sigma, observed=y)


def logistic(form: str, X: Any, y: Any) -> None:
    pm.Bernoulli("y", logit_p=pt.dot(X, _coefficients(X, 3, form)), observed=y)


def nested_counts(form: str, X: Any, exposure: Any, district: Any, clinic: Any, y: Any) -> None:
    effects = _effects("district", district, form) + _effects("clinic", clinic, form)
    pm.Poisson("y", exposure * pt.exp(pt.dot(X, _coefficients(X, 3)) + effects), observed=y)


def crossed_probit(form: str, X: Any, judge: Any, wine: Any, y: Any) -> None:
    liking = pt.dot(X, _coefficients(X, 2)) + _effects("judge", judge, form) + _effects("wine", wine, form)
    pm.Bernoulli("y", p=pm.math.invprobit(liking), observed=y)


def varying_slopes(form: str, X: Any, group: Any, y: Any) -> None:
    shape, beta = (int(group.max()) + 1, X.shape[1]), _coefficients(X, 5)
    root, matrix, tau = pm.LKJCholeskyCov("root", n=shape[1], eta=2, sd_dist=pm.HalfNormal.dist(2, shape=shape[1]))
    pm.Deterministic("tau", tau)
    pm.Deterministic("correlations", matrix[np.tril_indices(shape[1], -1)])
    if form == "centred":
        lines = pm.MvNormal("lines", beta, chol=root, shape=shape)
    else:
        lines = beta + pt.dot(pm.Normal("z", shape=shape), root.T)
    pm.Normal("y", (lines[group] * X).sum(1), pm.HalfNormal("sigma", 2), observed=y)


def horseshoe(form: str, X: Any, y: Any) -> None:
    scales = pm.HalfCauchy("tau", 0.2) * pm.HalfCauchy("local", 1, shape=X.shape[1])
    beta = pm.Deterministic("beta", scales * pm.Normal("z", shape=X.shape[1]))
    pm.Normal("y", pm.Normal("intercept", 0, 5) + pt.dot(X, beta), pm.Exponential("sigma", 1), observed=y)


def beta_binomial(form: str, trials: Any, y: Any) -> None:
    mean, concentration = pm.Beta("mean", 1, 1), pm.Gamma("concentration", 2, 0.05)
    shapes = {"alpha": mean * concentration, "beta": (1 - mean) * concentration}
    if form == "collapsed":
        pm.BetaBinomial("y", n=trials, **shapes, observed=y)
    else:
        pm.Binomial("y", trials, pm.Beta("rate", **shapes, shape=len(y)), observed=y)
