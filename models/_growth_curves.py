"""Straight-line growth, with a random intercept and slope for each subject.

`mu` is drawn with `theta` integrated out. A further step redraws `Sigma` together with `theta`, which
keeps the chain moving when the subjects' own data say little about their lines.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import Model, compose, dist, gibbs
from jgibbs.models._inputs import Groups, column, group_statistics, require
from jgibbs.models._priors import (
    Data,
    Priors,
    State,
    Variance,
    Vector,
    choose,
    default_residual,
    improper,
    require_family,
)
from jgibbs.models._scatter import scatter_variance

# Symmetric 2 x 2 matrices are triples of their entries 00, 01 and 11, each an array over subjects.
Symmetric = tuple[Array, Array, Array]


def _entries(matrix: Array) -> Symmetric:
    return matrix[0, 0], matrix[0, 1], matrix[1, 1]


def _matrix(a: Array, b: Array, c: Array) -> Array:
    return jnp.stack([jnp.stack([a, b], -1), jnp.stack([b, c], -1)], -2)


def _inverse(a: Array, b: Array, c: Array) -> Symmetric:
    reciprocal = 1 / (a * c - b * b)
    return c * reciprocal, -b * reciprocal, a * reciprocal


def _times(matrix: Symmetric, first: Array, second: Array) -> tuple[Array, Array]:
    return matrix[0] * first + matrix[1] * second, matrix[1] * first + matrix[2] * second


def _information(state: State, data: Data, origin: Any = 0.0) -> Symmetric:
    """Each subject's X'X / sigma2, with x measured from `origin`."""
    n, x = data["n"] / state["sigma2"], data["x"] - origin
    return n, n * x, n * x * x + data["sxx"] / state["sigma2"]


def _score(line: Array, state: State, data: Data, origin: Any = 0.0) -> tuple[Array, Array]:
    """Each subject's X'(y - X line) / sigma2, with x measured from `origin`."""
    level = data["n"] * (data["y"] - line[0] - line[1] * data["x"]) / state["sigma2"]
    return level, level * (data["x"] - origin) + data["sxx"] * (data["slope"] - line[1]) / state["sigma2"]


def _theta_precision(state: State, data: Data) -> Symmetric:
    own, population = _information(state, data), _inverse(*_entries(state["Sigma"]))
    return own[0] + population[0], own[1] + population[1], own[2] + population[2]


def _deviations(state: State) -> tuple[Array, Array]:
    return state["theta"][:, 0] - state["mu"][0], state["theta"][:, 1] - state["mu"][1]


def _deviation_products(state: State) -> Symmetric:
    first, second = _deviations(state)
    return jnp.sum(first * first), jnp.sum(first * second), jnp.sum(second * second)


def _residual_ss(state: State, data: Data) -> Array:
    intercept, slope = state["theta"][:, 0], state["theta"][:, 1]
    misfit = data["n"] * (data["y"] - intercept - slope * data["x"]) ** 2 + data["sxx"] * (data["slope"] - slope) ** 2
    return data["rss"] + misfit.sum()


def mu(state: State, data: Data) -> dist.MultivariateNormal:
    """With `theta` integrated out, which scales what each subject says by `Sigma^-1 Cov(theta)`."""
    own, covariance = _information(state, data), _inverse(*_theta_precision(state, data))

    def pooled(first: Array, second: Array) -> tuple[Array, Array]:
        first, second = _times(covariance, first, second)
        return _times(_inverse(*_entries(state["Sigma"])), first.sum(), second.sum())

    origin = data["guess"]["mu"]
    precision = _matrix(*pooled(own[0], own[1]), pooled(own[1], own[2])[1])
    return data["mu_prior"].given(origin, jnp.stack(pooled(*_score(origin, state, data))), precision)


def theta(state: State, data: Data) -> dist.MultivariateNormal:
    precision = _theta_precision(state, data)
    shift = _times(_inverse(*precision), *_score(state["mu"], state, data))
    return dist.MultivariateNormal(state["mu"] + jnp.stack(shift, -1), precision=_matrix(*precision))


def Sigma(state: State, data: Data) -> dist.InverseWishart:
    prior = data["Sigma_prior"]
    return dist.InverseWishart(prior.df + len(data["n"]), prior.scale + _matrix(*_deviation_products(state)))


def sigma2(state: State, data: Data) -> dist.InverseGamma:
    return data["sigma2_prior"].given(data["total"], _residual_ss(state, data))


def stretch(key: Array, state: State, data: Data) -> State:
    """Write `theta = mu + L z` with `L L' = Sigma`, and redraw L with z held (Yu and Meng, 2011).

    The likelihood is a regression of y on L's four entries, and serves as the proposal. What is left for
    Metropolis's test is L's prior, which is Sigma's times `|det L|`.
    """
    proposal_key, accept_key = dist.split(key)
    (a, b, c), (first, second) = _entries(state["Sigma"]), _deviations(state)
    z = first / jnp.sqrt(a), (second - b / a * first) / jnp.sqrt(c - b * b / a)

    # The regression is well conditioned only with x centred.
    centre = data["centre"]
    own, score = _information(state, data, centre), _score(state["mu"], state, data, centre)
    products = z[0] * z[0], z[0] * z[1], z[1] * z[1]
    pairs = [(0, 0), (0, 1), (1, 0), (1, 1)]
    precision = jnp.array([[jnp.sum(own[i + k] * products[j + m]) for k, m in pairs] for i, j in pairs])
    information = jnp.array([jnp.sum(score[i] * z[j]) for i, j in pairs])
    level, slope = dist.MultivariateNormal.from_information(information, precision).sample(proposal_key).reshape(2, 2)
    rows = level - centre * slope, slope
    proposed = jnp.sum(rows[0] ** 2), jnp.sum(rows[0] * rows[1]), jnp.sum(rows[1] ** 2)

    def log_prior(entries: Symmetric) -> Array:
        return _log_wishart_kernel(entries, data["Sigma_prior"].df - 1, _entries(data["Sigma_prior"].scale))

    accept = log_prior(proposed) - log_prior((a, b, c)) > -dist.Exponential(1).sample(accept_key)
    moved = state["mu"] + jnp.stack([row[0] * z[0] + row[1] * z[1] for row in rows], -1)
    return {
        "theta": jnp.where(accept, moved, state["theta"]),
        "Sigma": jnp.where(accept, _matrix(*proposed), state["Sigma"]),
    }


def _log_wishart_kernel(matrix: Symmetric, df: Any, scale: Symmetric) -> Array:
    """The inverse Wishart's log density, less its constant."""
    a, b, c = matrix
    determinant = a * c - b * b
    return -((df + 3) * jnp.log(determinant) + (scale[0] * c - 2 * scale[1] * b + scale[2] * a) / determinant) / 2


