"""Lifetimes with a guaranteed minimum in each group, and exponential beyond it.

    y - theta[group] ~ Exponential(1 / sigma[group])
    theta ~ Exponential, cut to the order

An exponential observation says as much about its mean as two normal ones do about their variance, so `sigma` is
treated as a variance.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import Model, compose, dist, gibbs
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.inputs import group_statistics, require
from jgibbs.models._parts.kinds import Labels, Order, Response
from jgibbs.models._parts.order import check_order, in_order, log_peak_prior, log_peak_weights, peak_of_theta
from jgibbs.models._parts.priors import (
    Data,
    Priors,
    State,
    Variance,
    choose,
    default_by_group,
    fit_shape,
    improper,
    require_family,
)
from jgibbs.models._parts.rows import Rows
from jgibbs.models._parts.scatter import scatter_variance

# The model


def _total_excess(state: State, data: Data) -> Array:
    return data["excess"] + data["n"] * jnp.where(data["n"] > 0, data["least"] - state["theta"], 0)


def log_density(state: State, data: Data) -> Array:
    fit = data["sigma_prior"].log_density(state["sigma"], 2 * data["n"], 2 * _total_excess(state, data))
    prior = log_peak_prior(state, data) - jnp.sum(data["theta_rate"] * state["theta"])
    inside = ((state["theta"] >= 0) & (state["theta"] <= data["least"])).all()
    return jnp.where(inside, fit + prior, -jnp.inf)


# Conditionals


def theta(state: State, data: Data) -> dist.Truncated:
    return dist.Truncated(dist.Exponential(data["theta_rate"] - data["n"] / state["sigma"]), 0, data["least"])


def sigma(state: State, data: Data) -> dist.InverseGamma:
    return data["sigma_prior"].given(2 * data["n"], 2 * _total_excess(state, data))


# Predictions and starts


def _excess(draw: State, rows: Data) -> dist.Exponential:
    return dist.Exponential(1 / draw["sigma"][rows["group"]])


def predictive(key: Array, draw: State, rows: Data) -> State:
    return {"y": draw["theta"][rows["group"]] + _excess(draw, rows).sample(key)}


def log_likelihood(draw: State, rows: Data) -> State:
    return {"y": _excess(draw, rows).log_density(rows["y"] - draw["theta"][rows["group"]])}


def init(key: Array, data: Data) -> State:
    sigma_key, theta_key = dist.split(key)
    scattered = scatter_variance(sigma_key, data["guess"])
    return {"sigma": scattered, "theta": theta({"sigma": 4 * scattered}, data).sample(theta_key)}


# The constructor


@takes_columns
def shifted_exponential(y: Response, group: Labels, order: Order = None, *, priors: Priors = None) -> Model:
    """The model in which `y - theta[group]` is exponential with mean `sigma[group]`, and `theta` is positive.

    Args:
        y: The lifetimes, which must be positive.
        group: Each lifetime's label.
        order: The order of `theta`. With "unimodal", the posterior has the `peak`'s position too.
        priors: On `theta`, an `Exponential` or `Flat`; the default is an `Exponential` with the mean of `y`. On
            `sigma`, an `InverseGamma` or `Flat`. Its default is `InverseGamma(0, 0)`, or
            `InverseGamma(1, pooled mean excess)` for a group with no variation.
    """
    groups = group_statistics(y, group)
    y, size = groups.observed["y"], len(groups.n)
    require("y", y, ~(y <= 0), "positive, since it lies above a positive `theta`")
    order = check_order("order", order, size)
    least = np.full(size, np.inf)
    np.fmin.at(least, groups.codes, y)
    excess = np.bincount(groups.codes, np.nan_to_num(y - least[groups.codes]))
    df = np.maximum(groups.n - 1, 0)

    pooled = excess.sum() / df.sum() if excess.any() else groups.grand_mean / 2
    sigma_default = default_by_group("sigma", priors, groups.labels, excess == 0, pooled)
    chosen = choose(priors, theta=dist.Exponential(1 / groups.grand_mean), sigma=sigma_default)
    require_family("theta", chosen["theta"], dist.Exponential, dist.Flat)
    rate = fit_shape("theta", getattr(chosen["theta"], "rate", 0), (size,))
    if np.any((rate <= 0) & (groups.n == 0)):
        raise improper("theta", "a group has no observed lifetime", "Use an Exponential with a positive rate")
    sigma_prior = Variance.of("sigma", chosen["sigma"], (size,))
    sigma_prior.check_residual("sigma", 2 * df, 2 * excess, 2 * groups.n)
    return Model(
        name="shifted_exponential",
        kernel=compose(in_order("theta", theta, order), gibbs(sigma=sigma)),
        init=init,
        log_density=log_density,
        search_modes=False,
        derived=peak_of_theta if order == "unimodal" else None,
        support={"theta": "positive"},
        data={
            "n": groups.n,
            "least": least,
            "excess": excess,
            "guess": sigma_prior.guess(2 * df, 2 * excess),
            "theta_rate": rate,
            "sigma_prior": sigma_prior,
            "peak_weights": {"theta": log_peak_weights("theta", order, size, chosen["theta"])},
        },
        predictive=predictive,
        log_likelihood=log_likelihood,
        inputs=Rows(groups.observed, {"group": groups.labels}),
        observed=groups.observed,
        constants=groups.constants,
        dims={"theta": ("group",), "sigma": ("group",), **groups.observed_dims},
        coords={"group": groups.labels},
    )
