"""One small instance of every ready-made model with proper priors, and an independent simulator of each.

A simulator draws data as the model's docstring says, and rebuilds the sufficient statistics in the model's data.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import random

from jgibbs import dist, models

Y = np.array([0.1, 1.4, 0.3, 0.9, 2.5, 1.0, 2.9, 0.8, 1.3, 0.2, 2.2, 0.5]) + 0.05
GROUP, X = np.array([0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2]), np.tile([-1.0, 0, 1, 2], 3)
LOCATION, VARIANCE = dist.Normal(0.5, 1), dist.InverseGamma(3, 2)
inf = np.inf


class Case(NamedTuple):
    build: Any
    prior: Any
    simulate: Any
    new_inputs: Any = None


def normal(key, shape=()):
    return random.normal(key, shape)


def location(key, shape=()):
    return 0.5 + normal(key, shape)


def variance(key, shape=()):
    """InverseGamma(3, 2), from three exponentials."""
    return 2 / random.exponential(key, (3, *shape)).sum(0)


def covariance(key):
    """InverseWishart(5, 2 I), of size 2."""
    root = normal(key, (5, 2))
    return 2 * jnp.linalg.inv(root.T @ root)


def unimodal(key, x):
    """Exchangeable values, dealt to a uniform peak."""
    peak, ordered = random.randint(key, (), 0, len(x)), jnp.sort(x)
    left = random.permutation(random.fold_in(key, 1), len(x) - 1) < peak
    return ordered[
        jnp.lexsort((jnp.append(jnp.where(left, 1, -1) * ordered[:-1], 0), jnp.append(jnp.where(left, 0, 2), 1)))
    ]


def independent(**draws):
    return lambda key, data: {name: f(random.fold_in(key, i)) for i, (name, f) in enumerate(draws.items())}


def of(function, *shape):
    return lambda key: function(key, shape)


def moments(y):
    """Of rows of equal length."""
    return y.mean(-1), jnp.sum((y - y.mean(-1, keepdims=True)) ** 2, -1)


@cache
def prevalence_data():
    """For each number of positives, since the proposal cannot be tabulated at every step."""
    return [models.prevalence(positives, 20, 0.9, 0.8).data for positives in range(21)]


def prevalence(key, state, data):
    positives = jnp.sum(random.uniform(key, (20,)) < 0.9 * state["prevalence"] + 0.2 * (1 - state["prevalence"]))
    return state, jax.tree.map(lambda *each: jnp.stack(each)[positives], *prevalence_data())


def normal_sample(key, state, data):
    mean, ss = moments(state["mu"] + jnp.sqrt(state["sigma2"]) * normal(key, (3,)))
    return state, data | {"mean": mean, "ss": ss}


def variance_components(key, state, data):
    theta = state["mu"] + jnp.sqrt(state["sigma2_between"]) * normal(random.fold_in(key, 1), (3,))
    mean, ss = moments(theta[:, None] + jnp.sqrt(state["sigma2_within"]) * normal(key, (3, 4)))
    sizes = data["sizes"] | dict(zip(("mean", "ss"), moments(mean[None]), strict=True))
    return state | {"theta": theta}, data | {"mean": mean, "ss": ss.sum(), "sizes": sizes}


def normal_means(key, state, data):
    theta = state["mu"] + jnp.sqrt(state["tau2"]) * unimodal(key, normal(random.fold_in(key, 2), (3,)))
    mean, ss = moments(theta[:, None] + jnp.sqrt(state["sigma2"])[:, None] * normal(random.fold_in(key, 3), (3, 4)))
    return state | {"theta": theta}, data | {"mean": mean, "ss": ss}


def growth_curves(key, state, data):
    theta = random.multivariate_normal(random.fold_in(key, 1), state["mu"], state["Sigma"], (3,))
    y = theta[:, :1] + theta[:, 1:] * X[:4] + jnp.sqrt(state["sigma2"]) * normal(key, (3, 4))
    (mean, ss), slope = moments(y), y @ (X[:4] - 0.5) / 5
    return state | {"theta": theta}, data | {"y": mean, "slope": slope, "rss": jnp.sum(ss - 5 * slope**2)}


def delay_mixture(key, state, data):
    keys, affected = random.split(key, 3), np.array([0, 1, 1])
    a = state["nu"] + state["beta"] * affected + jnp.sqrt(state["sigma2_a"]) * normal(keys[0], (3,))
    delayed = random.uniform(keys[1], (3, 4)) < state["lam"] * affected[:, None]
    y = a[:, None] + state["tau"] * delayed + jnp.sqrt(state["sigma2_obs"]) * normal(keys[2], (3, 4))
    mean, ss = moments(y)
    return state | {"a": a, "_delayed": delayed[1:].astype(int)}, data | {"y": y[1:], "mean": mean, "ss": ss.sum()}


FACTORS = {"outer": GROUP, "inner": np.arange(12) // 2, "crossed": np.arange(12) % 3}


def mixed_effects(key, state, data):
    y, effects = state["beta"][0] + state["beta"][1] * X + jnp.sqrt(state["sigma2"]) * normal(key, (12,)), {}
    for i, (name, codes) in enumerate(FACTORS.items()):
        effects[f"effect_{name}"] = jnp.sqrt(state[f"sigma2_{name}"]) * normal(
            random.fold_in(key, i), (codes.max() + 1,)
        )
        y += effects[f"effect_{name}"][codes]
    return state | effects, data | {"y": y - data["X"] @ data["origin"]}


TREATMENT = np.array([0, 1, 1, 0, 0, 1, 1, 0])


def crossover(key, state, data):
    (within, pair), (mu, treatment, period) = state["_variances"], state["_effects"]
    y = (
        mu
        + treatment * (0.5 - TREATMENT.reshape(4, 2))
        + period * np.array([0.5, -0.5])
        + jnp.sqrt(within) * normal(key, (4, 2))
    )
    y += jnp.sqrt((pair - within) / 2) * normal(random.fold_in(key, 1), (4, 1))
    design, residual = data["X"], y - data["X"] @ data["guess"]["effects"]
    differences, sums = (
        (design[:3, 0] + s * design[:3, 1]).T @ (residual[:3, 0] + s * residual[:3, 1]) / 2 for s in (-1, 1)
    )
    return state, data | {"y": y, "scores": jnp.stack([differences, sums, design[3, 0] * residual[3, 0]])}


def ordered_rates(key, state, data):
    arrivals = random.exponential(key, (4, 80)).cumsum(1)
    return state, data | {"shape": 1 + jnp.sum(arrivals < 2 * state["theta"][:, None], 1)}


def ordered_multinomial(key, state, data):
    # The weights' sum is no part of the model: the sampler gives it a gamma distribution, on 4 cells and 8 counts.
    state = {
        "_weights": state["_weights"]
        / state["_weights"].sum()
        * random.exponential(random.fold_in(key, 1), (12,)).sum()
    }
    return state, data | {
        "alpha": 1 + jnp.bincount(random.categorical(key, jnp.log(state["_weights"]), shape=(8,)), length=4)
    }


def t4(key, shape):
    """Student's t on 4 degrees of freedom, and the weights behind it."""
    weights = random.exponential(random.fold_in(key, 1), (2, *shape)).mean(0)
    return normal(key, shape) / jnp.sqrt(weights), weights


