"""A multivariate normal sample that is known only by its counts in the cells of a table.

    values ~ MultivariateNormal(mu[table], Sigma), each known to lie in its cell

Each individual's values are imputed, one coordinate at a time given the others. Drawing the first coordinate from its
own truncated marginal instead would be biased: it ignores that the others lie in their classes too.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jgibbs import Model, compose, constrained_normal, dist, gibbs
from jgibbs.models._parts import inputs as _inputs
from jgibbs.models._parts.censoring import representatives
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.kinds import Counts, Edges, Order
from jgibbs.models._parts.order import check_order
from jgibbs.models._parts.priors import Data, Priors, State, Vector, choose, covariance_prior, improper
from jgibbs.models._parts.scatter import scatter_location, scatter_variance

_MOST_INDIVIDUALS = 2_000_000


# The model


def _means(state: State, data: Data) -> Array:
    """With a row for each table, even if there is only one."""
    return state["mu"].reshape(len(data["sizes"]), -1)


def _expected(state: State, data: Data) -> Array:
    return _means(state, data).T if len(data["sizes"]) == 1 else _means(state, data).T @ data["membership"]


def log_density(state: State, data: Data) -> Array:
    """With the imputed values."""
    errors = dist.MultivariateNormal(jnp.zeros(len(state["Sigma"])), state["Sigma"])
    fit = errors.log_density((state["_values"] - _expected(state, data)).T).sum()
    prior = data["Sigma_prior"].log_density(state["Sigma"]) + data["mu_prior"].log_density(state["mu"])
    inside = ((data["lower"] <= state["_values"]) & (state["_values"] <= data["upper"])).all()
    return fit + prior + jnp.where(inside, 0, -jnp.inf)


def order_of_tables(state: State, data: Data) -> tuple[Any, Any, Any]:
    return 0, data["rises"], np.inf


# Conditionals


def impute(key: Array, state: State, data: Data) -> State:
    precision, expected = jnp.linalg.inv(state["Sigma"]), _expected(state, data)
    values = list(state["_values"])
    for j, coordinate_key in enumerate(dist.split(key, len(values))):
        pull = sum(precision[j, k] * (values[k] - expected[k]) for k in range(len(values)) if k != j)
        given_rest = dist.Normal(expected[j] - pull / precision[j, j], precision[j, j] ** -0.5)
        values[j] = dist.Truncated(given_rest, data["lower"][j], data["upper"][j]).sample(coordinate_key)
    return {"_values": jnp.stack(values)}


def _table_means(state: State, data: Data) -> dist.MultivariateNormal:
    origin, precision = data["guess"]["mu"], jnp.linalg.inv(state["Sigma"])
    sums = data["membership"] @ (state["_values"] - origin[:, None]).T
    return data["mu_prior"].given(origin, sums @ precision, data["sizes"][:, None, None] * precision)


def mu(state: State, data: Data) -> dist.MultivariateNormal:
    means, shape = _table_means(state, data), state["mu"].shape
    return dist.MultivariateNormal(means.mean.reshape(shape), precision=means.precision.reshape(*shape, -1))


def flattened_mu(state: State, data: Data) -> dist.MultivariateNormal:
    means = _table_means(state, data)
    return dist.MultivariateNormal(means.mean.ravel(), precision=block_diag(*means.precision))


def Sigma(state: State, data: Data) -> dist.InverseWishart:
    deviations, prior = state["_values"] - _expected(state, data), data["Sigma_prior"]
    return dist.InverseWishart(prior.df + data["sizes"].sum(), prior.scale + deviations @ deviations.T)


# Predictions and starts


def predictive(key: Array, draw: State, inputs: Data) -> State:
    """Tables of the same sizes. Individuals beyond the outer limits are not counted."""
    means = draw["mu"].reshape(-1, len(draw["Sigma"]))
    values = dist.MultivariateNormal(means[inputs["table"]], draw["Sigma"]).sample(key).T
    cells = [jnp.searchsorted(axis, x) - 1 for axis, x in zip(inputs["limits"], values, strict=True)]
    classes = tuple(len(axis) - 1 for axis in inputs["limits"])
    tables = jnp.zeros((len(means), *classes), int)
    tables = tables.at[(inputs["table"], *cells)].add(1, mode="drop", wrap_negative_indices=False)
    return {"counts": tables.reshape(draw["mu"].shape[:-1] + classes)}


def log_likelihood(draw: State, inputs: Data) -> State:
    """In one dimension. In more, a cell's probability has no closed form."""
    individuals = dist.Normal(draw["mu"].ravel()[inputs["table"]], jnp.sqrt(draw["Sigma"][0, 0]))
    return {"individual": dist.Truncated(individuals, inputs["lower"], inputs["upper"]).log_mass()}


