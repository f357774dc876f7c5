"""Straight-line growth, with a random intercept and slope for each subject.

    y ~ Normal(theta[subject] @ (1, x), sqrt(sigma2))
    theta ~ MultivariateNormal(mu, Sigma)

`mu` is drawn with `theta` integrated out. Interweaving redraws `Sigma` and `sigma2` each together with `theta`, which
would otherwise hold them back.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import Model, collapsed, compose, dist, gibbs, interweave
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.inputs import Groups, column, group_statistics, require
from jgibbs.models._parts.kinds import Labels, Numbers, Response
from jgibbs.models._parts.priors import (
    Data,
    Priors,
    State,
    Variance,
    Vector,
    choose,
    covariance_prior,
    default_residual,
    improper,
)
from jgibbs.models._parts.rows import Observations, Rows, with_new_levels
from jgibbs.models._parts.scatter import scatter_variance
from jgibbs.models._parts.two_by_two import Symmetric, as_matrix, cholesky, entries, inverse, log_wishart_kernel, times

_COEFFICIENTS = ("intercept", "slope")


# The model


def _misfit(state: State, data: Data) -> Array:
    """What each subject's line adds to the sum of squares about the subject's own."""
    intercept, slope = state["theta"][:, 0], state["theta"][:, 1]
    return data["n"] * (data["y"] - intercept - slope * data["x"]) ** 2 + data["sxx"] * (data["slope"] - slope) ** 2


def _residual_ss(state: State, data: Data) -> Array:
    return data["rss"] + _misfit(state, data).sum()


def _deviation_products(state: State) -> Symmetric:
    intercept, slope = state["theta"][:, 0] - state["mu"][0], state["theta"][:, 1] - state["mu"][1]
    return jnp.sum(intercept * intercept), jnp.sum(intercept * slope), jnp.sum(slope * slope)


def log_density(state: State, data: Data) -> Array:
    between = Sigma(state, data)
    return (
        data["sigma2_prior"].log_density(state["sigma2"], data["total"], _residual_ss(state, data))
        + log_wishart_kernel(entries(state["Sigma"]), between.df, entries(between.scale))
        + data["mu_prior"].log_density(state["mu"])
    )


def marginal_density(state: State, data: Data) -> Array:
    """The joint density over `theta`'s conditional, which is the same at any `theta`."""
    a, b, c = _theta_precision(state, data)
    return log_density({**state, "theta": theta(state, data).mean}, data) - jnp.log(a * c - b * b).sum() / 2


# Conditionals


def _information(state: State, data: Data, origin: Any = 0.0) -> Symmetric:
    """Each subject's X'X / sigma2, with x measured from `origin`."""
    n, x = data["n"] / state["sigma2"], data["x"] - origin
    return n, n * x, n * x * x + data["sxx"] / state["sigma2"]


def _score(line: Array, state: State, data: Data, origin: Any = 0.0) -> tuple[Array, Array]:
    """Each subject's X'(y - X line) / sigma2, with x measured from `origin`."""
    level = data["n"] * (data["y"] - line[0] - line[1] * data["x"]) / state["sigma2"]
    return level, level * (data["x"] - origin) + data["sxx"] * (data["slope"] - line[1]) / state["sigma2"]


def _theta_precision(state: State, data: Data) -> Symmetric:
    own, population = _information(state, data), inverse(*entries(state["Sigma"]))
    return own[0] + population[0], own[1] + population[1], own[2] + population[2]


def theta(state: State, data: Data) -> dist.MultivariateNormal:
    precision = _theta_precision(state, data)
    shift = times(inverse(*precision), *_score(state["mu"], state, data))
    return dist.MultivariateNormal(state["mu"] + jnp.stack(shift, -1), precision=as_matrix(*precision))


