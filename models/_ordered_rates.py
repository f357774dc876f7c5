"""Poisson rates under an order.

    events ~ Poisson(theta exposure)
    theta ~ Gamma, cut to the order

But for the order the posterior is a gamma too, whose `shape` and `rate` are all the data that the sweep needs.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy

from jgibbs import Model, dist
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.inputs import column, numbers, positions, require
from jgibbs.models._parts.kinds import Numbers, Order, Response
from jgibbs.models._parts.order import check_order, in_order, log_peak_prior, log_peak_weights, peak_of_theta
from jgibbs.models._parts.priors import Data, Priors, State, choose, fit_shape, improper, require_family
from jgibbs.models._parts.rows import Rows
from jgibbs.models._parts.scatter import scatter_variance

# The model


def log_density(state: State, data: Data) -> Array:
    return theta(state, data).log_density(state["theta"]).sum() + log_peak_prior(state, data)


# Conditionals


def theta(state: State, data: Data) -> dist.Gamma:
    return dist.Gamma(data["shape"], data["rate"])


# Predictions and starts


def _expected(draw: State, rows: Data) -> Array:
    return draw["theta"][rows["position"]] * jnp.nan_to_num(rows["exposure"])


def predictive(key: Array, draw: State, rows: Data) -> State:
    # With this many trials a binomial is a Poisson, to rounding.
    return {"events": dist.Binomial(2**52, _expected(draw, rows) / 2**52).sample(key)}


def log_likelihood(draw: State, rows: Data) -> State:
    expected = _expected(draw, rows)
    return {"events": xlogy(rows["y"], expected) - expected - gammaln(rows["y"] + 1)}


def init(key: Array, data: Data) -> State:
    return {"theta": scatter_variance(key, jnp.maximum(data["shape"], 0.5) / data["rate"])}


# The constructor


@takes_columns
def ordered_rates(events: Response, exposure: Numbers, order: Order = None, *, priors: Priors = None) -> Model:
    """The model `events ~ Poisson(theta * exposure)`, with one rate for each position.

    Only the likelihood's form matters, so events need not be whole. For ordered normal precisions, give half of each
    group's degrees of freedom as `events` and half of its sum of squares as `exposure`.

    Args:
        events: The count at each position, or NaN if it is missing. A pandas index labels the positions.
        exposure: The time or population at risk, for each position or for all.
        order: The order of `theta`. With "unimodal", the posterior has the `peak`'s position too.
        priors: On `theta`, a `Gamma` or `Exponential`. The default is a `Gamma` of shape 1/2 whose mean is the
            overall rate.
    """
    labels, events = events, column("events", events)
    size, seen, exposure = len(events), ~np.isnan(events), numbers("exposure", exposure)
    exposure = column("exposure", exposure if exposure.ndim else np.full(size, exposure), size)
    require("events", events, ~seen | (np.isfinite(events) & (events >= 0)), "finite and at least 0")
    require("exposure", exposure, ~seen | (np.isfinite(exposure) & (exposure >= 0)), "finite and at least 0")
    require("exposure", exposure, (exposure > 0) | ~(events > 0), "positive wherever there are events")
    if not exposure[seen].any():
        raise ValueError("`exposure` is 0 wherever `events` is observed: there are no data.")
    order = check_order("order", order, size)
    labels = positions("events", labels, size, order)
    exposure_per_event = exposure[seen].sum() / max(events[seen].sum(), 0.5)
    prior = choose(priors, theta=dist.Gamma(0.5, 0.5 * exposure_per_event))["theta"]
    require_family("theta", prior, dist.Gamma, dist.Exponential)
    shape = fit_shape("theta", getattr(prior, "shape", 1), (size,)) + np.where(seen, events, 0)
    rate = fit_shape("theta", prior.rate, (size,)) + np.where(seen, exposure, 0)
    if np.any((shape <= 0) | (rate <= 0)):
        reason = f"position {np.argmin((shape > 0) & (rate > 0))} has no events to make up for it"
        raise improper("theta", reason, "Use a Gamma with a positive shape and rate")
    return Model(
        name="ordered_rates",
        kernel=in_order("theta", theta, order),
        init=init,
        log_density=log_density,
        search_modes=False,
        derived=peak_of_theta if order == "unimodal" else None,
        data={"shape": shape, "rate": rate, "peak_weights": {"theta": log_peak_weights("theta", order, size, prior)}},
        predictive=predictive,
        log_likelihood=log_likelihood,
        inputs=Rows({"y": events, "exposure": exposure, "position": labels}, {"position": labels}, ("exposure",)),
        observed={"events": events, "exposure": exposure},
        constants=("exposure",),
        dims=dict.fromkeys(("theta", "events", "exposure"), ("position",)),
        coords={"position": labels},
    )
