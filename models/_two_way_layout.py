"""Additive row and column effects, either or both of which may be ordered.

    y ~ Normal(alpha[row] + beta[column], sqrt(sigma2)), or Student's t
    alpha, beta ~ Normal, each cut to its order

The data are held as a table with a third axis for replicates. With normal errors one layer of cell means is sufficient.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import Model, compose, dist, gibbs
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.design import least_squares
from jgibbs.models._parts.inputs import code_labels, group_statistics, response
from jgibbs.models._parts.kinds import Labels, Number, Order, Response
from jgibbs.models._parts.order import check_order, in_order, log_peak_prior, log_peak_weights
from jgibbs.models._parts.priors import Data, Location, Priors, State, Variance, choose, default_residual, improper
from jgibbs.models._parts.rows import Observations, Rows
from jgibbs.models._parts.scatter import scatter_location, scatter_variance
from jgibbs.models._parts.student import check_df, collapses, error_weights, errors

# The model


def _residuals(state: State, data: Data) -> Array:
    return data["y"] - state["alpha"][:, None, None] - state["beta"][:, None]


def log_density(state: State, data: Data) -> Array:
    """With the weights of t errors integrated out."""
    return (
        jnp.sum(data["count"] * errors(data["df"], 0, state["sigma2"]).log_density(_residuals(state, data)))
        + data["sigma2_prior"].log_density(state["sigma2"], 0, data["ss"])
        + sum(data[f"{name}_prior"].log_density(state[name]) for name in ("alpha", "beta"))
        + log_peak_prior(state, data)
    )


def derived(state: State, data: Data) -> State:
    return {"row_peak": jnp.argmax(state["alpha"]), "column_peak": jnp.argmax(state["beta"])}


# Conditionals


def _weights(state: State, data: Data) -> Array:
    return data["count"] * state.get("_weights", 1)


def _effects(name: str, axes: tuple[int, int], state: State, data: Data) -> dist.Normal:
    weights, others = _weights(state, data), {**state, name: jnp.zeros_like(state[name])}
    total = weights.sum(axes)
    estimate = jnp.sum(weights * _residuals(others, data), axes) / jnp.where(total > 0, total, 1)
    return data[f"{name}_prior"].given(estimate, total / state["sigma2"])


def alpha(state: State, data: Data) -> dist.Normal:
    return _effects("alpha", (1, 2), state, data)


def beta(state: State, data: Data) -> dist.Normal:
    return _effects("beta", (0, 2), state, data)


def sigma2(state: State, data: Data) -> dist.InverseGamma:
    ss = data["ss"] + jnp.sum(_weights(state, data) * _residuals(state, data) ** 2)
    return data["sigma2_prior"].given(data["count"].sum(), ss)


def weights(state: State, data: Data) -> dist.Gamma:
    return error_weights(data["df"], _residuals(state, data), state["sigma2"])


# Moves


def ridge(key: Array, state: State, data: Data) -> State:
    """Raise all of `alpha` and lower all of `beta` by one amount, about which only the priors have a view."""
    rows, columns = data["alpha_prior"], data["beta_prior"]
    precision = rows.precision.sum() + columns.precision.sum()
    row_pull = jnp.sum(rows.precision * (rows.mean - state["alpha"]))
    column_pull = jnp.sum(columns.precision * (columns.mean - state["beta"]))
    shift = dist.Normal((row_pull - column_pull) / precision, precision**-0.5).sample(key)
    return {"alpha": state["alpha"] + shift, "beta": state["beta"] - shift}


# Predictions and starts


def observation(draw: State, rows: Data) -> dist.Distribution:
    return errors(rows["df"], draw["alpha"][rows["row"]] + draw["beta"][rows["column"]], draw["sigma2"])


_OBSERVATIONS = Observations(observation)


def init(key: Array, data: Data) -> State:
    alpha_key, beta_key, sigma2_key = dist.split(key, 3)
    guess = data["guess"]
    return {
        "alpha": scatter_location(alpha_key, guess["alpha"], jnp.sqrt(guess["sigma2"])),
        "beta": scatter_location(beta_key, guess["beta"], jnp.sqrt(guess["sigma2"])),
        "sigma2": scatter_variance(sigma2_key, guess["sigma2"]),
    }


# The constructor


def _table(y: np.ndarray, cell: np.ndarray, count: np.ndarray, shape: tuple[int, int]) -> Data:
    """Values laid out by cell, in as many layers as the fullest cell needs."""
    by_cell, sizes = np.argsort(cell, kind="stable"), np.bincount(cell, minlength=shape[0] * shape[1])
    present = (np.arange(sizes.max()) < sizes[:, None]).reshape(*shape, -1)
    table = {"y": np.full(present.shape, y[0]), "count": np.zeros(present.shape)}
    table["y"][present], table["count"][present] = y[by_cell], count[by_cell]
    return table


@takes_columns
def two_way_layout(
    y: Response,
    row: Labels,
    column: Labels,
    row_order: Order = None,
    column_order: Order = None,
    *,
    df: Number = None,
    priors: Priors = None,
) -> Model:
    """The model `y ~ Normal(alpha[row] + beta[column], sqrt(sigma2))`.

    There is no intercept. The data determine differences between rows, differences between columns, and sums of a row
    and a column; only the priors separate the level of `alpha` from that of `beta`. The posterior also has `row_peak`
    and `column_peak`, the positions of the largest effects.

    Args:
        y: The responses. A cell may have any number of them.
        row: Each response's row label.
        column: Each response's column label.
        row_order: The order of `alpha`.
        column_order: The order of `beta`.
        df: Give the errors a Student's t distribution on these degrees of freedom, with the scale `sqrt(sigma2)`.
        priors: On `alpha` and `beta`, a `Normal`, or on one of them `Flat`. The defaults have 2.5 times the sd of `y`,
            and its mean for `alpha` and 0 for `beta`. On `sigma2`, an `InverseGamma` or `Flat`; the default is
            `InverseGamma(0, 0)`.
    """
    y, df = response(y), check_df(df)
    row_labels, rows = code_labels("row", row, len(y))
    column_labels, columns = code_labels("column", column, len(y))
    shape, seen = (len(row_labels), len(column_labels)), ~np.isnan(y)
    orders = {
        "alpha": check_order("row_order", row_order, shape[0]),
        "beta": check_order("column_order", column_order, shape[1]),
    }
    cell = (rows * shape[1] + columns)[seen]
    cells = group_statistics(y[seen], cell)
    if df is None:
        table = _table(cells.mean, cells.labels, cells.n, shape) | {"ss": cells.ss.sum()}
    else:
        table = _table(y[seen], cell, np.ones(len(cell)), shape) | {"ss": 0.0}

    row_of_cell, column_of_cell = divmod(cells.labels, shape[1])
    indicators = np.hstack([np.eye(shape[0])[row_of_cell], np.eye(shape[1])[column_of_cell]])
    root_n = cells.n**0.5
    fit, misfit, _ = least_squares(indicators * root_n[:, None], (cells.mean - cells.grand_mean) * root_n)
    rss, residual_df = misfit + cells.ss.sum(), cells.total - sum(shape) + 1
    variance = cells.total_ss / cells.total
    if df and collapses(indicators[cells.codes], y[seen], df):
        rss = 0.0
    if variance == 0 and not {"alpha", "beta"} <= set(priors or {}):
        raise ValueError("`y` is constant, so it gives the default priors no scale. Give `priors` for all variables.")
    spread = 2.5 * variance**0.5 or 1
    chosen = choose(
        priors,
        alpha=dist.Normal(cells.grand_mean, spread),
        beta=dist.Normal(0, spread),
        sigma2=default_residual("sigma2", priors, rss, variance),
    )
    effects = {name: Location.of(name, chosen[name], (size,)) for name, size in zip(orders, shape, strict=True)}
    if effects["alpha"].flat and effects["beta"].flat:
        raise improper("beta", "with `alpha` flat too, only their sums are known", "Use a Normal on one of them")
    for name, axes in (("alpha", (1, 2)), ("beta", (0, 2))):
        if effects[name].flat and not table["count"].any(axes).all():
            raise improper(name, "one of its elements has no observed response", "Use a Normal")
    sigma2_prior = Variance.of("sigma2", chosen["sigma2"])
    sigma2_prior.check_residual("sigma2", residual_df, rss, cells.total - effects["alpha"].flat - effects["beta"].flat)

    steps = [
        in_order("alpha", alpha, orders["alpha"]),
        in_order("beta", beta, orders["beta"]),
        ridge,
        gibbs(sigma2=sigma2),
    ]
    observed = {"y": y, "row": row_labels[rows], "column": column_labels[columns]}
    return Model(
        name="two_way_layout",
        kernel=compose(*steps) if df is None else compose(gibbs(_weights=weights), *steps),
        init=init,
        log_density=log_density,
        derived=derived,
        data={
            **table,
            "df": df,
            "guess": {
                "alpha": cells.grand_mean + fit[: shape[0]],
                "beta": fit[shape[0] :],
                "sigma2": sigma2_prior.guess(residual_df, rss),
            },
            "peak_weights": {
                name: log_peak_weights(name, orders[name], len(effects[name].mean), chosen[name]) for name in orders
            },
            "alpha_prior": effects["alpha"],
            "beta_prior": effects["beta"],
            "sigma2_prior": sigma2_prior,
        },
        predictive=_OBSERVATIONS.predictive,
        log_likelihood=_OBSERVATIONS.log_likelihood,
        inputs=Rows(observed, {"row": row_labels, "column": column_labels}, constants={"df": df}),
        observed=observed,
        constants=("row", "column"),
        dims={"alpha": ("row",), "beta": ("column",), **dict.fromkeys(observed, ("observation",))},
        coords={"row": row_labels, "column": column_labels},
    )
