"""Normal groups, each with its own variance, whose means come from one population and may be ordered.

    y ~ Normal(theta[group], sqrt(sigma2[group]))
    theta ~ Normal(mu, sqrt(tau2))

Ordered means are the population's order statistics. An order's prior mass is then the same for all `mu` and `tau2`,
which keep their usual conditionals. Interweaving shifts and scales the means together with the population.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import Model, compose, dist, gibbs, interweave
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.inputs import group_statistics
from jgibbs.models._parts.kinds import Labels, Numbers, Order, Response
from jgibbs.models._parts.noncentred import regress_variance
from jgibbs.models._parts.order import check_order, in_order, log_peak_prior, log_peak_weights, peak_of_theta
from jgibbs.models._parts.priors import Data, Location, Priors, State, Variance, choose, default_by_group, improper
from jgibbs.models._parts.rows import Observations, Rows
from jgibbs.models._parts.scatter import scatter_location, scatter_variance

# Each group's variance is one more skewed dimension, and beyond this many the importance weights collapse.
_MOST_GROUPS_TO_RESAMPLE = 20


# The model


def _within_ss(state: State, data: Data) -> Array:
    return data["ss"] + data["n"] * (data["mean"] - state["theta"]) ** 2


def _between_ss(state: State) -> Array:
    return jnp.sum((state["theta"] - state["mu"]) ** 2)


def log_density(state: State, data: Data) -> Array:
    return (
        data["sigma2_prior"].log_density(state["sigma2"], data["n"], _within_ss(state, data))
        + data["tau2_prior"].log_density(state["tau2"], len(data["n"]), _between_ss(state))
        + data["mu_prior"].log_density(state["mu"])
        + log_peak_prior(state, data)
    )


def marginal_density(state: State, data: Data) -> Array:
    """With no order: the joint density over `theta`'s conditional, which is the same at any `theta`."""
    means = theta(state, data)
    return log_density({**state, "theta": means.mean}, data) + jnp.log(means.sd).sum()


# Conditionals


def theta(state: State, data: Data) -> dist.Normal:
    return Location(state["mu"], 1 / state["tau2"]).given(data["mean"], data["n"] / state["sigma2"])


def sigma2(state: State, data: Data) -> dist.InverseGamma:
    return data["sigma2_prior"].given(data["n"], _within_ss(state, data))


def mu(state: State, data: Data) -> dist.Normal:
    return data["mu_prior"].given(state["theta"].mean(), len(data["n"]) / state["tau2"])


def tau2(state: State, data: Data) -> dist.InverseGamma:
    return data["tau2_prior"].given(len(data["n"]), _between_ss(state))


# Moves


def population(state: State, data: Data) -> tuple[Array, Array]:
    return state["mu"], jnp.sqrt(state["tau2"])


def mu_given_standardised(state: State, data: Data) -> dist.Normal:
    estimates = data["mean"] - jnp.sqrt(state["tau2"]) * state["theta"]
    precision = data["n"] / state["sigma2"]
    return data["mu_prior"].given(jnp.sum(precision * estimates) / precision.sum(), precision.sum())


def regress_tau2(key: Array, state: State, data: Data) -> State:
    estimates, precision = data["mean"] - state["mu"], data["n"] / state["sigma2"]
    return {"tau2": regress_variance(key, state["tau2"], data["tau2_prior"], state["theta"], estimates, precision)}


_NONCENTRED = interweave("theta", population, compose(gibbs(mu=mu_given_standardised), regress_tau2))


# Predictions and starts


def response(draw: State, rows: Data) -> dist.Normal:
    return dist.Normal(draw["theta"][rows["group"]], jnp.sqrt(draw["sigma2"])[rows["group"]])


_OBSERVATIONS = Observations(response)


def init(key: Array, data: Data) -> State:
    mu_key, tau2_key, sigma2_key = dist.split(key, 3)
    guess = data["guess"]
    return {
        "mu": scatter_location(mu_key, guess["mu"], jnp.sqrt(guess["tau2"])),
        "tau2": scatter_variance(tau2_key, guess["tau2"]),
        "sigma2": scatter_variance(sigma2_key, guess["sigma2"]),
    }


