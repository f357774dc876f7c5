"""One-way random effects.

The textbook sweep crawls when the variance between groups is small, because it and `theta` pin each other
down. Here both variances are drawn with `theta` integrated out: their ratio by slice sampling, and then
their scale from an inverse gamma. `mu` is drawn without `theta` too, which therefore comes last.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import Model, compose, dist, gibbs, slice_sampler
from jgibbs.models._inputs import Groups, group_statistics
from jgibbs.models._kinds import Labels, Numbers, Response
from jgibbs.models._priors import Data, Location, Priors, State, Variance, choose, default_residual
from jgibbs.models._rows import Observations, Rows, with_new_levels
from jgibbs.models._scatter import scatter_location, scatter_variance


def _within_given_ratio(state: State, data: Data) -> dist.InverseGamma:
    ratio, sizes, between = state["variance_ratio"], data["sizes"], data["between_prior"]
    about_mu = sizes["ss"] + sizes["count"] * (sizes["mean"] - state["mu"]) ** 2
    ss = data["ss"] + jnp.sum(about_mu / (ratio + 1 / sizes["n"]))
    return data["within_prior"].given(data["total"] + 2 * between.shape, ss + 2 * between.scale / ratio)


def ratio_density(state: State, data: Data) -> Array:
    """Given `mu` alone."""
    ratio, sizes, within = state["variance_ratio"], data["sizes"], _within_given_ratio(state, data)
    log_determinant = jnp.sum(sizes["count"] * jnp.log(ratio + 1 / sizes["n"]))
    prior = -(data["between_prior"].shape + 1) * jnp.log(ratio)
    return prior - log_determinant / 2 - within.shape * jnp.log(within.scale)


def to_ratio(key: Array, state: State, data: Data) -> State:
    return {"variance_ratio": state["sigma2_between"] / state["sigma2_within"]}


def variances(key: Array, state: State, data: Data) -> State:
    within = _within_given_ratio(state, data).sample(key)
    return {"sigma2_between": state["variance_ratio"] * within, "sigma2_within": within}


def mu(state: State, data: Data) -> dist.Normal:
    """With `theta` integrated out."""
    sizes = data["sizes"]
    weight = sizes["count"] / (state["sigma2_between"] + state["sigma2_within"] / sizes["n"])
    return data["mu_prior"].given(jnp.sum(weight * sizes["mean"]) / weight.sum(), weight.sum())


def theta(state: State, data: Data) -> dist.Normal:
    population = Location(state["mu"], 1 / state["sigma2_between"])
    return population.given(data["mean"], data["n"] / state["sigma2_within"])


def _within_ss(state: State, data: Data) -> Array:
    return data["ss"] + jnp.sum(data["n"] * (data["mean"] - state["theta"]) ** 2)


def _between_ss(state: State) -> Array:
    return jnp.sum((state["theta"] - state["mu"]) ** 2)


def log_density(state: State, data: Data) -> Array:
    return (
        data["within_prior"].log_density(state["sigma2_within"], data["total"], _within_ss(state, data))
        + data["between_prior"].log_density(state["sigma2_between"], len(data["n"]), _between_ss(state))
        + data["mu_prior"].log_density(state["mu"])
    )


def marginal_density(state: State, data: Data) -> Array:
    """The joint density over `theta`'s conditional, which is the same at any `theta`."""
    effects = theta(state, data)
    return log_density({**state, "theta": effects.mean}, data) + jnp.log(effects.sd).sum()


def derived(state: State, data: Data) -> State:
    return {"icc": state["variance_ratio"] / (1 + state["variance_ratio"])}


def sigma2_between(state: State, data: Data) -> dist.InverseGamma:
    return data["between_prior"].given(len(data["n"]), _between_ss(state))


def sigma2_within(state: State, data: Data) -> dist.InverseGamma:
    return data["within_prior"].given(data["total"], _within_ss(state, data))


def response(draw: State, rows: Data) -> dist.Normal:
    return dist.Normal(draw["theta"][rows["group"]], jnp.sqrt(draw["sigma2_within"]))


def new_groups(key: Array, draw: State, rows: Data) -> State:
    population = dist.Normal(draw["mu"], jnp.sqrt(draw["sigma2_between"]))
    return {"theta": with_new_levels(key, draw["theta"], population, rows["unseen"]["group"])}