def log_density(state: State, data: Data) -> Array:
    between = Sigma(state, data)
    return (
        data["sigma2_prior"].log_density(state["sigma2"], data["total"], _residual_ss(state, data))
        + _log_wishart_kernel(_entries(state["Sigma"]), between.df, _entries(between.scale))
        + data["mu_prior"].log_density(state["mu"])
    )


def marginal_density(state: State, data: Data) -> Array:
    """The joint density over `theta`'s conditional, which is the same at any `theta`."""
    a, b, c = _theta_precision(state, data)
    return log_density({**state, "theta": theta(state, data).mean}, data) - jnp.log(a * c - b * b).sum() / 2


def init(key: Array, data: Data) -> State:
    mu_key, size_key, shape_key, sigma2_key = dist.split(key, 4)
    guess = data["guess"]
    return {
        "mu": dist.MultivariateNormal(guess["mu"], 4 * guess["Sigma"]).sample(mu_key),
        "Sigma": dist.Wishart(4, scatter_variance(size_key, 0.25) * guess["Sigma"]).sample(shape_key),
        "sigma2": scatter_variance(sigma2_key, guess["sigma2"]),
    }


def _own_lines(subjects: Groups, x: np.ndarray) -> Data:
    """Each subject's least-squares line, through its mean x and y, and the residuals' sum of squares."""
    y = subjects.observed["y"]
    seen = ~np.isnan(y)
    times, codes = group_statistics(np.where(seen, x, np.nan), subjects.codes), subjects.codes[seen]
    dx, dy = x[seen] - times.mean[codes], y[seen] - subjects.mean[codes]
    slope = np.bincount(codes, dx * dy, len(times.n)) / np.where(times.ss > 0, times.ss, 1)
    rss = np.sum((dy - slope[codes] * dx) ** 2)
    rounding = 1e-28 * np.sum(y[seen] ** 2)
    lines = {"n": times.n, "x": times.mean, "y": subjects.mean, "sxx": times.ss, "slope": slope}
    return {**lines, "rss": rss if rss > rounding else 0.0, "total": times.total, "centre": times.grand_mean}