def init(key: Array, data: Data) -> State:
    level_key, step_key, size_key, shape_key = dist.split(key, 4)
    guess, links = data["guess"], data["links"]
    sd = jnp.sqrt(guess["variances"])
    steps = dist.Normal(0, sd).sample(step_key, links.shape)
    steps = jnp.where(links == 0, steps, links * abs(steps))
    offsets = jnp.cumsum(jnp.vstack([0 * sd, steps]), 0)
    means = scatter_location(level_key, guess["mu"], sd / 2) + offsets - offsets.mean(0)
    df = len(sd) + 2
    scale = scatter_variance(size_key, 1 / df) * jnp.diag(guess["variances"])
    return {
        "mu": means.reshape(data["mu_shape"].shape),
        "Sigma": dist.Wishart(df, scale).sample(shape_key),
        "_values": jnp.clip(guess["mu"][:, None], data["lower"], data["upper"]),
    }


# The constructor


def _class_limits(edges: Any) -> list[np.ndarray]:
    if edges is None or np.isscalar(edges) or not len(edges):
        raise TypeError(f"`edges` must be a list with the class limits of each dimension; got {edges!r}.")
    axes = [edges] if np.ndim(next(iter(edges))) == 0 else edges
    limits = [_inputs.column(f"edges[{j}]", axis) for j, axis in enumerate(axes)]
    for j, axis in enumerate(limits):
        _inputs.require(f"edges[{j}]", axis, np.append(True, axis[1:] > axis[:-1]), "in increasing order")
        if len(axis) < 2 or not np.isfinite(axis).any():
            raise ValueError(f"`edges[{j}]` must have two or more limits, and a finite one; got {axis.tolist()}.")
    return limits


def _typical_width(limits: np.ndarray) -> float:
    widths = np.diff(limits[np.isfinite(limits)])
    return float(np.median(widths)) if len(widths) else 0.0


def _links(order: Any, tables: int, dimensions: int) -> np.ndarray:
    """For each step from a table to the next, and each dimension: 1 if the mean rises, -1 if it falls, 0 if free."""
    orders = list(order) if isinstance(order, list | tuple) else [order] * dimensions
    if len(orders) != dimensions:
        raise ValueError(f"`order` must be one order, or a list with one for each of the {dimensions} dimensions.")
    links = np.zeros((tables - 1, dimensions))
    for j, each in enumerate(check_order("order", each, tables) for each in orders):
        if each == "unimodal":
            raise ValueError('`order` cannot be "unimodal" for grouped tables. Give the position of the peak.')
        if each is not None:
            peak = {"increasing": tables, "decreasing": 0}.get(str(each), each)
            links[:, j] = np.where(np.arange(tables - 1) < int(peak), 1, -1)
    return links


