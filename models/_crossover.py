"""The two-period, two-treatment cross-over trial.

    y ~ Normal(mu +- treatment_effect / 2 +- period_effect / 2 + the subject's effect, sqrt(sigma2_within))
    a subject's effect ~ Normal(0, sqrt(sigma2_between))

A subject's difference between periods has variance `2 sigma2_within`, and the sum `2 sigma2_pair`, independently. The
state holds those variances as the increasing vector `_variances`, and the three fixed effects as `_effects`.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import Model, collapsed, compose, dist, gibbs, ordered
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.design import collinear, least_squares
from jgibbs.models._parts.inputs import code_labels, response
from jgibbs.models._parts.kinds import Labels, Response
from jgibbs.models._parts.priors import (
    Data,
    Location,
    Priors,
    State,
    Variance,
    Vector,
    choose,
    default_residual,
    improper,
)
from jgibbs.models._parts.rows import Rows
from jgibbs.models._parts.scatter import scatter_variance

_EFFECTS = ("mu", "treatment_effect", "period_effect")


# The model


def _fitted(state: State, data: Data) -> Array:
    return (data["X"] * state["_effects"]).sum(-1)


def _observed_residuals(state: State, data: Data) -> Array:
    return data["seen"] * (data["y"] - _fitted(state, data))


def _strata(state: State) -> Array:
    """The variances of a scaled difference, of a scaled sum, and of a response with no partner."""
    return jnp.append(state["_variances"], state["_variances"].mean())


def log_density(state: State, data: Data) -> Array:
    """With the missing responses and the subjects integrated out."""
    first, second = _observed_residuals(state, data).T
    contrasts = jnp.stack([(first - second) * 0.5**0.5, (first + second) * 0.5**0.5, first + second], -1)
    fits = dist.Normal(0, jnp.sqrt(_strata(state))).log_density(contrasts)
    in_stratum = data["seen"].sum(1)[:, None] == np.array([2, 2, 1])
    return (
        jnp.sum(fits * in_stratum)
        + data["variances_prior"].log_density(state["_variances"])
        + data["effects_prior"].log_density(state["_effects"])
    )


def derived(state: State, data: Data) -> State:
    within, pair = state["_variances"]
    spreads = {"sigma2_within": within, "sigma2_between": (pair - within) / 2, "sigma2_pair": pair}
    return dict(zip(_EFFECTS, state["_effects"], strict=True)) | spreads


# Conditionals


def effects(state: State, data: Data) -> dist.MultivariateNormal:
    """With the missing responses and the subjects integrated out."""
    weights = 1 / _strata(state)
    score = (weights[:, None] * data["scores"]).sum(0)
    precision = (weights[:, None, None] * data["products"]).sum(0)
    return data["effects_prior"].given(data["guess"]["effects"], score, precision)


def subjects(state: State, data: Data) -> dist.Normal:
    """Each subject's own effect, given the observed responses."""
    (within, pair), count = state["_variances"], data["seen"].sum(1)
    between = (pair - within) / 2
    variance = between * within / (within + count * between)
    return dist.Normal(variance / within * _observed_residuals(state, data).sum(1), jnp.sqrt(variance))


def y_missing(state: State, data: Data) -> dist.Normal:
    expected = _fitted(state, data) + state["_subjects"][:, None]
    return dist.Normal(expected.ravel()[data["missing"]], jnp.sqrt(state["_variances"][0]))


def variances(state: State, data: Data) -> dist.InverseGamma:
    """With the subjects integrated out."""
    y = data["y"].ravel().at[data["missing"]].set(state.get("y_missing", 0.0)).reshape(-1, 2)
    first, second = (y - _fitted(state, data)).T
    ss = jnp.stack([jnp.sum((first - second) ** 2), jnp.sum((first + second) ** 2)]) / 2
    return data["variances_prior"].given(len(y), ss)


# Conditionals of the stored variables, for their densities


def _state_of(draw: State) -> State:
    vectors = {"_effects": _EFFECTS, "_variances": ("sigma2_within", "sigma2_pair")}
    return draw | {name: jnp.stack([draw[part] for part in parts]) for name, parts in vectors.items()}


def _effect(position: int, draw: State, data: Data) -> dist.Normal:
    joint = effects(_state_of(draw), data)
    return dist.Normal(joint.mean[position], jnp.sqrt(jnp.linalg.inv(joint.precision)[position, position]))


