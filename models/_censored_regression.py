"""Linear regression in which a response may be known only to lie in an interval.

    y ~ Normal(X @ beta, sqrt(sigma2)), or Student's t, and is known to lie in [lower, upper]

The textbook sweep imputes the censored responses, and slows down as their share grows. So each sweep also tries a
jump with them integrated out, from a t distribution around the mode. Where that fits well, few sweeps need to impute.

Responses and coefficients are measured from a rough fit, `origin`. The exact rows of `X` come first.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs import Model, collapsed, compose, dist, every, gibbs
from jgibbs.models._parts.censored_mode import is_close_to_t, laplace
from jgibbs.models._parts.censoring import (
    check_determined,
    commonest,
    fits_every_interval,
    intervals,
    log_mass,
    representatives,
)
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.design import design_matrix, least_squares, require_independent, rough_covariance
from jgibbs.models._parts.kinds import Covariates, Number, Response
from jgibbs.models._parts.priors import Data, Priors, State, Variance, Vector, choose, default_residual, is_close
from jgibbs.models._parts.rows import Observations, Rows
from jgibbs.models._parts.scatter import scatter_variance
from jgibbs.models._parts.student import check_df, collapses, error_weights, errors

_MOST_COEFFICIENTS_TO_JUMP = 50
_RARELY = 32  # sweeps


# The model


def _fitted(state: State, data: Data) -> Array:
    return data["X"] @ (state["beta"] - data["origin"])


def _weights(state: State, data: Data) -> Array:
    """All 1 for normal errors, and for t errors until they are first drawn."""
    drawn = state.get("_weights", jnp.zeros(len(data["X"])))
    return jnp.where(drawn > 0, drawn, 1)


def _density_of_exact_rows(state: State, data: Data) -> Array:
    exact = len(data["y"])
    ss = jnp.sum(_weights(state, data)[:exact] * (data["y"] - _fitted(state, data)[:exact]) ** 2)
    fit = data["sigma2_prior"].log_density(state["sigma2"], data["exact_count"], ss)
    return fit + data["beta_prior"].log_density(state["beta"])


def _censored_log_mass(state: State, data: Data) -> Array:
    """A test that ends at a set time censors many alike, and each such row need be computed only once."""
    rows, count = data["commonest"]

    def of_commonest() -> Array:
        fitted = data["X"][len(data["y"]) + rows] @ (state["beta"] - data["origin"])
        normal = dist.Normal(fitted, jnp.sqrt(state["sigma2"]))
        return jnp.sum(count * dist.Truncated(normal, data["lower"][rows], data["upper"][rows]).log_mass())

    def of_all() -> Array:
        return imputed(state, data).log_mass().sum()

    if data["df"] is not None or len(rows) == len(data["lower"]):
        return of_all()
    return lax.cond(count.sum() == len(data["lower"]), of_commonest, of_all)


def _density_given_weights(state: State, data: Data) -> Array:
    return _density_of_exact_rows(state, data) + _censored_log_mass(state, data)


def log_density(state: State, data: Data) -> Array:
    """With the censored responses integrated out."""
    if data["df"] is None:
        return _density_given_weights(state, data)
    prior = dist.Gamma(data["df"] / 2, data["df"] / 2).log_density(state["_weights"]).sum()
    return _density_given_weights(state, data) + prior + jnp.log(state["_weights"][: len(data["y"])]).sum() / 2


def marginal_density(state: State, data: Data) -> Array:
    """With the weights of t errors integrated out too."""
    if data["df"] is None:
        return _density_of_exact_rows(state, data) + imputed(state, data).log_mass().sum()
    exact, fitted, t = len(data["y"]), _fitted(state, data), errors(data["df"], 0, state["sigma2"])
    censored = log_mass(t, data["lower"] - fitted[exact:], data["upper"] - fitted[exact:])
    fit = t.log_density(data["y"] - fitted[:exact]).sum() + censored.sum()
    return fit + data["sigma2_prior"].log_density(state["sigma2"]) + data["beta_prior"].log_density(state["beta"])


# Conditionals


def _residuals(state: State, data: Data) -> Array:
    return jnp.concatenate([data["y"], state["_imputed"]]) - _fitted(state, data)


def imputed(state: State, data: Data) -> dist.Truncated:
    censored = slice(len(data["y"]), None)
    sd = jnp.sqrt(state["sigma2"] / _weights(state, data))
    return dist.Truncated(dist.Normal(_fitted(state, data)[censored], sd[censored]), data["lower"], data["upper"])


def weights(state: State, data: Data) -> dist.Gamma:
    return error_weights(data["df"], _residuals(state, data), state["sigma2"])


def beta(state: State, data: Data) -> dist.MultivariateNormal:
    weighted, y = data["X"].T * _weights(state, data), jnp.concatenate([data["y"], state["_imputed"]])
    score, precision = weighted @ y / state["sigma2"], weighted @ data["X"] / state["sigma2"]
    return data["beta_prior"].given(data["origin"], score, precision)


def sigma2(state: State, data: Data) -> dist.InverseGamma:
    ss = jnp.sum(_weights(state, data) * _residuals(state, data) ** 2)
    return data["sigma2_prior"].given(data["exact_count"] + len(data["lower"]), ss)


# Moves


def jump(key: Array, state: State, data: Data) -> State:
    """Independence Metropolis on `(beta - mode) / sigma` and `1 / sigma`, where the likelihood is log-concave.

    The last coordinate is shifted and scaled to agree with `log sigma2` near the mode.
    """
    normal_key, scale_key, accept_key = dist.split(key, 3)
    proposal, size = data["proposal"], len(state["beta"]) + 1
    mode, centre, df = proposal["mode"], proposal["centre"], 4 + 2 * size

    def log_weight(state: State) -> Array:
        log_ratio = jnp.log(state["sigma2"]) - mode[-1]
        point = jnp.append((state["beta"] - mode[:-1]) * jnp.exp(-log_ratio / 2), -2 * jnp.expm1(-log_ratio / 2))
        distance = jnp.sum((proposal["inverse_root"] @ (point - centre)) ** 2)
        log_proposal = -(df + size) / 2 * jnp.log1p(distance / df)
        log_jacobian = (size + 2) / 2 * log_ratio
        return _density_given_weights(state, data) + log_jacobian - log_proposal

    normal = proposal["root"] @ dist.Normal(0, 1).sample(normal_key, size)
    point = centre + normal / jnp.sqrt(dist.Gamma(df / 2, df / 2).sample(scale_key))
    growth = 1 / (1 - point[-1] / 2)
    proposed = {"beta": mode[:-1] + point[:-1] * growth, "sigma2": jnp.exp(mode[-1]) * growth**2}
    gain = log_weight(state | proposed) - log_weight(state)
    accept = (growth > 0) & (gain > -dist.Exponential(1).sample(accept_key))
    return {name: jnp.where(accept, value, state[name]) for name, value in proposed.items()}


def imputing_period(data: Data) -> Array:
    return data["imputing_period"]


def _sweep(df: float | None, jumps: bool) -> Any:
    given_imputed = gibbs(beta=beta, sigma2=sigma2) if df is None else gibbs(_weights=weights, beta=beta, sigma2=sigma2)
    textbook = compose(gibbs(_imputed=imputed), given_imputed)
    if not jumps:
        return textbook
    if df is not None:
        return compose(collapsed(jump, _imputed=imputed), given_imputed)
    # `collapsed` would impute after every jump, at a third of the speed. Here only the sweeps that read the values do.
    return compose(every(imputing_period, textbook), jump)


def _proposal(mode: np.ndarray, covariance: np.ndarray) -> Data:
    root = np.linalg.cholesky(covariance)
    # The change of coordinates brings in a Jacobian, which moves the peak; by one sd at most, to stay in range.
    centre = covariance[-1] * min(len(mode) / 2, covariance[-1, -1] ** -0.5)
    return {"mode": mode, "centre": centre, "root": root, "inverse_root": np.linalg.inv(root)}


def _tuning(data: Data, rough: np.ndarray) -> Data:
    """The jump is centred on the mode. If a t distribution fits well there, the jump does most of the work."""
    origin = np.append(data["origin"], 0)
    if not (found := laplace(data, np.linalg.cholesky(rough))):
        guess = np.append(data["origin"], np.log(data["guess"]["sigma2"]))
        return {"proposal": _proposal(guess, rough), "imputing_period": 1}
    mode, covariance = found
    fits = data["df"] is None and is_close(data["beta_prior"], data["origin"]) and is_close_to_t(data, mode, covariance)
    return {"proposal": _proposal(origin + mode, covariance), "imputing_period": _RARELY if fits else 1}


# Predictions and starts


def response(draw: State, rows: Data) -> dist.Distribution:
    return errors(rows["df"], rows["X"] @ draw["beta"], draw["sigma2"])


_OBSERVATIONS = Observations(response)


def log_likelihood(draw: State, rows: Data) -> State:
    below, above = (rows[end] - rows["X"] @ draw["beta"] for end in ("lower", "upper"))
    noise, missing = errors(rows["df"], 0, draw["sigma2"]), ~jnp.isfinite(below) & ~jnp.isfinite(above)
    terms = jnp.where(rows["lower"] == rows["upper"], noise.log_density(below), log_mass(noise, below, above))
    return {"y": jnp.where(missing, jnp.nan, terms)}


def init(key: Array, data: Data) -> State:
    beta_key, sigma2_key = dist.split(key)
    noise = dist.Normal(0, 3).sample(beta_key, len(data["origin"]))
    return {
        "beta": data["origin"] + data["guess"]["root"] @ noise,
        "sigma2": scatter_variance(sigma2_key, data["guess"]["sigma2"]),
    }


# The constructor


@takes_columns
def censored_regression(
    lower: Response, upper: Response, X: Covariates = None, *, df: Number = None, priors: Priors = None
) -> Model:
    """The model `y ~ Normal(beta[0] + X @ beta[1:], sqrt(sigma2))`, where y is known to lie in `[lower, upper]`.

    Args:
        lower: The least that each response can be: -inf if it is censored on the left.
        upper: The most that it can be: inf if it is censored on the right, and equal to `lower` if it is exact. A row
            with NaN at both ends is missing.
        X: The covariates, with no intercept. A data frame's columns label the coefficients.
        df: Give the errors a Student's t distribution on these degrees of freedom, with the scale `sqrt(sigma2)`.
        priors: On `beta`, a `Normal`, `MultivariateNormal` or `Flat` (the default). On `sigma2`, an `InverseGamma` or
            `Flat`; the default is `InverseGamma(0, 0)`.
    """
    lower, upper, used = intervals(lower, upper)
    (X, names), df = design_matrix(X, used), check_df(df)
    observed = {"y": np.where(lower == upper, lower, np.nan), "lower": lower, "upper": upper, "X": X}
    lower, upper, X = lower[used], upper[used], X[used]

    points = representatives(lower, upper)
    origin, rss, residual_df = least_squares(X, points)
    exact = lower == upper
    if fits_every_interval(X, lower, upper) or collapses(X[exact], lower[exact], df):
        rss, residual_df = 0.0, max(exact.sum() - len(names), 0)
    else:
        rss = rss or float(np.sum((points - points.mean()) ** 2))
    beta_prior = Vector.of("beta", choose(priors, beta=dist.Flat(), sigma2=dist.Flat())["beta"], len(names))
    flat = np.diag(beta_prior.precision) == 0
    require_independent(X, names, flat)
    check_determined(X[:, flat], lower, upper, np.array(names)[flat])
    chosen = choose(priors, beta=dist.Flat(), sigma2=default_residual("sigma2", priors, rss, points.var()))
    sigma2_prior = Variance.of("sigma2", chosen["sigma2"])
    bounded = np.sum(np.isfinite(lower) & np.isfinite(upper))
    sigma2_prior.check_tail("sigma2", bounded - flat.sum(), "responses that are not censored on one side")
    sigma2_prior.check_residual("sigma2", residual_df, rss, bounded - flat.sum())

    lower, upper = lower - X @ origin, upper - X @ origin
    rows: Any = np.column_stack([X[exact], lower[exact]])
    if df is None and len(rows) > len(names) + 1:
        rows = np.linalg.qr(rows, mode="r")  # a few rows with the same sums of squares and products
    variance = float(sigma2_prior.guess(residual_df, rss))
    covariance = rough_covariance(X, variance, beta_prior.precision)
    rough = np.block([[covariance, np.zeros((len(names), 1))], [np.zeros(len(names)), 2 / max(bounded, 1)]])
    jumps = not exact.all() and len(names) <= _MOST_COEFFICIENTS_TO_JUMP
    data = {
        "X": np.vstack([rows[:, :-1], X[~exact]]),
        "y": rows[:, -1],
        "exact_count": float(exact.sum()),
        "lower": lower[~exact],
        "upper": upper[~exact],
        "commonest": commonest(np.column_stack([X, lower, upper])[~exact]),
        "origin": origin,
        "df": df,
        "guess": {"root": np.linalg.cholesky(covariance), "sigma2": variance},
        "beta_prior": beta_prior,
        "sigma2_prior": sigma2_prior,
    }
    return Model(
        name="censored_regression",
        kernel=_sweep(df, jumps),
        init=init,
        log_density=log_density,
        marginal_density=marginal_density,
        data=data | _tuning(data, rough) if jumps else data,
        predictive=_OBSERVATIONS.predictive,
        log_likelihood=log_likelihood,
        inputs=Rows(observed, covariates=names, constants={"df": df}),
        observed=observed,
        constants=("lower", "upper", "X"),
        dims={
            "beta": ("coefficient",),
            **dict.fromkeys(("y", "lower", "upper"), ("observation",)),
            "X": ("observation", "coefficient"),
        },
        coords={"coefficient": names},
    )