@takes_columns
def grouped_normal(counts: Counts, edges: Edges, order: Order = None, *, priors: Priors = None) -> Model:
    """The model in which `counts` tabulates a sample from `MultivariateNormal(mu, Sigma)`.

    The cost of a sweep grows with the total count. Individuals beyond the outer limits would have been counted too: if
    the outer classes are open, end them at infinity.

    Args:
        counts: An array with an axis for each dimension. With one more axis in front, it holds several tables, which
            have a `mu` each and share `Sigma`.
        edges: For each dimension, the class limits in increasing order: one more than there are classes.
        order: For several tables, the order of their means in every dimension, or a list with one for each. An
            unknown peak is not supported.
        priors: On each table's `mu`, a `Normal`, `MultivariateNormal` or `Flat` (the default). On `Sigma`, an
            `InverseWishart`. The default's `df` is one more than the dimension, which makes each correlation uniform,
            and its scale is diagonal, with the data's rough variances.
    """
    limits, counts = _class_limits(edges), _inputs.counts("counts", _inputs.numbers("counts", counts))
    classes, dimensions = tuple(len(axis) - 1 for axis in limits), len(limits)
    if classes not in (counts.shape, counts.shape[1:]):
        raise ValueError(
            f"`counts` has shape {counts.shape}, but `edges` makes {classes} classes: one fewer than limits."
        )
    if not 0 < counts.sum() <= _MOST_INDIVIDUALS:
        raise ValueError(
            f"`counts` must total between 1 and {_MOST_INDIVIDUALS:,}, since each individual is imputed; got "
            f"{counts.sum():,.0f}. For more, fit a random subsample."
        )
    several, tables = counts.ndim > dimensions, counts.reshape(-1, *classes)
    if order is not None and not several:
        raise ValueError("`order` is for several tables, but `counts` holds one. Stack them along a first axis.")
    links = _links(order, len(tables), dimensions)
    cell_of_individual = np.repeat(np.arange(tables.size), tables.ravel().astype(int))
    table, *cells = np.unravel_index(cell_of_individual, tables.shape)
    lower = np.array([axis[cell] for axis, cell in zip(limits, cells, strict=True)])
    upper = np.array([axis[cell + 1] for axis, cell in zip(limits, cells, strict=True)])
    membership = (table == np.arange(len(tables))[:, None]).astype(float)

    # Half a typical class is added, so that the variances are positive even if all counts share a class.
    widths = np.array([_typical_width(axis) for axis in limits])
    open_side = np.isinf(upper).astype(int) - np.isinf(lower)
    points = representatives(lower, upper) + widths[:, None] / 2 * open_side
    variances = points.var(1) + widths**2 / 12
    if not variances.all() and "Sigma" not in (priors or {}):
        raise ValueError("`edges` has a dimension with one finite limit, which sets no scale. Give `priors['Sigma']`.")
    default = dist.InverseWishart(dimensions + 1, np.diag(np.where(variances > 0, variances, 1)))
    chosen = choose(priors, mu=dist.Flat(), Sigma=default)
    mu_prior = Vector.of("mu", chosen["mu"], dimensions)
    Sigma_prior = covariance_prior("Sigma", chosen["Sigma"], dimensions)
    if mu_prior.flat and not all((membership @ np.isfinite(ends).T).all() for ends in (lower, upper)):
        raise improper("mu", "a table is empty, or wholly censored in an open class", "Use a Normal")
    bounded = np.sum(np.isfinite(lower) & np.isfinite(upper), 1).min()
    if Sigma_prior.df - dimensions + 1 + bounded - bool(mu_prior.flat) * len(tables) <= 0:
        raise improper("Sigma", "too few individuals lie in classes with two finite limits", "Use a larger `df`")

    steps = np.kron(np.diff(np.eye(len(tables)), axis=0), np.eye(dimensions))
    axes = ("table",) * several
    return Model(
        name="grouped_normal",
        kernel=compose(
            impute,
            constrained_normal("mu", flattened_mu, order_of_tables) if links.any() else gibbs(mu=mu),
            gibbs(Sigma=Sigma),
        ),
        init=init,
        log_density=log_density,
        search_modes=False,
        data={
            "lower": lower,
            "upper": upper,
            "membership": membership,
            "sizes": membership.sum(1),
            "links": links,
            "rises": (links.reshape(-1, 1) * steps)[links.ravel() != 0],
            "mu_shape": np.zeros((len(tables),) * several + (dimensions,)),
            "guess": {
                "mu": points.mean(1),
                "variances": np.where(variances > 0, variances, np.diag(Sigma_prior.scale)),
            },
            "mu_prior": mu_prior,
            "Sigma_prior": Sigma_prior,
        },
        predictive=predictive,
        log_likelihood=log_likelihood if dimensions == 1 else None,
        inputs=lambda: {"table": table, "limits": tuple(limits), "lower": lower[0], "upper": upper[0]},
        observed={"counts": counts} | {f"edges_{j}": axis for j, axis in enumerate(limits)},
        constants=[f"edges_{j}" for j in range(dimensions)],
        dims={
            "mu": (*axes, "dimension"),
            "Sigma": ("dimension", "dimension_2"),
            "counts": (*axes, *(f"class_{j}" for j in range(dimensions))),
        },
    )