def init_with_means(key: Array, data: Data) -> State:
    rest_key, theta_key = dist.split(key)
    return {**init(rest_key, data), "theta": scatter_location(theta_key, data["mean"], jnp.sqrt(data["guess"]["tau2"]))}


# The constructor


@takes_columns
def normal_means(
    y: Response = None,
    group: Labels = None,
    *,
    n: Numbers = None,
    mean: Response = None,
    sd: Response = None,
    order: Order = None,
    priors: Priors = None,
) -> Model:
    """The model `y ~ Normal(theta[group], sqrt(sigma2[group]))`, `theta ~ Normal(mu, sqrt(tau2))`.

    Args:
        y: The observations.
        group: Each observation's label. With summaries it is optional, and labels their rows.
        n: In place of `y`: each group's size.
        mean: Each group's mean.
        sd: Each group's standard deviation, with divisor `n - 1`.
        order: The order of `theta`. With "unimodal", the posterior has the `peak`'s position too.
        priors: On `mu`, a `Normal` or `Flat` (the default). On the variances, an `InverseGamma` or `Flat`. The default
            for `sigma2` is `InverseGamma(0, 0)`, or `InverseGamma(1, pooled variance)` for a group with no variation.
            That for `tau2` is `InverseGamma(1/2, v/2)`, where v is the sampling variance of an average group's mean.
    """
    groups = group_statistics(y, group, n, mean, sd)
    size, df = len(groups.n), np.maximum(groups.n - 1, 0)
    order = check_order("order", order, size)
    pooled = groups.ss.sum() / df.sum() if groups.ss.any() else groups.total_ss / max(groups.total - 1, 1) / 2
    mean_variance = pooled * groups.occupied / groups.total
    chosen = choose(
        priors,
        mu=dist.Flat(),
        tau2=dist.InverseGamma(0.5, mean_variance / 2),
        sigma2=default_by_group("sigma2", priors, groups.labels, groups.ss == 0, pooled),
    )
    mu_prior, tau2_prior = Location.of("mu", chosen["mu"]), Variance.of("tau2", chosen["tau2"])
    sigma2_prior = Variance.of("sigma2", chosen["sigma2"], (size,))
    between_ss = np.sum((groups.mean - groups.grand_mean) ** 2) + groups.occupied * mean_variance
    sigma2_prior.check_residual("sigma2", df, groups.ss, groups.n)
    tau2_prior.check_between("tau2", groups.occupied - mu_prior.flat, between_ss)
    if np.sum((2 * sigma2_prior.shape + groups.n)[groups.n > 0]) + 2 * min(tau2_prior.shape, 0) <= mu_prior.flat:
        raise improper("mu", "there are too few observations to pin it down", "Use a Normal")
    return Model(
        name="normal_means",
        kernel=compose(in_order("theta", theta, order), _NONCENTRED, gibbs(mu=mu, tau2=tau2, sigma2=sigma2)),
        init=init if order is None else init_with_means,
        log_density=log_density,
        marginal_density=marginal_density if order is None else None,
        search_modes=order is None and size <= _MOST_GROUPS_TO_RESAMPLE,
        derived=peak_of_theta if order == "unimodal" else None,
        data={
            "n": groups.n,
            "mean": groups.mean,
            "ss": groups.ss,
            "guess": {
                "mu": groups.grand_mean,
                "tau2": tau2_prior.guess(groups.occupied, between_ss),
                "sigma2": sigma2_prior.guess(df, groups.ss),
            },
            "peak_weights": {"theta": log_peak_weights("theta", order, size)},
            "mu_prior": mu_prior,
            "tau2_prior": tau2_prior,
            "sigma2_prior": sigma2_prior,
        },
        predictive=_OBSERVATIONS.predictive,
        log_likelihood=_OBSERVATIONS.log_likelihood,
        inputs=Rows(groups.observed, {"group": groups.labels}),
        observed=groups.observed,
        constants=groups.constants,
        dims={"theta": ("group",), "sigma2": ("group",), **groups.observed_dims},
        coords={"group": groups.labels},
    )
