"""The prevalence of a condition, from a screening test that makes errors.

    positives ~ Binomial(tested, p sensitivity + (1 - p) (1 - specificity))
    p ~ Beta(a, b)

The textbook sweep imputes the true cases and then draws the prevalence from a beta, and crawls when most
positives are false. Here the true cases are summed out, and the log odds are proposed from a table of
their own posterior, which nearly every Metropolis test accepts.
"""

import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid
from jax.scipy.special import logit, xlogy

from jgibbs import Model, compose, dist, slice_sampler, tabulated
from jgibbs._problems import warn
from jgibbs.models._parts.columns import as_pandas, takes_columns
from jgibbs.models._parts.inputs import counts, numbers, require, scalar
from jgibbs.models._parts.kinds import Number
from jgibbs.models._parts.priors import Data, Priors, State, choose, fit_shape, require_family

# The model


def _positive_share(p: Array, q: Array, data: Data) -> Array:
    return p * data["sensitivity"] + q * (1 - data["specificity"])


def log_density(state: State, data: Data) -> Array:
    """Of the log odds."""
    log_odds = state["_log_odds"]
    # One exponential serves p, its complement and their logs.
    is_likely = log_odds > 0
    lesser_odds = jnp.exp(jnp.where(is_likely, -log_odds, log_odds))
    p = jnp.where(is_likely, 1, lesser_odds) / (1 + lesser_odds)
    q = jnp.where(is_likely, lesser_odds, 1) / (1 + lesser_odds)
    tail_slope = jnp.where(is_likely, -data["b"], data["a"])
    prior = tail_slope * log_odds - (data["a"] + data["b"]) * jnp.log(1 + lesser_odds)
    negative_share = p * (1 - data["sensitivity"]) + q * data["specificity"]
    return prior + xlogy(data["positives"], _positive_share(p, q, data)) + xlogy(data["negatives"], negative_share)


def prevalence_density(state: State, data: Data) -> Array:
    p = state["prevalence"]
    return log_density({"_log_odds": logit(p)}, data) - jnp.log(p * (1 - p))


# Moves


def to_log_odds(key: Array, state: State, data: Data) -> State:
    """Keep the stored log odds while they match: a prevalence that has rounded to 0 or 1 cannot recall them."""
    stored = state.get("_log_odds", 0.0)
    matches = jnp.isclose(sigmoid(stored), state["prevalence"], rtol=1e-12, atol=1e-300)
    return {"_log_odds": jnp.where(matches, stored, logit(state["prevalence"]))}


def from_log_odds(key: Array, state: State, data: Data) -> State:
    return {"prevalence": sigmoid(state["_log_odds"])}


# Predictions and starts


def _positives(draw: State, inputs: Data) -> dist.Binomial:
    return dist.Binomial(inputs["tested"], _positive_share(draw["prevalence"], 1 - draw["prevalence"], inputs))


def predictive(key: Array, draw: State, inputs: Data) -> State:
    return {"positives": _positives(draw, inputs).sample(key)}


def log_likelihood(draw: State, inputs: Data) -> State:
    return {"positives": _positives(draw, inputs).log_density(inputs["positives"])}


def init(key: Array, data: Data) -> State:
    return {"prevalence": sigmoid(dist.Normal(0, 3).sample(key))}


# The constructor


@takes_columns
def prevalence(
    positives: Number, tested: Number, sensitivity: Number, specificity: Number, *, priors: Priors = None
) -> Model:
    """The model `positives ~ Binomial(tested, p sensitivity + (1 - p)(1 - specificity))`, for `prevalence` p.

    Args:
        positives: How many tested positive.
        tested: How many were tested.
        sensitivity: The probability that a true case tests positive.
        specificity: The probability that any other tests negative.
        priors: On `prevalence`, a `Beta` or `Flat`; the default is `Beta(1, 1)`.
    """
    positives = counts("positives", scalar("positives", positives))
    tested = counts("tested", scalar("tested", tested))
    require("positives", positives, positives <= tested, f"at most `tested`, which is {tested:.0f}")
    accuracy = {"sensitivity": scalar("sensitivity", sensitivity), "specificity": scalar("specificity", specificity)}
    for name, value in accuracy.items():
        require(name, value, (value > 0) & (value <= 1), "a probability above 0, such as 0.99 for 99%")
    if sum(accuracy.values()) <= 1:
        warn("`sensitivity` and `specificity` describe a test no better than chance. Were error rates given instead?")
    prior = choose(priors, prevalence=dist.Flat())["prevalence"]
    require_family("prevalence", prior, dist.Beta, dist.Flat)
    a, b = (1, 1) if isinstance(prior, dist.Flat) else (prior.a, prior.b)
    shapes = {"a": fit_shape("prevalence", a, ()), "b": fit_shape("prevalence", b, ())}
    moves = [tabulated("_log_odds", log_density)]
    if min(shapes.values()) < 1:  # the posterior may then have two humps, and the table fits the valley poorly
        moves.append(slice_sampler("_log_odds", log_density))
    return Model(
        name="prevalence",
        kernel=compose(to_log_odds, *moves, from_log_odds),
        init=init,
        log_density=log_density,
        marginal_density=prevalence_density,
        support={"prevalence": "unit_interval"},
        data={"positives": positives, "negatives": tested - positives, **shapes, **accuracy},
        predictive=predictive,
        log_likelihood=log_likelihood,
        inputs=lambda tested=tested: {
            "tested": counts("tested", numbers("tested", as_pandas("tested", tested))),
            "positives": positives,
            **accuracy,
        },
        observed={"positives": positives, "tested": tested},
        constants=("tested",),
    )
