"""Cell probabilities under an order.

    counts ~ Multinomial(p)
    p ~ Dirichlet, cut to the order

A Dirichlet vector is a vector of independent gammas over its sum, and the two have the same order. So the chains
move the gammas, `_weights`, which have no sum to keep.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs import Model, dist
from jgibbs.models._parts import inputs as _inputs
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.kinds import Counts, Number, Order
from jgibbs.models._parts.order import check_order, in_order, log_peak_prior, log_peak_weights
from jgibbs.models._parts.priors import Data, Priors, State, choose, fit_shape, require_family
from jgibbs.models._parts.scatter import scatter_variance

# The model


def log_density(state: State, data: Data) -> Array:
    return weights(state, data).log_density(state["_weights"]).sum() + log_peak_prior(state, data)


def derived(state: State, data: Data) -> State:
    return {"p": state["_weights"] / state["_weights"].sum(), "peak": jnp.argmax(state["_weights"])}


# Conditionals


def weights(state: State, data: Data) -> dist.Gamma:
    return dist.Gamma(data["alpha"], 1)


def unordered_p(draw: State, data: Data) -> dist.Dirichlet:
    return dist.Dirichlet(data["alpha"])


def ordered_p(draw: State, data: Data) -> dist.Truncated:
    """Each cell given the ratios among the others, and the peak: its odds against them stay between its neighbours'."""
    p, position = draw["p"], jnp.arange(len(draw["p"]))
    before, after = jnp.append(0, p[:-1]), jnp.append(p[1:], 0)
    floor = jnp.maximum(before * (position <= draw["peak"]), after * (position >= draw["peak"]))
    cap = jnp.where(position < draw["peak"], after, before)
    lower = floor / (floor + 1 - p)
    upper = jnp.where(position == draw["peak"], 1, cap / (cap + 1 - p))
    unordered = dist.Beta(data["alpha"], data["alpha"].sum() - data["alpha"])
    return dist.Truncated(unordered, lower, upper)


# Predictions and starts


def predictive(key: Array, draw: State, inputs: Data) -> State:
    """Each cell in turn takes a binomial share of those who are left."""

    def fill(left: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        cell_key, share = cell
        count = dist.Binomial(left, share).sample(cell_key)
        return left - count, count

    shares = jnp.minimum(draw["p"] / lax.cumsum(draw["p"], reverse=True), 1)
    _, counts = lax.scan(fill, inputs["total"], (jax.random.split(key, len(shares)), shares))
    return {"counts": counts}


def log_likelihood(draw: State, inputs: Data) -> State:
    """The cells are not independent, but the individuals counted in them are."""
    return {"individual": jnp.log(draw["p"])[inputs["cells"]]}


@takes_columns
def _sample_of(counts: np.ndarray, *, total: Number = None) -> Data:
    if total is None:
        return {"total": counts.sum(), "cells": np.repeat(np.arange(len(counts)), counts.astype(int))}
    return {"total": _inputs.counts("total", _inputs.scalar("total", total))}


def init(key: Array, data: Data) -> State:
    return {"_weights": scatter_variance(key, data["alpha"] + 0.5)}


# The constructor


@takes_columns
def ordered_multinomial(counts: Counts, order: Order = None, *, priors: Priors = None) -> Model:
    """The model `counts ~ Multinomial(p)`. The posterior also has `peak`, the position of the largest of `p`.

    Args:
        counts: The count in each cell. A pandas index labels the cells.
        order: The order of `p`.
        priors: On `p`, a `Dirichlet` or `Flat` (the default, which is a `Dirichlet` of ones).
    """
    labels, counts = counts, _inputs.counts("counts", _inputs.column("counts", counts))
    if (size := len(counts)) < 2:
        raise ValueError("`counts` must have two or more cells; got one.")
    order = check_order("order", order, size)
    prior = choose(priors, p=dist.Flat())["p"]
    require_family("p", prior, dist.Dirichlet, dist.Flat)
    alpha = fit_shape("p", getattr(prior, "alpha", 1), (size,))
    return Model(
        name="ordered_multinomial",
        kernel=in_order("_weights", weights, order),
        init=init,
        log_density=log_density,
        search_modes=False,
        derived=derived,
        support={"p": "simplex"},
        data={
            "alpha": alpha + counts,
            "peak_weights": {"_weights": log_peak_weights("p", order, size, dist.Gamma(alpha, 1))},
        },
        conditionals={"p": unordered_p if order is None else ordered_p},
        predictive=predictive,
        log_likelihood=log_likelihood,
        inputs=partial(_sample_of, counts),
        observed={"counts": counts},
        dims={"p": ("cell",), "counts": ("cell",)},
        coords={"cell": _inputs.positions("counts", labels, size, order)},
    )