def two_way_layout(key, state, data):
    return state, data | {
        "y": state["alpha"][:, None, None] + state["beta"][:, None] + jnp.sqrt(state["sigma2"]) * t4(key, (3, 4, 1))[0]
    }


def shifted_exponential(key, state, data):
    y = state["theta"][:, None] + state["sigma"][:, None] * random.exponential(key, (3, 4))
    return state, data | {"least": y.min(1), "excess": jnp.sum(y - y.min(1, keepdims=True), 1)}


def classes(x):
    """Below 0, from 0 to 1, or above 1."""
    return jnp.where(x < 0, -inf, jnp.where(x < 1, 0, 1)), jnp.where(x < 0, 0, jnp.where(x < 1, 1, inf))


def censored_regression(key, state, data):
    errors, weights = t4(key, (6,))
    y, shift = data["X"] @ state["beta"] + jnp.sqrt(state["sigma2"]) * errors, data["X"] @ data["origin"]
    lower, upper = classes(y[2:])
    return state | {"_weights": weights}, data | {
        "y": (y - shift)[:2],
        "lower": lower - shift[2:],
        "upper": upper - shift[2:],
    }


def grouped_normal(key, state, data):
    values = random.multivariate_normal(key, state["mu"].repeat(3, 0), state["Sigma"]).T
    return state | {"_values": values}, data | dict(zip(("lower", "upper"), classes(values), strict=True))


def priors(locations="", variances="", **others):
    return dict.fromkeys(locations.split(), LOCATION) | dict.fromkeys(variances.split(), VARIANCE) | others


