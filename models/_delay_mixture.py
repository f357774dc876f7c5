"""Gelman and Rubin's mixture for reaction times, in which affected subjects are sometimes delayed.

    y ~ Normal(a[subject] + tau z, sqrt(sigma2_obs))
    z ~ Bernoulli(lam affected)
    a ~ Normal(nu + beta affected, sqrt(sigma2_a))

The indicators z are `_delayed`, which has a row for each affected subject, padded to a common length. They are
overrelaxed, so a step that sums them out must be followed by a fresh draw of them.
`nu` and `beta` are drawn with `a` integrated out, and the search for modes sums the indicators out.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid, softplus

from jgibbs import Model, collapsed, compose, dist, gibbs, interweave, overrelaxed
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.delay_predictions import log_likelihood, predictive
from jgibbs.models._parts.inputs import Groups, column, group_statistics, require
from jgibbs.models._parts.kinds import Labels, Numbers, Response
from jgibbs.models._parts.noncentred import regress_variance
from jgibbs.models._parts.priors import (
    Data,
    Location,
    Priors,
    State,
    Variance,
    choose,
    fit_shape,
    improper,
    require_family,
)
from jgibbs.models._parts.rows import Rows
from jgibbs.models._parts.scatter import scatter_location, scatter_variance

_LAM_RANGE = (0.001, 0.999)


# The model


def _expected_levels(state: State, data: Data) -> Array:
    return state["nu"] + state["beta"] * data["affected"]


def _between_ss(state: State, data: Data) -> Array:
    return jnp.sum((state["a"] - _expected_levels(state, data)) ** 2)


def _delays(state: State) -> Array:
    return state["_delayed"].sum(1).astype(float)


def _excess(state: State, data: Data) -> Array:
    """How far the delayed responses lie above their subjects' levels, in all. One pass over them serves every step."""
    mean, level = data["mean"][data["subject_of_row"]], state["a"][data["subject_of_row"]]
    above_means = jnp.where(state["_delayed"], data["y"] - mean[:, None], 0).sum()
    return above_means + jnp.sum(_delays(state) * (mean - level))


def _ss_without_delays(state: State, data: Data) -> Array:
    return data["ss"] + jnp.sum(data["n"] * (data["mean"] - state["a"]) ** 2)


def _explained_ss(state: State, data: Data) -> Array:
    return state["tau"] * (2 * _excess(state, data) - state["tau"] * _delays(state).sum())


def _log_odds_of_delay(state: State, data: Data) -> Array:
    halfway = state["a"][data["subject_of_row"], None] + state["tau"] / 2
    evidence = state["tau"] / state["sigma2_obs"] * (data["y"] - halfway)
    return jnp.where(data["present"], evidence + jnp.log(state["lam"] / (1 - state["lam"])), -jnp.inf)


def _density_without_delays(state: State, data: Data) -> Array:
    return (
        data["sigma2_obs_prior"].log_density(state["sigma2_obs"], data["n"].sum(), _ss_without_delays(state, data))
        + (data["at_risk"] + data["lam_prior"].b - 1) * jnp.log1p(-state["lam"])
        + (data["lam_prior"].a - 1) * jnp.log(state["lam"])
        + data["sigma2_a_prior"].log_density(state["sigma2_a"], len(data["n"]), _between_ss(state, data))
        + sum(data[f"{name}_prior"].log_density(state[name]) for name in ("nu", "beta", "tau"))
        + jnp.where(state["tau"] < data["tau_limit"], 0, -jnp.inf)
    )


def log_density(state: State, data: Data) -> Array:
    prior = _delays(state).sum() * jnp.log(state["lam"] / (1 - state["lam"]))
    return _density_without_delays(state, data) + prior + _explained_ss(state, data) / 2 / state["sigma2_obs"]


def marginal_density(state: State, data: Data) -> Array:
    """With the indicators summed out."""
    return _density_without_delays(state, data) + softplus(_log_odds_of_delay(state, data)).sum()


def derived(state: State, data: Data) -> State:
    return {"sigma_a": jnp.sqrt(state["sigma2_a"]), "sigma_obs": jnp.sqrt(state["sigma2_obs"])}


