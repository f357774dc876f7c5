"""One-way random effects.

    y ~ Normal(theta[group], sqrt(sigma2_within))
    theta ~ Normal(mu, sqrt(sigma2_between))

The textbook sweep crawls when the variance between groups is small, because it and `theta` pin each other down. Here
`theta` is integrated out until the end of the sweep, and the variances move as their ratio and their common `_scale`,
which is `sigma2_within`.

The ratio is proposed from a table of its posterior under a flat prior on `mu`. Slice sampling backs that up: in every
sweep if the prior on `mu` matters, and otherwise rarely.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import Model, collapsed, compose, dist, every, interweave, slice_sampler, tabulated
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.inputs import Groups, group_statistics
from jgibbs.models._parts.kinds import Labels, Numbers, Response
from jgibbs.models._parts.priors import Data, Location, Priors, State, Variance, choose, default_residual, is_close
from jgibbs.models._parts.rows import Observations, Rows, with_new_levels
from jgibbs.models._parts.scatter import scatter_location, scatter_variance

_RARELY = 64  # sweeps


# The model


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


# Conditionals


def theta(state: State, data: Data) -> dist.Normal:
    population = Location(state["mu"], 1 / state["sigma2_between"])
    return population.given(data["mean"], data["n"] / state["sigma2_within"])


def sigma2_between(state: State, data: Data) -> dist.InverseGamma:
    return data["between_prior"].given(len(data["n"]), _between_ss(state))


def sigma2_within(state: State, data: Data) -> dist.InverseGamma:
    return data["within_prior"].given(data["total"], _within_ss(state, data))


# Conditionals with `theta` integrated out


def _estimate_of_mu(ratio: Array, data: Data) -> tuple[Array, Array]:
    """And its precision, in units of `1 / sigma2_within`."""
    sizes = data["sizes"]
    weight = sizes["count"] / (ratio + 1 / sizes["n"])
    return jnp.sum(weight * sizes["mean"]) / weight.sum(), weight.sum()


def mu(state: State, data: Data) -> dist.Normal:
    estimate, precision = _estimate_of_mu(state["sigma2_between"] / state["sigma2_within"], data)
    return data["mu_prior"].given(estimate, precision / state["sigma2_within"])


def _scale_given(ratio: Array, mu: Array, count: Array, data: Data) -> dist.InverseGamma:
    """With the ratio held, the prior on `sigma2_between` counts as further observations."""
    sizes, between = data["sizes"], data["between_prior"]
    about_mu = sizes["ss"] + sizes["count"] * (sizes["mean"] - mu) ** 2
    ss = data["ss"] + jnp.sum(about_mu / (ratio + 1 / sizes["n"]))
    return data["within_prior"].given(count + 2 * between.shape, ss + 2 * between.scale / ratio)


def scale(state: State, data: Data) -> dist.InverseGamma:
    return _scale_given(state["variance_ratio"], state["mu"], data["total"], data)


def _ratio_density(ratio: Array, of_scale: dist.InverseGamma, data: Data) -> Array:
    """With the scale integrated out, given its conditional."""
    log_determinant = jnp.sum(data["sizes"]["count"] * jnp.log(ratio + 1 / data["sizes"]["n"]))
    prior = -(data["between_prior"].shape + 1) * jnp.log(ratio)
    return prior - log_determinant / 2 - of_scale.shape * jnp.log(of_scale.scale)


def ratio_given_mu(state: State, data: Data) -> Array:
    return _ratio_density(state["variance_ratio"], scale(state, data), data)


# Moves


def to_ratio_and_scale(key: Array, state: State, data: Data) -> State:
    return {"variance_ratio": state["sigma2_between"] / state["sigma2_within"], "_scale": state["sigma2_within"]}


def to_variances(key: Array, state: State, data: Data) -> State:
    return {"sigma2_between": state["variance_ratio"] * state["_scale"], "sigma2_within": state["_scale"]}


def _scale_under_flat_mu(ratio: Array, data: Data) -> dist.InverseGamma:
    estimate, _ = _estimate_of_mu(ratio, data)
    return _scale_given(ratio, estimate, data["total"] - 1, data)


def unit_of_scale(state: State, data: Data) -> tuple[float, Array]:
    """In this unit, and under a flat prior on `mu`, the scale is independent of the ratio."""
    return 0.0, _scale_under_flat_mu(state["variance_ratio"], data).scale


def ratio_under_flat_mu(state: State, data: Data) -> Array:
    ratio = state["variance_ratio"]
    _, precision = _estimate_of_mu(ratio, data)
    return _ratio_density(ratio, _scale_under_flat_mu(ratio, data), data) - jnp.log(precision) / 2


def ratio_given_standardised_scale(state: State, data: Data) -> Array:
    """With `mu` integrated out under its own prior."""
    _, unit = unit_of_scale(state, data)
    estimate, precision = _estimate_of_mu(state["variance_ratio"], data)
    widening = 1 + data["mu_prior"].precision * unit * state["_scale"] / precision
    prior_fit = data["mu_prior"].log_density(estimate) / widening - jnp.log(widening) / 2
    return ratio_under_flat_mu(state, data) + prior_fit


def slicing_period(data: Data) -> Array:
    return data["slicing_period"]


_SLICE = every(slicing_period, slice_sampler("variance_ratio", ratio_given_mu, support="positive"))
_JUMP = interweave(
    "_scale",
    unit_of_scale,
    tabulated("variance_ratio", ratio_given_standardised_scale, support="positive", approximation=ratio_under_flat_mu),
)
_VARIANCES_AND_MU = compose(collapsed(_SLICE, _scale=scale), collapsed(compose(_JUMP, to_variances), mu=mu))
_SWEEP = compose(to_ratio_and_scale, collapsed(_VARIANCES_AND_MU, theta=theta))


# Predictions and starts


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


# The constructor


def _by_size(groups: Groups) -> Data:
    """Groups of one size are exchangeable: their number and the moments of their means are sufficient."""
    means = group_statistics(groups.mean[groups.n > 0], groups.n[groups.n > 0])
    return {"n": means.labels, "count": means.n, "mean": means.mean, "ss": means.ss}


def _is_weak(mu_prior: Location, between: Variance, within: Variance, groups: Groups, mean_variance: float) -> bool:
    """Whether the prior on `mu` is near, and wide beside `mu`'s spread at a variance that is on the high side."""
    from scipy.special import gammaincinv

    shape = between.shape + (groups.occupied - 1) / 2
    if min(shape, between.shape + within.shape + (groups.total - 1) / 2) <= 0:
        return False  # under a flat prior the posterior is improper
    ss = np.sum((groups.mean[groups.n > 0] - groups.grand_mean) ** 2) + mean_variance
    low_precision = groups.occupied * gammaincinv(shape, 0.05) / (between.scale + ss / 2)
    return bool(mu_prior.precision <= low_precision / 10 and is_close(mu_prior, groups.grand_mean))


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
        "slicing_period": _RARELY if _is_weak(mu_prior, between, within, groups, mean_variance) else 1,
    }
    return Model(
        name="variance_components",
        kernel=_SWEEP,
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
