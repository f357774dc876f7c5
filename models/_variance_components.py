"""One-way random effects.

The textbook sweep crawls when the variance between groups is small, because it and `theta` pin each other
down. Here both variances are drawn with `theta` integrated out: their ratio, and then their scale from an inverse
gamma. `mu` is drawn without `theta` too, which therefore comes last.

The ratio is proposed from a table of its posterior under a flat prior on `mu`. Slice sampling backs that up: in every
sweep if the prior on `mu` matters, and otherwise rarely.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import Model, compose, dist, every, gibbs, slice_sampler
from jgibbs._cache import cached_compiling
from jgibbs._kernels.quantile_table import QuantileTable
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.inputs import Groups, group_statistics
from jgibbs.models._parts.kinds import Labels, Numbers, Response
from jgibbs.models._parts.priors import Data, Location, Priors, State, Variance, choose, default_residual, is_close
from jgibbs.models._parts.rows import Observations, Rows, with_new_levels
from jgibbs.models._parts.scatter import scatter_location, scatter_variance

_RARELY = 64  # sweeps


def _within_given(ratio: Array, mu: Array, count: Array, data: Data) -> dist.InverseGamma:
    sizes, between = data["sizes"], data["between_prior"]
    ss = data["ss"] + jnp.sum((sizes["ss"] + sizes["count"] * (sizes["mean"] - mu) ** 2) / (ratio + 1 / sizes["n"]))
    return data["within_prior"].given(count + 2 * between.shape, ss + 2 * between.scale / ratio)


def _ratio_density(ratio: Array, within: dist.InverseGamma, data: Data) -> Array:
    log_determinant = jnp.sum(data["sizes"]["count"] * jnp.log(ratio + 1 / data["sizes"]["n"]))
    prior = -(data["between_prior"].shape + 1) * jnp.log(ratio)
    return prior - log_determinant / 2 - within.shape * jnp.log(within.scale)


def ratio_density(state: State, data: Data) -> Array:
    """Given `mu` alone."""
    ratio = state["variance_ratio"]
    return _ratio_density(ratio, _within_given(ratio, state["mu"], data["total"], data), data)


def _estimate_of_mu(ratio: Array, data: Data) -> tuple[Array, Array]:
    """And its precision, in units of `1 / sigma2_within`."""
    weight = data["sizes"]["count"] / (ratio + 1 / data["sizes"]["n"])
    return jnp.sum(weight * data["sizes"]["mean"]) / weight.sum(), weight.sum()


def _under_flat_mu(ratio: Array, data: Data) -> tuple[Array, dist.InverseGamma]:
    """With a flat `mu` integrated out: the log density of the ratio's log, and `sigma2_within` given the ratio."""
    estimate, precision = _estimate_of_mu(ratio, data)
    within = _within_given(ratio, estimate, data["total"] - 1, data)
    return _ratio_density(ratio, within, data) + jnp.log(ratio / jnp.sqrt(precision)), within


def jump(key: Array, state: State, data: Data) -> State:
    """Independence Metropolis on both variances, with `mu` and `theta` integrated out."""
    ratio_key, within_key, accept_key = dist.split(key, 3)

    def log_weight(state: State) -> Array:
        ratio, prior = state["variance_ratio"], data["mu_prior"]
        estimate, precision = _estimate_of_mu(ratio, data)
        widening = 1 + prior.precision * state["sigma2_within"] / precision
        prior_fit = prior.log_density(estimate) / widening - jnp.log(widening) / 2
        return _under_flat_mu(ratio, data)[0] + prior_fit - data["table"].log_density(jnp.log(ratio))

    ratio = jnp.exp(data["table"].sample(ratio_key))
    proposed = _from_ratio(ratio, _under_flat_mu(ratio, data)[1].sample(within_key))
    current = _from_ratio(state["sigma2_between"] / state["sigma2_within"], state["sigma2_within"])
    accept = log_weight(proposed) - log_weight(current) > -dist.Exponential(1).sample(accept_key)
    return {name: jnp.where(accept, value, current[name]) for name, value in proposed.items()}


def _from_ratio(ratio: Array, within: Array) -> State:
    return {"variance_ratio": ratio, "sigma2_between": ratio * within, "sigma2_within": within}


def _with_table(data: Data) -> Data:
    table = QuantileTable.like(jax.vmap(lambda log_ratio: _under_flat_mu(jnp.exp(log_ratio), data)[0]))
    # The prior on mu matters if it is far off, or narrow beside mu's spread at a ratio that is on the high side.
    ratio, prior = jnp.exp(table.quantile_at(log_odds=3)), data["mu_prior"]
    estimate, precision = _estimate_of_mu(ratio, data)
    is_weak = (prior.precision * data["guess"]["within"] < precision / 10) & is_close(prior, estimate)
    is_weak &= _under_flat_mu(ratio, data)[1].shape > 0
    return data | {"table": table, "slicing_period": jnp.where(is_weak, _RARELY, 1)}


def slicing_period(data: Data) -> Array:
    return data["slicing_period"]


def to_ratio(key: Array, state: State, data: Data) -> State:
    return {"variance_ratio": state["sigma2_between"] / state["sigma2_within"]}


def variances(key: Array, state: State, data: Data) -> State:
    ratio = state["variance_ratio"]
    return _from_ratio(ratio, _within_given(ratio, state["mu"], data["total"], data).sample(key))


def mu(state: State, data: Data) -> dist.Normal:
    """With `theta` integrated out."""
    estimate, precision = _estimate_of_mu(state["sigma2_between"] / state["sigma2_within"], data)
    return data["mu_prior"].given(estimate, precision / state["sigma2_within"])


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


@takes_columns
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
    data = {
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
    }
    with jax.enable_x64(True), cached_compiling():
        data = _with_table(data)
    by_slice = compose(to_ratio, slice_sampler("variance_ratio", ratio_density, support="positive"), variances)
    return Model(
        name="variance_components",
        kernel=compose(every(slicing_period, by_slice), jump, gibbs(mu=mu, theta=theta)),
        init=init,
        log_density=log_density,
        marginal_density=marginal_density,
        derived=derived,
        support={"sigma2_between": "positive", "sigma2_within": "positive", "icc": "unit_interval"},
        data=data,
        conditionals={"sigma2_between": sigma2_between, "sigma2_within": sigma2_within},
        predictive=_OBSERVATIONS.predictive,
        log_likelihood=_OBSERVATIONS.log_likelihood,
        inputs=Rows(groups.observed, {"group": groups.labels}, open_ended=("group",)),
        observed=groups.observed,
        constants=groups.constants,
        dims={"theta": ("group",), **groups.observed_dims},
        coords={"group": groups.labels},
    )