def growth_curves(y: Any, x: Any, subject: Any, *, priors: Priors = None) -> Model:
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
    lines = _own_lines(subjects, x)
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
    line_covariance = (lines["rss"] / df if lines["rss"] else about_line / 2) * subjects.occupied / subjects.total
    chosen = choose(
        priors,
        mu=dist.Flat(),
        Sigma=dist.InverseWishart(2, 2 * line_covariance * unit_covariance),
        sigma2=default_residual("sigma2", priors, lines["rss"], about_line),
    )
    mu_prior, sigma2_prior = Vector.of("mu", chosen["mu"], 2), Variance.of("sigma2", chosen["sigma2"])
    sigma2_prior.check_residual("sigma2", df, lines["rss"], subjects.total - mu_prior.flat)
    _check_Sigma_prior(chosen["Sigma"], with_slope - bool(mu_prior.flat))

    guess = {
        "mu": np.array([subjects.grand_mean - slope * centre, slope]),
        "Sigma": about_line / 2 * unit_covariance + chosen["Sigma"].scale / (subjects.occupied + chosen["Sigma"].df),
        "sigma2": sigma2_prior.guess(df, lines["rss"]),
    }
    # With fewer than two subjects who have slopes of their own, the regression in `stretch` may be singular.
    moves = [stretch] if with_slope >= 2 else []
    return Model(
        name="growth_curves",
        kernel=compose(gibbs(mu=mu, theta=theta), *moves, gibbs(Sigma=Sigma, sigma2=sigma2)),
        init=init,
        log_density=log_density,
        marginal_density=marginal_density,
        data=lines
        | {"guess": guess, "mu_prior": mu_prior, "Sigma_prior": chosen["Sigma"], "sigma2_prior": sigma2_prior},
        observed={**subjects.observed, "x": x},
        dims={
            "mu": ("coefficient",),
            "Sigma": ("coefficient", "coefficient_2"),
            "theta": ("subject", "coefficient"),
            "x": ("observation",),
            **subjects.observed_dims,
        },
        coords={"subject": subjects.labels, "coefficient": _COEFFICIENTS, "coefficient_2": _COEFFICIENTS},
    )


_COEFFICIENTS = ("intercept", "slope")


def _check_Sigma_prior(prior: Any, informative: int) -> None:
    require_family("Sigma", prior, dist.InverseWishart)
    if prior.scale.shape != (2, 2) or prior.df.ndim:
        raise ValueError(f"`priors['Sigma']` must have one `df` and a 2 x 2 `scale`; got {prior}.")
    if not prior.scale.any():
        reason = "no data can rule out a singular Sigma, and this prior has infinite mass there"
        raise improper("Sigma", reason, "Use a positive definite scale")
    if prior.df + max(informative, 0) <= 1:
        raise improper("Sigma", "too few subjects have slopes of their own", "Use a `df` above 1")