# Conditionals


def delayed(state: State, data: Data) -> dist.Bernoulli:
    return dist.Bernoulli(logits=_log_odds_of_delay(state, data))


def _uncut_lam(state: State, data: Data) -> dist.Beta:
    delays, prior = _delays(state).sum(), data["lam_prior"]
    return dist.Beta(prior.a + delays, prior.b + data["at_risk"] - delays)


def lam(state: State, data: Data) -> dist.Truncated:
    return dist.Truncated(_uncut_lam(state, data), *_LAM_RANGE)


def tau(state: State, data: Data) -> dist.Truncated:
    delays = _delays(state).sum()
    estimate = _excess(state, data) / jnp.maximum(delays, 1)
    return dist.Truncated(data["tau_prior"].given(estimate, delays / state["sigma2_obs"]), 0, data["tau_limit"])


def _undelayed_means(state: State, data: Data) -> Array:
    weight = data["affected"] / jnp.maximum(data["n"], 1)
    return data["mean"] - state["tau"] * _delays(state)[data["row_of_subject"]] * weight


def a(state: State, data: Data) -> dist.Normal:
    population = Location(_expected_levels(state, data), 1 / state["sigma2_a"])
    return population.given(_undelayed_means(state, data), data["n"] / state["sigma2_obs"])


def nu(state: State, data: Data) -> dist.Normal:
    estimate = jnp.mean(state["a"] - state["beta"] * data["affected"])
    return data["nu_prior"].given(estimate, len(data["n"]) / state["sigma2_a"])


def beta(state: State, data: Data) -> dist.Normal:
    count = data["affected"].sum()
    estimate = data["affected"] @ (state["a"] - state["nu"]) / count
    return data["beta_prior"].given(estimate, count / state["sigma2_a"])


def sigma2_a(state: State, data: Data) -> dist.InverseGamma:
    return data["sigma2_a_prior"].given(len(data["n"]), _between_ss(state, data))


def sigma2_obs(state: State, data: Data) -> dist.InverseGamma:
    return data["sigma2_obs_prior"].given(data["n"].sum(), _ss_without_delays(state, data) - _explained_ss(state, data))


# Moves


def overrelax_lam(key: Array, state: State, data: Data) -> State:
    """Metropolis with a step for the uncut conditional as its proposal, which is accepted whenever it is in range."""
    proposed = overrelaxed(lam=_uncut_lam)(key, state, data)["lam"]
    is_outside = (proposed <= _LAM_RANGE[0]) | (proposed >= _LAM_RANGE[1])
    return {"lam": jnp.where(is_outside, state["lam"], proposed)}


def _pooled_levels(state: State, data: Data) -> tuple[Array, Array, Array, Array]:
    """With `a` integrated out: the affected subjects' total weight and weighted sum of levels, then the others'.

    Levels are measured from `origin`. The prior on `nu` acts as one more unaffected subject.
    """
    weight = data["n"] / (data["n"] * state["sigma2_a"] + state["sigma2_obs"])
    affected, others, prior = weight * data["affected"], weight * (1 - data["affected"]), data["nu_prior"]
    level = _undelayed_means(state, data) - data["origin"]
    other_sum = jnp.sum(others * level) + prior.precision * (prior.mean - data["origin"])
    return affected.sum(), jnp.sum(affected * level), others.sum() + prior.precision, other_sum


def collapsed_beta(state: State, data: Data) -> dist.Normal:
    """With `nu` and `a` integrated out."""
    affected_weight, affected_sum, other_weight, other_sum = _pooled_levels(state, data)
    total, prior = affected_weight + other_weight, data["beta_prior"]
    precision = prior.precision + affected_weight * other_weight / total
    information = prior.precision * prior.mean + (affected_sum * other_weight - other_sum * affected_weight) / total
    return dist.Normal(information / precision, precision**-0.5)