WISHART = dist.InverseWishart(5, 2 * np.eye(2))
ONE_IN_EACH = np.stack([np.eye(3)] * 2)
CASES = {
    "prevalence": Case(
        lambda: models.prevalence(6, 20, 0.9, 0.8),
        independent(prevalence=random.uniform),
        prevalence,
        {"tested": [10, 50]},
    ),
    "normal_sample": Case(
        lambda: models.normal_sample(Y[:3], priors=priors("mu", "sigma2")),
        independent(mu=location, sigma2=variance),
        normal_sample,
        {"n": 2},
    ),
    "variance_components": Case(
        lambda: models.variance_components(Y, GROUP, priors=priors("mu", "sigma2_between sigma2_within")),
        independent(mu=location, sigma2_between=variance, sigma2_within=variance),
        variance_components,
        {"group": [1, 7]},
    ),
    "normal_means": Case(
        lambda: models.normal_means(Y, GROUP, order="unimodal", priors=priors("mu", "tau2 sigma2")),
        independent(mu=location, tau2=variance, sigma2=of(variance, 3)),
        normal_means,
        {"group": [2, 0]},
    ),
    "growth_curves": Case(
        lambda: models.growth_curves(Y, X, GROUP, priors=priors("mu", "sigma2", Sigma=WISHART)),
        independent(mu=of(location, 2), Sigma=covariance, sigma2=variance),
        growth_curves,
        {"x": [3, 4], "subject": 9},
    ),
    "delay_mixture": Case(
        lambda: models.delay_mixture(
            Y, GROUP, GROUP > 0, priors=priors("nu beta", "sigma2_a sigma2_obs", tau=dist.Normal(0, 2))
        ),
        independent(
            nu=location,
            beta=location,
            tau=lambda key: 2 * abs(normal(key)),
            lam=lambda key: random.uniform(key, minval=0.001, maxval=0.999),
            sigma2_a=variance,
            sigma2_obs=variance,
        ),
        delay_mixture,
        {"subject": [1, 9], "affected": 1},
    ),
    "mixed_effects": Case(
        lambda: models.mixed_effects(
            Y, FACTORS, X, priors=priors("beta", "sigma2 sigma2_outer sigma2_inner sigma2_crossed")
        ),
        independent(beta=of(location, 2), sigma2=variance, **{f"sigma2_{name}": variance for name in FACTORS}),
        mixed_effects,
        {"groups": {"outer": 0, "inner": [0, 9], "crossed": 7}, "X": [0.5, 1]},
    ),
    "crossover": Case(
        lambda: models.crossover(
            [*Y[:7], np.nan],
            np.arange(8) // 2,
            np.arange(8) % 2,
            TREATMENT,
            priors=priors("mu treatment_effect period_effect", "sigma2_within sigma2_pair"),
        ),
        independent(_effects=of(location, 3), _variances=lambda key: jnp.sort(variance(key, (2,)))),
        crossover,
        {"subject": "new", "period": [0, 1], "treatment": [1, 0]},
    ),
    "ordered_rates": Case(
        lambda: models.ordered_rates([1, 0, 4, 3], 2, "increasing", priors={"theta": dist.Exponential(1)}),
        independent(theta=lambda key: jnp.sort(random.exponential(key, (4,)))),
        ordered_rates,
        {"position": [0, 3], "exposure": 10},
    ),
    "ordered_multinomial": Case(
        lambda: models.ordered_multinomial([1, 4, 0, 3], "unimodal"),
        independent(_weights=lambda key: unimodal(key, random.exponential(random.fold_in(key, 2), (4,)))),
        ordered_multinomial,
    ),
    "two_way_layout": Case(
        lambda: models.two_way_layout(Y, GROUP, X, "decreasing", None, df=4, priors=priors("alpha beta", "sigma2")),
        independent(alpha=lambda key: jnp.sort(location(key, (3,)))[::-1], beta=of(location, 4), sigma2=variance),
        two_way_layout,
        {"row": 1, "column": [0, 2]},
    ),
    "shifted_exponential": Case(
        lambda: models.shifted_exponential(
            Y, GROUP, "increasing", priors=priors("", "sigma", theta=dist.Exponential(1))
        ),
        independent(theta=lambda key: jnp.sort(random.exponential(key, (3,))), sigma=of(variance, 3)),
        shifted_exponential,
        {"group": [0, 2]},
    ),
    "censored_regression": Case(
        lambda: models.censored_regression(
            [0.2, 1, -inf, 0, 1, 1], [0.2, 1, 0, 1, inf, inf], X[:6], df=4, priors=priors("beta", "sigma2")
        ),
        independent(beta=of(location, 2), sigma2=variance),
        censored_regression,
        {"X": [0, 3]},
    ),
    "grouped_normal": Case(
        lambda: models.grouped_normal(
            ONE_IN_EACH, [[-inf, 0, 1, inf]] * 2, "increasing", priors=priors("mu", Sigma=WISHART)
        ),
        independent(mu=lambda key: jnp.sort(location(key, (2, 2)), 0), Sigma=covariance),
        grouped_normal,
    ),
}