def _variance(position: int, draw: State, data: Data) -> dist.Truncated:
    both = variances(_state_of(draw), data)
    lower, upper = (0, draw["sigma2_pair"]) if position == 0 else (draw["sigma2_within"], np.inf)
    return dist.Truncated(dist.InverseGamma(both.shape[position], both.scale[position]), lower, upper)


def _missing_given_observed(draw: State, data: Data) -> dist.Normal:
    state = _state_of(draw)
    own = subjects(state, data)
    mean = y_missing(state | {"_subjects": own.mean}, data).mean
    return dist.Normal(mean, jnp.sqrt(draw["sigma2_within"] + own.sd[data["missing"] // 2] ** 2))


_CONDITIONALS: Data = {
    **{name: partial(_effect, position) for position, name in enumerate(_EFFECTS)},
    "sigma2_within": partial(_variance, 0),
    "sigma2_pair": partial(_variance, 1),
}


# Predictions and starts


def _expected(draw: State, rows: Data) -> Array:
    return (
        draw["mu"]
        + draw["treatment_effect"] * (0.5 - rows["treatment"])
        + draw["period_effect"] * (0.5 - rows["period"])
    )


def predictive(key: Array, draw: State, rows: Data) -> State:
    """Every subject is a new one from the population."""
    subject_key, error_key = dist.split(key)
    own = dist.Normal(0, jnp.sqrt(draw["sigma2_between"])).sample(subject_key, len(rows["y"]))[rows["subject"]]
    return {"y": dist.Normal(_expected(draw, rows) + own, jnp.sqrt(draw["sigma2_within"])).sample(error_key)}


def log_likelihood(draw: State, rows: Data) -> State:
    """Of each response given the subject's other one, if that was observed."""
    residuals, variance = rows["y"] - _expected(draw, rows), draw["sigma2_within"] + draw["sigma2_between"]
    table = jnp.full((len(residuals), 2), jnp.nan).at[rows["subject"], rows["period"]].set(residuals)
    other = table[rows["subject"], 1 - rows["period"]]
    correlation = jnp.where(jnp.isnan(other), 0, draw["sigma2_between"] / variance)
    given = dist.Normal(correlation * jnp.nan_to_num(other), jnp.sqrt(variance * (1 - correlation**2)))
    return {"y": given.log_density(residuals)}


def init(key: Array, data: Data) -> State:
    return {"_variances": scatter_variance(key, data["guess"]["variances"])}


# The constructor


def _two_labels(name: str, values: Any, length: int) -> tuple[np.ndarray, np.ndarray]:
    labels, codes = code_labels(name, values, length)
    if len(labels) != 2:
        raise ValueError(f"`{name}` must have exactly two distinct labels; got {labels.tolist()!s:.200}.")
    return labels, codes


def _by_stratum(values: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
    """From an array by subject and period: the scaled differences, the scaled sums, and the lone responses."""
    pairs = values[seen.all(1)]
    return [(pairs[:, 0] - pairs[:, 1]) * 0.5**0.5, pairs.sum(1) * 0.5**0.5, values[seen & ~seen[:, ::-1]]]


@takes_columns
def crossover(y: Response, subject: Labels, period: Labels, treatment: Labels, *, priors: Priors = None) -> Model:
    """The model `y = mu +- treatment_effect/2 +- period_effect/2 + subject's effect + error`.

    The sign is plus for the first label of each, so an effect is the first less the second. Errors have the variance
    `sigma2_within`, subjects `sigma2_between`, and `sigma2_pair` is `sigma2_within + 2 sigma2_between`. If responses
    are missing, `y_missing` predicts them: first those that are NaN, then any period for which a subject has no row,
    on the other treatment.

    Args:
        y: The responses.
        subject: Each response's label.
        period: One of two labels.
        treatment: One of two labels.
        priors: On `mu`, `treatment_effect` and `period_effect`, a `Normal` or `Flat` (the default). On `sigma2_within`
            and `sigma2_pair`, an `InverseGamma` or `Flat`, with `InverseGamma(0, 0)` as the default. These two are cut
            to `sigma2_within <= sigma2_pair`.
    """
    y = response(y)
    subject_labels, subject = code_labels("subject", subject, len(y))
    period_labels, period = _two_labels("period", period, len(y))
    treatment_labels, treatment = _two_labels("treatment", treatment, len(y))
    cell = 2 * subject + period
    cell_labels = np.array([f"{s}, period {p}" for s in subject_labels for p in period_labels])
    rows_in_cell = np.bincount(cell, minlength=len(cell_labels))
    if rows_in_cell.max() > 1:
        raise ValueError(
            f"`subject` {cell_labels[rows_in_cell.argmax()]}, appears twice. Give one row for each period."
        )
    responses, signs = np.full(len(cell_labels), np.nan), np.zeros(len(cell_labels))
    other_period = cell ^ 1
    signs[other_period] = treatment - 0.5
    responses[cell], signs[cell] = y, 0.5 - treatment
    X = np.stack(np.broadcast_arrays(1.0, signs.reshape(-1, 2), [0.5, -0.5]), -1)
    table, seen = responses.reshape(-1, 2), ~np.isnan(responses).reshape(-1, 2)
    missing = np.concatenate([cell[np.isnan(y)], np.flatnonzero(rows_in_cell == 0)])

    origin, total_ss, total_df = least_squares(X[seen], table[seen])
    designs, residuals = _by_stratum(X, seen), _by_stratum(table - X @ origin, seen)
    _, within_ss, within_df = least_squares(designs[0], _by_stratum(table, seen)[0])
    within_default = default_residual("sigma2_within", priors, within_ss, total_ss / max(total_df, 1))
    chosen = choose(
        priors,
        **dict.fromkeys(_EFFECTS, dist.Flat()),
        sigma2_within=within_default,
        sigma2_pair=dist.InverseGamma(0, 0),
    )
    means, precisions = np.array([Location.of(name, chosen[name]) for name in _EFFECTS]).T
    flat = precisions == 0
    if tangled := collinear(X[seen], _EFFECTS, flat):
        reason = f"the observed responses cannot tell {' from '.join(tangled)}"
        raise improper(tangled[-1], reason, "Observe both sequences of treatments, or use a Normal")
    within, pair = (Variance.of(name, chosen[name]) for name in ("sigma2_within", "sigma2_pair"))
    within.check_residual("sigma2_within", within_df, within_ss, seen.sum() - flat.sum() + 2 * pair.shape)
    # As the variance between subjects grows, effects that no difference within a subject shows are free to grow too.
    unseen = flat.sum() - np.linalg.matrix_rank(np.vstack([designs[0], np.zeros(3)]) * flat)
    pair.check_tail("sigma2_pair", seen.any(1).sum() - unseen, "subjects")

    # `_subjects` serves only to impute, so it need not be drawn again after the variances.
    draw_effects = gibbs(_effects=effects)
    if len(missing):
        draw_effects = collapsed(draw_effects, _subjects=subjects, y_missing=y_missing)
    observed = {
        "y": y,
        "subject": subject_labels[subject],
        "period": period_labels[period],
        "treatment": treatment_labels[treatment],
    }
    return Model(
        name="crossover",
        kernel=compose(draw_effects, ordered("_variances", variances, "increasing")),
        init=init,
        log_density=log_density,
        search_modes=False,
        derived=derived,
        support=dict.fromkeys(("sigma2_within", "sigma2_between", "sigma2_pair"), "positive"),
        data={
            "y": np.where(seen, table, origin[0]),
            "X": X,
            "seen": seen.astype(float),
            "missing": missing,
            "scores": np.array([design.T @ residual for design, residual in zip(designs, residuals, strict=True)]),
            "products": np.array([design.T @ design for design in designs]),
            "guess": {
                "effects": origin,
                "variances": np.array([within.guess(within_df, within_ss), within.guess(total_df, 2 * total_ss)]),
            },
            "effects_prior": Vector(means, np.diag(precisions)),
            "variances_prior": Variance(*np.array([within, pair]).T),
        },
        conditionals=_CONDITIONALS | ({"y_missing": _missing_given_observed} if len(missing) else {}),
        predictive=predictive,
        log_likelihood=log_likelihood,
        inputs=Rows(
            observed,
            {"subject": np.zeros(0), "period": period_labels, "treatment": treatment_labels},
            open_ended=("subject",),
        ),
        observed=observed,
        constants=("subject", "period", "treatment"),
        dims=dict.fromkeys(observed, ("observation",)) | ({"y_missing": ("missing",)} if len(missing) else {}),
        coords={"missing": cell_labels[missing]},
    )