def collapsed_nu(state: State, data: Data) -> dist.Normal:
    """With `a` integrated out."""
    affected_weight, affected_sum, other_weight, other_sum = _pooled_levels(state, data)
    total = affected_weight + other_weight
    level = (other_sum + affected_sum - affected_weight * state["beta"]) / total
    return dist.Normal(data["origin"] + level, total**-0.5)


def population(state: State, data: Data) -> tuple[Array, Array]:
    return _expected_levels(state, data), jnp.sqrt(state["sigma2_a"])


def regress_sigma2_a(key: Array, state: State, data: Data) -> State:
    """Given the standardised `a`."""
    estimates = _undelayed_means(state, data) - _expected_levels(state, data)
    prior, precision = data["sigma2_a_prior"], data["n"] / state["sigma2_obs"]
    return {"sigma2_a": regress_variance(key, state["sigma2_a"], prior, state["a"], estimates, precision)}


_SWEEP = compose(
    overrelaxed(_delayed=delayed, tau=tau),
    overrelax_lam,
    collapsed(gibbs(beta=collapsed_beta), nu=collapsed_nu, a=a),
    interweave("a", population, regress_sigma2_a),
    gibbs(sigma2_a=sigma2_a, sigma2_obs=sigma2_obs),
)


# Starts


def init(key: Array, data: Data) -> State:
    keys, guess = dist.split(key, 7), data["guess"]
    sd, share = jnp.sqrt(guess["sigma2_obs"]), sigmoid(dist.Normal(-1, 1.5).sample(keys[0]))
    delay = scatter_variance(keys[1], 2 * sd)
    delay /= 1 + delay / data["tau_limit"]
    return {
        "lam": _LAM_RANGE[0] + share * (_LAM_RANGE[1] - _LAM_RANGE[0]),
        "tau": delay,
        "a": scatter_location(keys[2], data["mean"] - share * delay * data["affected"], sd / 4),
        "nu": scatter_location(keys[3], data["origin"], jnp.sqrt(guess["sigma2_a"]) / 2),
        "beta": scatter_location(keys[4], 0.0, jnp.sqrt(guess["sigma2_a"]) / 2),
        "sigma2_a": scatter_variance(keys[5], guess["sigma2_a"]),
        "sigma2_obs": scatter_variance(keys[6], guess["sigma2_obs"]),
    }


# The constructor


def _affected_rows(subjects: Groups, affected: np.ndarray) -> Data:
    """The affected subjects' observed responses, a row each."""
    require("affected", affected, (affected == 0) | (affected == 1), "0 or 1 (or False or True)")
    flags = np.zeros(len(subjects.n))
    flags[subjects.codes] = affected
    require("affected", affected, affected == flags[subjects.codes], "the same in all of a subject's rows")
    y = subjects.observed["y"]
    at_risk = np.flatnonzero((affected == 1) & ~np.isnan(y))
    if not at_risk.size:
        raise ValueError(
            "`affected` is 0 for every observed response, so none can be delayed. Use variance_components."
        )
    subject_of_row = np.flatnonzero(flags)
    present = np.arange(subjects.n[subject_of_row].max()) < subjects.n[subject_of_row, None]
    rows = np.broadcast_to(subjects.mean[subject_of_row, None], present.shape).copy()
    by_subject = np.argsort(subjects.codes[at_risk], kind="stable")
    rows[present] = y[at_risk[by_subject]]
    return {
        "y": rows,
        "present": present,
        "at_risk": float(at_risk.size),
        "affected": flags,
        "subject_of_row": subject_of_row,
        "row_of_subject": np.maximum(np.cumsum(flags).astype(int) - 1, 0),
    }


def _tau_prior(prior: dist.Distribution, y: np.ndarray, sd: float) -> Data:
    """A flat prior gets an upper limit, without which the posterior is improper.

    However large tau is, the data remain possible with no response delayed.
    """
    location = Location.of("tau", prior)
    if not location.flat:
        return {"tau_prior": location, "tau_limit": np.inf}
    limit = 2 * (np.nanmax(y) - np.nanmin(y)) + 10 * sd
    # Up to the limit this normal is constant to the last bit, and it needs no case for zero delays.
    return {"tau_prior": Location(0.0, (1e9 * limit) ** -2), "tau_limit": limit}