def mu(state: State, data: Data) -> dist.MultivariateNormal:
    """With `theta` integrated out, which scales what each subject says by `Sigma^-1 Cov(theta)`."""
    own, covariance = _information(state, data), inverse(*_theta_precision(state, data))

    def pooled(first: Array, second: Array) -> tuple[Array, Array]:
        first, second = times(covariance, first, second)
        return times(inverse(*entries(state["Sigma"])), first.sum(), second.sum())

    origin = data["guess"]["mu"]
    score = jnp.stack(pooled(*_score(origin, state, data)))
    first_column, second_column = pooled(own[0], own[1]), pooled(own[1], own[2])
    return data["mu_prior"].given(origin, score, as_matrix(*first_column, second_column[1]))


def Sigma(state: State, data: Data) -> dist.InverseWishart:
    prior = data["Sigma_prior"]
    return dist.InverseWishart(prior.df + len(data["n"]), prior.scale + as_matrix(*_deviation_products(state)))


def sigma2(state: State, data: Data) -> dist.InverseGamma:
    return data["sigma2_prior"].given(data["total"], _residual_ss(state, data))


# Moves


def population(state: State, data: Data) -> tuple[Array, Array]:
    a, b, c = cholesky(*entries(state["Sigma"]))
    return state["mu"], jnp.array([[a, 0], [b, c]])


def regress_root(key: Array, state: State, data: Data) -> State:
    """With the lines written as `mu + L z`, where `L L' = Sigma` and z is the standardised `theta`: redraw L.

    The likelihood is a regression of y on L's four entries, and serves as the proposal. What is left for
    Metropolis's test is L's prior, which is Sigma's times `|det L|`.
    """
    proposal_key, accept_key = dist.split(key)
    z, centre = (state["theta"][:, 0], state["theta"][:, 1]), data["centre"]

    # The regression is well conditioned only with x centred.
    own, score = _information(state, data, centre), _score(state["mu"], state, data, centre)
    products = z[0] * z[0], z[0] * z[1], z[1] * z[1]
    pairs = [(0, 0), (0, 1), (1, 0), (1, 1)]
    precision = jnp.array([[jnp.sum(own[i + k] * products[j + m]) for k, m in pairs] for i, j in pairs])
    information = jnp.array([jnp.sum(score[i] * z[j]) for i, j in pairs])
    level, slope = dist.MultivariateNormal.from_information(information, precision).sample(proposal_key).reshape(2, 2)
    intercept = level - centre * slope
    proposed = jnp.sum(intercept**2), jnp.sum(intercept * slope), jnp.sum(slope**2)

    def log_prior(matrix: Symmetric) -> Array:
        return log_wishart_kernel(matrix, data["Sigma_prior"].df - 1, entries(data["Sigma_prior"].scale))

    accept = log_prior(proposed) - log_prior(entries(state["Sigma"])) > -dist.Exponential(1).sample(accept_key)

    # L is the new Cholesky factor times an orthogonal matrix, which z takes up.
    a, b, c = cholesky(*proposed)
    orthogonal = intercept / a, (slope - b * intercept / a) / c
    turned = jnp.stack([row[0] * z[0] + row[1] * z[1] for row in orthogonal], -1)
    return {
        "theta": jnp.where(accept, turned, state["theta"]),
        "Sigma": jnp.where(accept, as_matrix(*proposed), state["Sigma"]),
    }


def _own_coefficients(data: Data) -> Array:
    return jnp.stack([data["y"] - data["slope"] * data["x"], data["slope"]], -1)


def own_lines(state: State, data: Data) -> tuple[Array, Array]:
    """Distances from the subjects' own lines, in units of the errors' sd. One with no slope is left as it is."""
    has_slope = data["sxx"][:, None] > 0
    return has_slope * _own_coefficients(data), jnp.where(has_slope, jnp.sqrt(state["sigma2"]), 1)


