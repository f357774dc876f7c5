"""One normal sample, with unknown mean and variance.

    y ~ Normal(mu, sqrt(sigma2))

Both conditionals are conjugate, and the textbook sweep needs no help.
"""

import jax.numpy as jnp
from jax import Array

from jgibbs import Model, dist, gibbs
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.inputs import group_statistics
from jgibbs.models._parts.kinds import Numbers, Response
from jgibbs.models._parts.priors import Data, Location, Priors, State, Variance, choose
from jgibbs.models._parts.rows import Observations, Rows
from jgibbs.models._parts.scatter import scatter_location, scatter_variance

# The model


def _sum_of_squares(state: State, data: Data) -> Array:
    return data["ss"] + data["n"] * (data["mean"] - state["mu"]) ** 2


def log_density(state: State, data: Data) -> Array:
    fit = data["sigma2_prior"].log_density(state["sigma2"], data["n"], _sum_of_squares(state, data))
    return fit + data["mu_prior"].log_density(state["mu"])


# Conditionals


def mu(state: State, data: Data) -> dist.Normal:
    return data["mu_prior"].given(data["mean"], data["n"] / state["sigma2"])


def sigma2(state: State, data: Data) -> dist.InverseGamma:
    return data["sigma2_prior"].given(data["n"], _sum_of_squares(state, data))


# Predictions and starts


def response(draw: State, rows: Data) -> dist.Normal:
    return dist.Normal(draw["mu"], jnp.sqrt(draw["sigma2"]))


_OBSERVATIONS = Observations(response)


def init(key: Array, data: Data) -> State:
    mu_key, sigma2_key = dist.split(key)
    return {
        "mu": scatter_location(mu_key, data["mean"], jnp.sqrt(data["guess"])),
        "sigma2": scatter_variance(sigma2_key, data["guess"]),
    }


# The constructor


@takes_columns
def normal_sample(
    y: Response = None, *, n: Numbers = None, mean: Response = None, sd: Response = None, priors: Priors = None
) -> Model:
    """The model `y ~ Normal(mu, sqrt(sigma2))`.

    Args:
        y: The observations. Or give their summaries:
        n: Their number.
        mean: Their mean.
        sd: Their standard deviation, with divisor `n - 1`.
        priors: On `mu`, a `Normal` or `Flat` (the default). On `sigma2`, an `InverseGamma` or `Flat`; the
            default is `InverseGamma(0, 0)`. The defaults give the classical t and chi-squared intervals.
    """
    sample = group_statistics(y, None, n, mean, sd, name=None)
    chosen = choose(priors, mu=dist.Flat(), sigma2=dist.InverseGamma(0, 0))
    mu_prior, sigma2_prior = Location.of("mu", chosen["mu"]), Variance.of("sigma2", chosen["sigma2"])
    sigma2_prior.check_residual("sigma2", sample.total - 1, sample.total_ss, sample.total - mu_prior.flat)
    return Model(
        name="normal_sample",
        kernel=gibbs(mu=mu, sigma2=sigma2),
        init=init,
        log_density=log_density,
        data={
            "n": sample.total,
            "mean": sample.grand_mean,
            "ss": sample.total_ss,
            "guess": sigma2_prior.guess(sample.total - 1, sample.total_ss),
            "mu_prior": mu_prior,
            "sigma2_prior": sigma2_prior,
        },
        predictive=_OBSERVATIONS.predictive,
        log_likelihood=_OBSERVATIONS.log_likelihood,
        inputs=Rows(sample.observed),
        observed=sample.observed,
        constants=sample.constants,
        dims=sample.observed_dims,
    )