@takes_columns
def delay_mixture(y: Response, subject: Labels, affected: Numbers, *, priors: Priors = None) -> Model:
    """The model `y ~ Normal(a[subject] + tau z, sigma_obs)`, where `z ~ Bernoulli(lam affected)`.

    The subjects' levels are `a ~ Normal(nu + beta affected, sigma_a)`. The posterior has `sigma2_a` and
    `sigma2_obs`, and their roots.

    Args:
        y: The responses; for reaction times, their logs.
        subject: Each response's label.
        affected: For each response, 1 if its subject can be delayed, and otherwise 0.
        priors: All are `Flat` by default, as in Gelman and Rubin (1992). `nu`, `beta` and `tau` also take a
            `Normal`, `sigma2_a` and `sigma2_obs` an `InverseGamma`, and `lam` a `Beta`. `lam`'s prior is cut
            to (0.001, 0.999) and `tau`'s to positive values. To keep the posterior proper, a flat prior on
            `tau` ends beyond any delay that the data could show: at twice their range plus ten sds.
    """
    subjects = group_statistics(y, subject, name="subject")
    y, affected = subjects.observed["y"], column("affected", affected, len(subjects.codes))
    rows = _affected_rows(subjects, affected)
    chosen = choose(priors, **dict.fromkeys(("nu", "beta", "tau", "lam", "sigma2_a", "sigma2_obs"), dist.Flat()))
    nu_prior, beta_prior = Location.of("nu", chosen["nu"]), Location.of("beta", chosen["beta"])
    between, within = (Variance.of(name, chosen[name]) for name in ("sigma2_a", "sigma2_obs"))
    require_family("lam", chosen["lam"], dist.Beta, dist.Flat)
    shapes = (1, 1) if isinstance(chosen["lam"], dist.Flat) else (chosen["lam"].a, chosen["lam"].b)

    flat = nu_prior.flat + beta_prior.flat
    if flat == 2 and rows["at_risk"] == subjects.total:
        raise improper("beta", "with no unaffected subject, only nu + beta is known", "Use a Normal on nu or beta")
    ss, df = subjects.ss.sum(), subjects.total - subjects.occupied
    within.check_residual("sigma2_obs", df, ss, subjects.total - flat + 2 * min(between.shape, 0))
    within_guess = within.guess(df, ss)
    sampling_ss = within_guess * subjects.occupied**2 / subjects.total
    between_ss = np.sum((subjects.mean - subjects.grand_mean) ** 2) + sampling_ss
    between.check_between("sigma2_a", subjects.occupied - flat, between_ss)
    return Model(
        name="delay_mixture",
        kernel=_SWEEP,
        init=init,
        log_density=log_density,
        marginal_density=marginal_density,
        derived=derived,
        support={"lam": _LAM_RANGE, "tau": "positive", "sigma_a": "positive", "sigma_obs": "positive"},
        data={
            **rows,
            **_tau_prior(chosen["tau"], y, np.sqrt(within_guess)),
            "n": subjects.n,
            "mean": subjects.mean,
            "ss": ss,
            "origin": subjects.grand_mean,
            "guess": {"sigma2_a": between.guess(subjects.occupied, between_ss), "sigma2_obs": within_guess},
            "nu_prior": nu_prior,
            "beta_prior": beta_prior,
            "lam_prior": dist.Beta(*(fit_shape("lam", shape, ()) for shape in shapes)),
            "sigma2_a_prior": between,
            "sigma2_obs_prior": within,
        },
        conditionals={"lam": lam, "nu": nu, "beta": beta},
        predictive=predictive,
        log_likelihood=log_likelihood,
        inputs=Rows(
            {**subjects.observed, "affected": affected},
            {"subject": subjects.labels},
            ("affected",),
            open_ended=("subject",),
        ),
        observed={**subjects.observed, "affected": affected},
        constants=("subject", "affected"),
        dims={"a": ("subject",), "affected": ("observation",), **subjects.observed_dims},
        coords={"subject": subjects.labels},
    )