def rescale_errors(key: Array, state: State, data: Data) -> State:
    """Redraw `sigma2` with those distances held.

    The residuals about the subjects' own lines give Metropolis's proposal, and the population's density decides.
    """
    proposal_key, accept_key = dist.split(key)
    own, has_slope = _own_coefficients(data), data["sxx"] > 0
    ss = data["rss"] + jnp.sum(jnp.where(has_slope, 0, _misfit(state, data)))
    proposed = data["sigma2_prior"].given(data["total"] - 2 * has_slope.sum(), ss).sample(proposal_key)

    # The population's log density is quadratic in the sd, so its change is the step times the slope halfway.
    old_sd, new_sd = jnp.sqrt(state["sigma2"]), jnp.sqrt(proposed)
    distance = [has_slope * state["theta"][:, i] for i in range(2)]
    halfway = [own[:, i] - state["mu"][i] + (old_sd + new_sd) / 2 * distance[i] for i in range(2)]
    pull = times(inverse(*entries(state["Sigma"])), *distance)
    loss = (new_sd - old_sd) * jnp.sum(pull[0] * halfway[0] + pull[1] * halfway[1])
    return {"sigma2": jnp.where(loss < dist.Exponential(1).sample(accept_key), proposed, state["sigma2"])}


_NONCENTRED = interweave("theta", population, regress_root, multivariate=True)
_ABOUT_OWN_LINES = interweave("theta", own_lines, rescale_errors)


# Predictions and starts


def response(draw: State, rows: Data) -> dist.Normal:
    intercept, slope = draw["theta"][rows["subject"]].T
    return dist.Normal(intercept + slope * rows["x"], jnp.sqrt(draw["sigma2"]))


def new_subjects(key: Array, draw: State, rows: Data) -> State:
    population = dist.MultivariateNormal(draw["mu"], draw["Sigma"])
    return {"theta": with_new_levels(key, draw["theta"], population, rows["unseen"]["subject"])}


_OBSERVATIONS = Observations(response, new_subjects)


def init(key: Array, data: Data) -> State:
    mu_key, size_key, shape_key, sigma2_key = dist.split(key, 4)
    guess = data["guess"]
    return {
        "mu": dist.MultivariateNormal(guess["mu"], 4 * guess["Sigma"]).sample(mu_key),
        "Sigma": dist.Wishart(4, scatter_variance(size_key, 0.25) * guess["Sigma"]).sample(shape_key),
        "sigma2": scatter_variance(sigma2_key, guess["sigma2"]),
    }


# The constructor


def _least_squares_lines(subjects: Groups, x: np.ndarray) -> Data:
    """Each subject's least-squares line, through its mean x and y, and the residuals' sum of squares."""
    y = subjects.observed["y"]
    seen = ~np.isnan(y)
    xs, codes = group_statistics(np.where(seen, x, np.nan), subjects.codes), subjects.codes[seen]
    dx, dy = x[seen] - xs.mean[codes], y[seen] - subjects.mean[codes]
    slope = np.bincount(codes, dx * dy, len(xs.n)) / np.where(xs.ss > 0, xs.ss, 1)
    rss = np.sum((dy - slope[codes] * dx) ** 2)
    rounding = 1e-28 * np.sum(y[seen] ** 2)
    lines = {"n": xs.n, "x": xs.mean, "y": subjects.mean, "sxx": xs.ss, "slope": slope}
    return {**lines, "rss": rss if rss > rounding else 0.0, "total": xs.total, "centre": xs.grand_mean}


