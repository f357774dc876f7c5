"""Cell probabilities under an order.

A Dirichlet vector is a vector of independent gammas over its sum, and the two have the same order. So the chains
move the gammas, `_weights`, which have no sum to keep.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jgibbs import Model, dist
from jgibbs.models import _inputs
from jgibbs.models._order import check_order, in_order, log_peak_prior, log_peak_weights
from jgibbs.models._priors import Data, Priors, State, choose, fit_shape, require_family
from jgibbs.models._scatter import scatter_variance


def weights(state: State, data: Data) -> dist.Gamma:
    return dist.Gamma(data["alpha"], 1)


def log_density(state: State, data: Data) -> Array:
    """Of `p`."""
    log_p = jnp.log(state["_weights"]) - jnp.log(state["_weights"].sum())
    return jnp.sum((data["alpha"] - 1) * log_p) + log_peak_prior(state, data)


def derived(state: State, data: Data) -> State:
    return {"p": state["_weights"] / state["_weights"].sum(), "peak": jnp.argmax(state["_weights"])}


def init(key: Array, data: Data) -> State:
    return {"_weights": scatter_variance(key, data["alpha"] + 0.5)}


def ordered_multinomial(counts: Any, order: str | int | None = None, *, priors: Priors = None) -> Model:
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
        observed={"counts": counts},
        dims={"p": ("cell",), "counts": ("cell",)},
        coords={"cell": _inputs.positions("counts", labels, size, order)},
    )