_OBSERVATIONS = Observations(response, new_groups)


def init(key: Array, data: Data) -> State:
    mu_key, between_key, within_key = dist.split(key, 3)
    guess = data["guess"]
    return {
        "mu": scatter_location(mu_key, guess["mu"], jnp.sqrt(guess["between"])),
        "sigma2_between": scatter_variance(between_key, guess["between"]),
        "sigma2_within": scatter_variance(within_key, guess["within"]),
    }


def _by_size(groups: Groups) -> Data:
    """Groups of one size are exchangeable: their number and the moments of their means are sufficient."""
    means = group_statistics(groups.mean[groups.n > 0], groups.n[groups.n > 0])
    return {"n": means.labels, "count": means.n, "mean": means.mean, "ss": means.ss}


def variance_components(
    y: Response = None,
    group: Labels = None,
    *,
    n: Numbers = None,
    mean: Response = None,
    sd: Response = None,
    priors: Priors = None,
) -> Model:
    """The model `y ~ Normal(theta[group], sqrt(sigma2_within))`, `theta ~ Normal(mu, sqrt(sigma2_between))`.

    The posterior also has `icc`, between over total, and `variance_ratio`, between over within.

    Args:
        y: The observations. Groups may differ in size.
        group: Each observation's label. With summaries it is optional, and labels their rows.
        n: In place of `y`: each group's size.
        mean: Each group's mean.
        sd: Each group's standard deviation, with divisor `n - 1`.
        priors: On `mu`, a `Normal` or `Flat` (the default). On the variances, an `InverseGamma` or `Flat`.
            The default for `sigma2_within` is `InverseGamma(0, 0)`. That for `sigma2_between` is
            `InverseGamma(1/2, v/2)`, where v is the sampling variance of an average group's mean.
    """
    groups = group_statistics(y, group, n, mean, sd)
    ss, df = groups.ss.sum(), groups.total - groups.occupied
    total_variance = groups.total_ss / max(groups.total - 1, 1)
    mean_variance = (ss / df if ss else total_variance / 2) * groups.occupied / groups.total
    chosen = choose(
        priors,
        mu=dist.Flat(),
        sigma2_between=dist.InverseGamma(0.5, mean_variance / 2),
        sigma2_within=default_residual("sigma2_within", priors, ss, total_variance),
    )
    mu_prior = Location.of("mu", chosen["mu"])
    between, within = (Variance.of(name, chosen[name]) for name in ("sigma2_between", "sigma2_within"))
    between_ss = np.sum((groups.mean - groups.grand_mean) ** 2)
    within.check_residual("sigma2_within", df, ss, groups.total - mu_prior.flat + 2 * min(between.shape, 0))
    between.check_between(
        "sigma2_between", groups.occupied - mu_prior.flat, between_ss + groups.occupied * mean_variance
    )
    return Model(
        name="variance_components",
        kernel=compose(
            to_ratio,
            slice_sampler("variance_ratio", ratio_density, support="positive"),
            variances,
            gibbs(mu=mu, theta=theta),
        ),
        init=init,
        log_density=log_density,
        marginal_density=marginal_density,
        derived=derived,
        support={"sigma2_between": "positive", "sigma2_within": "positive", "icc": "unit_interval"},
        data={
            "n": groups.n,
            "mean": groups.mean,
            "ss": ss,
            "total": groups.total,
            "sizes": _by_size(groups),
            "guess": {
                "mu": groups.grand_mean,
                "between": between.guess(groups.occupied, between_ss + mean_variance),
                "within": within.guess(df, ss),
            },
            "mu_prior": mu_prior,
            "between_prior": between,
            "within_prior": within,
        },
        conditionals={"sigma2_between": sigma2_between, "sigma2_within": sigma2_within},
        predictive=_OBSERVATIONS.predictive,
        log_likelihood=_OBSERVATIONS.log_likelihood,
        inputs=Rows(groups.observed, {"group": groups.labels}, open_ended=("group",)),
        observed=groups.observed,
        dims={"theta": ("group",), **groups.observed_dims},
        coords={"group": groups.labels},
    )