@takes_columns
def growth_curves(y: Response, x: Numbers, subject: Labels, *, priors: Priors = None) -> Model:
    """The model `y ~ Normal(theta[subject] @ (1, x), sqrt(sigma2))`, `theta ~ MultivariateNormal(mu, Sigma)`.

    Args:
        y: The responses. A subject may have any number of them.
        x: Each response's time or dose. It is not centred, so the intercept is the level at 0.
        subject: Each response's label.
        priors: On `mu`, a `Normal`, `MultivariateNormal` or `Flat` (the default). On `sigma2`, an
            `InverseGamma` or `Flat`; the default is `InverseGamma(0, 0)`. On `Sigma`, an `InverseWishart`;
            the default is `InverseWishart(2, 2 V)`, where V is the sampling covariance of an average
            subject's own line.
    """
    subjects = group_statistics(y, subject, name="subject")
    y, x = subjects.observed["y"], column("x", x, len(subjects.codes))
    seen = ~np.isnan(y)
    require("x", x, np.isfinite(x) | ~seen, "finite wherever `y` is observed")
    lines = _least_squares_lines(subjects, x)
    centre, x_variance = lines["centre"], x[seen].var()
    if not x_variance > 1e-10 * centre**2:
        raise ValueError(
            f"`x` barely varies for its size (mean {centre:.6g}, sd {x_variance**0.5:.3g}), so intercepts cannot be "
            f"told from slopes. Measure it from a nearby origin; if it is constant, use variance_components."
        )

    with_slope = int(np.count_nonzero(lines["sxx"]))
    df = subjects.total - subjects.occupied - with_slope
    slope = np.mean((x[seen] - centre) * (y[seen] - subjects.grand_mean)) / x_variance
    about_line = np.var(y[seen] - slope * (x[seen] - centre))
    unit_covariance = np.array([[x_variance + centre**2, -centre], [-centre, 1]]) / x_variance
    residual_variance = lines["rss"] / df if lines["rss"] else about_line / 2
    mean_variance = residual_variance * subjects.occupied / subjects.total
    chosen = choose(
        priors,
        mu=dist.Flat(),
        Sigma=dist.InverseWishart(2, 2 * mean_variance * unit_covariance),
        sigma2=default_residual("sigma2", priors, lines["rss"], about_line),
    )
    mu_prior, sigma2_prior = Vector.of("mu", chosen["mu"], 2), Variance.of("sigma2", chosen["sigma2"])
    sigma2_prior.check_residual("sigma2", df, lines["rss"], subjects.total - mu_prior.flat)
    informative_slopes = max(with_slope - bool(mu_prior.flat), 0)
    if covariance_prior("Sigma", chosen["Sigma"], 2).df + informative_slopes <= 1:
        raise improper("Sigma", "too few subjects have slopes of their own", "Use a `df` above 1")

    guess = {
        "mu": np.array([subjects.grand_mean - slope * centre, slope]),
        "Sigma": about_line / 2 * unit_covariance + chosen["Sigma"].scale / (subjects.occupied + chosen["Sigma"].df),
        "sigma2": sigma2_prior.guess(df, lines["rss"]),
    }
    # With fewer than two subjects who have slopes of their own, the regression in `regress_root` may be singular.
    moves = [_NONCENTRED] if with_slope >= 2 else []
    moves += [_ABOUT_OWN_LINES] if sigma2_prior.shape + df / 2 >= 1 else []
    return Model(
        name="growth_curves",
        kernel=compose(collapsed(gibbs(mu=mu), theta=theta), *moves, gibbs(Sigma=Sigma, sigma2=sigma2)),
        init=init,
        log_density=log_density,
        marginal_density=marginal_density,
        data={
            **lines,
            "guess": guess,
            "mu_prior": mu_prior,
            "Sigma_prior": chosen["Sigma"],
            "sigma2_prior": sigma2_prior,
        },
        predictive=_OBSERVATIONS.predictive,
        log_likelihood=_OBSERVATIONS.log_likelihood,
        inputs=Rows({**subjects.observed, "x": x}, {"subject": subjects.labels}, ("x",), open_ended=("subject",)),
        observed={**subjects.observed, "x": x},
        constants=("subject", "x"),
        dims={
            "mu": ("coefficient",),
            "Sigma": ("coefficient", "coefficient_2"),
            "theta": ("subject", "coefficient"),
            "x": ("observation",),
            **subjects.observed_dims,
        },
        coords={"subject": subjects.labels, "coefficient": _COEFFICIENTS, "coefficient_2": _COEFFICIENTS},
    )
