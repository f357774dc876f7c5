"""Linear mixed models with a random intercept for each level of each factor, nested or crossed.

    y ~ Normal(X @ beta + the sum over factors of effect[level], sqrt(sigma2))
    effect ~ Normal(0, sqrt(its factor's variance))

Given the other factors, each is a one-way layout, and is updated with its effects integrated out: its variance, then
all of `beta`, and then the effects (collapsed Gibbs; Papaspiliopoulos, Roberts and Zanella, 2020). Where one factor is
nested in another, the two would pin each other down. So the outer one is updated once more, by interweaving: as a
one-way layout whose rows are the inner one's effects, hierarchically centred.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import permutations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jgibbs import Model, collapsed, compose, dist, gibbs, interweave, slice_sampler
from jgibbs.models._parts.blocks import summed_by_blocks
from jgibbs.models._parts.columns import takes_columns
from jgibbs.models._parts.design import design_matrix, least_squares, null_space, require_independent, rough_covariance
from jgibbs.models._parts.inputs import code_labels, response
from jgibbs.models._parts.kinds import Covariates, Factors, Response
from jgibbs.models._parts.one_way import OneWay, additive_fit, by_row
from jgibbs.models._parts.priors import Data, Location, Priors, State, Variance, Vector, choose, default_residual
from jgibbs.models._parts.rows import Observations, Rows, with_new_levels
from jgibbs.models._parts.scatter import scatter_location, scatter_variance

# The model


def _rows(data: Data, without: str | None = None) -> Data:
    codes = {name: layout.codes for name, layout in data["factors"].items() if name != without}
    return {"y": data["y"], "X": data["X"], "codes": codes}


def _residuals(state: State, data: Data, rows: Data) -> Array:
    """Responses and coefficients are measured from the least-squares fit, `origin`."""
    effects = (by_row(state[f"effect_{name}"], codes) for name, codes in rows["codes"].items())
    step = state["beta"] - data["origin"]
    fitted = step[0] if len(step) == 1 else rows["X"] @ step
    return rows["y"] - fitted - sum(effects)


def _residual_ss(state: State, data: Data) -> Array:
    def add(total: Array, rows: Data) -> Array:
        # Fused into the sum, the residuals take five times as long on a CPU.
        residuals = lax.optimization_barrier(_residuals(state, data, rows))
        return total + residuals @ residuals

    return summed_by_blocks(add, jnp.zeros(()), _rows(data))


def log_density(state: State, data: Data) -> Array:
    total = data["sigma2_prior"].log_density(state["sigma2"], len(data["y"]), _residual_ss(state, data))
    for name, prior in data["variance_priors"].items():
        effects = state[f"effect_{name}"]
        total += prior.log_density(state[f"sigma2_{name}"], len(effects), jnp.sum(effects**2))
    return total + data["beta_prior"].log_density(state["beta"])


# Conditionals


def beta(state: State, data: Data) -> dist.MultivariateNormal:
    score, precision = _residuals(state, data, _rows(data)) @ data["X"], data["X"].T @ data["X"]
    return data["beta_prior"].given(state["beta"], score / state["sigma2"], precision / state["sigma2"])


def sigma2(state: State, data: Data) -> dist.InverseGamma:
    return data["sigma2_prior"].given(len(data["y"]), _residual_ss(state, data))


def variance_of(name: str, state: State, data: Data) -> dist.InverseGamma:
    effects = state[f"effect_{name}"]
    return data["variance_priors"][name].given(len(effects), effects @ effects)


def effects_of(name: str, state: State, data: Data) -> dist.Normal:
    layout, population = data["factors"][name], Location(0, 1 / state[f"sigma2_{name}"])
    means, _, _ = layout.summarise(partial(_residuals, state, data), _rows(data, without=name))
    return population.given(means, layout.n / state["sigma2"])


@lru_cache(maxsize=64)
def _conditionals(names: tuple[str, ...]) -> Data:
    variances = {f"sigma2_{name}": partial(variance_of, name) for name in names}
    return variances | {f"effect_{name}": partial(effects_of, name) for name in names}


# Moves


@dataclass(frozen=True)
class _Factor:
    """The steps that update one factor, from the responses or else from the centred effects of the `inner` factor."""

    name: str
    inner: str | None = None

    def kernel(self) -> Any:
        variance = slice_sampler(f"sigma2_{self.name}", self.variance_density, support="positive")
        update = collapsed(compose(self.summarise, variance, self.draw_beta), **{f"effect_{self.name}": self.effects})
        return interweave(f"effect_{self.inner}", self.centring, update) if self.inner else update

    def centring(self, state: State, data: Data) -> tuple[Array, float]:
        """A centred effect includes its outer level's, and the covariates that are constant within it."""
        outer = by_row(state[f"effect_{self.name}"], self._layout(data).codes)
        return -(outer + self._fitted_by_inner_level(state, data)), 1.0

    def summarise(self, key: Array, state: State, data: Data) -> State:
        """One pass over the rows serves the other steps."""
        if self.inner:
            rows = state[f"effect_{self.inner}"] - self._fitted_by_inner_level(state, data)
            means, score, ss = self._layout(data).summarise(jnp.asarray, rows)
        else:
            residuals = partial(_residuals, state, data)
            means, score, ss = self._layout(data).summarise(residuals, _rows(data, without=self.name))
        return {self._key("means"): means, self._key("score"): score, self._key("ss"): ss}

    def variance_density(self, state: State, data: Data) -> Array:
        variance, layout = state[f"sigma2_{self.name}"], self._layout(data)
        totals = variance + self._noise(state) / layout.sizes
        fit = -jnp.sum(layout.levels_of_size * jnp.log(totals) + state[self._key("ss")] / totals) / 2
        return fit + data["variance_priors"][self.name].log_density(variance)

    def draw_beta(self, key: Array, state: State, data: Data) -> State:
        """The levels' mean residuals follow it."""
        layout, prior, means = self._layout(data), data["beta_prior"], state[self._key("means")]
        variance, noise, columns = state[f"sigma2_{self.name}"], self._noise(state), layout.columns
        weighted = layout.X_means.T * (layout.n / (layout.n * variance + noise))
        information = state[self._key("score")] / noise + weighted @ means + prior.score(state["beta"])[columns]
        precision = layout.within / noise + weighted @ layout.X_means + prior.precision[columns][:, columns]
        step = dist.MultivariateNormal.from_information(information, precision).sample(key)
        return {"beta": state["beta"].at[columns].add(step), self._key("means"): means - layout.X_means @ step}

    def effects(self, state: State, data: Data) -> dist.Normal:
        population = Location(0, 1 / state[f"sigma2_{self.name}"])
        return population.given(state[self._key("means")], self._layout(data).n / self._noise(state))

    def _layout(self, data: Data) -> OneWay:
        return data["nestings"][self.name][self.inner] if self.inner else data["factors"][self.name]

    def _noise(self, state: State) -> Array:
        return state[f"sigma2_{self.inner}" if self.inner else "sigma2"]

    def _fitted_by_inner_level(self, state: State, data: Data) -> Array:
        layout = self._layout(data)
        step = (state["beta"] - data["origin"])[layout.columns]
        return step[0] if len(step) == 1 else layout.X @ step

    def _key(self, statistic: str) -> str:
        return f"_nested_{statistic}:{self.name}/{self.inner}" if self.inner else f"_{statistic}:{self.name}"


@lru_cache(maxsize=64)
def _sweep(factors: tuple[_Factor, ...]) -> Any:
    """Cached, because bound methods compare by their object's identity, and an equal sweep must not compile again."""
    return compose(*(factor.kernel() for factor in factors), gibbs(sigma2=sigma2))


# Predictions and starts


def observation(draw: State, rows: Data) -> dist.Normal:
    effects = sum(draw[f"effect_{name}"][rows[name]] for name in rows["unseen"])
    return dist.Normal(rows["X"] @ draw["beta"] + effects, jnp.sqrt(draw["sigma2"]))


def new_levels(key: Array, draw: State, rows: Data) -> State:
    effects = {}
    for factor_key, (name, unseen) in zip(dist.split(key, len(rows["unseen"])), rows["unseen"].items(), strict=True):
        population = dist.Normal(0, jnp.sqrt(draw[f"sigma2_{name}"]))
        effects[f"effect_{name}"] = with_new_levels(factor_key, draw[f"effect_{name}"], population, unseen)
    return effects


_OBSERVATIONS = Observations(observation, new_levels)


def init(key: Array, data: Data) -> State:
    guess = data["guess"]
    keys = iter(dist.split(key, 2 + 2 * len(data["factors"])))
    noise = dist.Normal(0, len(data["y"]) ** 0.5).sample(next(keys), len(data["origin"]))
    state = {"beta": data["origin"] + guess["root"] @ noise, "sigma2": scatter_variance(next(keys), guess["sigma2"])}
    for name, layout in data["factors"].items():
        state[f"sigma2_{name}"] = scatter_variance(next(keys), guess["between"][name])
        state[f"effect_{name}"] = scatter_location(next(keys), 0 * layout.n, jnp.sqrt(guess["between"][name]))
    return state


# The constructor


def _factors(groups: Any, length: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if not (isinstance(groups, Mapping) or hasattr(groups, "columns")) or not len(groups.keys()):
        raise TypeError(f"`groups` must be a dict from each factor's name to its labels; got {groups!r:.80}.")
    taken = {"y", "X", "beta", "sigma2", "chain", "draw", "mode", "observation", "coefficient", "groups", "n", "unseen"}
    if len(set(groups)) < len(groups.keys()):
        raise ValueError(f"`groups` must have distinct column names; got {list(groups)}.")
    if unusable := [name for name in groups if not isinstance(name, str) or name in taken]:
        raise ValueError(f"`groups` must have text keys, other than {sorted(taken)}; rename {unusable}.")
    return {name: code_labels(f"groups[{name!r}]", groups[name], length) for name in groups}


@takes_columns
def mixed_effects(y: Response, groups: Factors, X: Covariates = None, *, priors: Priors = None) -> Model:
    """The model `y ~ Normal(beta[0] + X @ beta[1:] + the sum of effect_<name>[label], sqrt(sigma2))`.

    Each factor has `effect_<name> ~ Normal(0, sqrt(sigma2_<name>))`. A sweep's cost is linear in the rows.

    Args:
        y: The responses.
        groups: A dict, or data frame, from each factor's name to each response's label. Equal labels are the same
            level, so a nested factor needs labels of its own in each outer level, such as "A:1" and "B:1".
        X: The fixed covariates, with no intercept. A data frame's columns label the coefficients.
        priors: On `beta`, a `Normal`, `MultivariateNormal` or `Flat` (the default). On the variances, an `InverseGamma`
            or `Flat`. The default for `sigma2` is `InverseGamma(0, 0)`. That for `sigma2_<name>` is
            `InverseGamma(1/2, v/2)`, where v is the sampling variance of an average level's mean, which counts
            the factors nested in it.
    """
    y = response(y)
    seen, factors = ~np.isnan(y), _factors(groups, len(y))
    X, names = design_matrix(X, seen)
    observed = {"y": y, "X": X} | {name: labels[codes] for name, (labels, codes) in factors.items()}
    y, X = y[seen], X[seen]
    layouts = {name: OneWay.of(codes[seen], len(labels), X) for name, (labels, codes) in factors.items()}
    origin, total_ss, total_df = least_squares(X, y)
    y = y - X @ origin
    rss, df = additive_fit(y, X, list(layouts.values())) if total_ss else (0.0, 0)

    total_variance = total_ss / max(total_df, 1)
    nestings: dict[str, dict[str, OneWay]] = {name: {} for name in factors}
    for outer, inner in permutations(factors, 2):
        (outer_labels, outer_codes), (_, inner_codes) = factors[outer], factors[inner]
        if nested := layouts[inner].within_levels_of(inner_codes, outer_codes, len(outer_labels), X):
            nestings[outer][inner] = nested
    mean_variances = {}
    for name, layout in layouts.items():
        from_rows = (rss / df if rss else total_variance / 2) * layout.occupied / len(y)
        from_nested = [layout.variance_from(layouts[inner], y) for inner in nestings[name]]
        mean_variances[name] = max([from_rows, *from_nested])
    defaults = {f"sigma2_{name}": dist.InverseGamma(0.5, variance / 2) for name, variance in mean_variances.items()}
    chosen = choose(
        priors, beta=dist.Flat(), sigma2=default_residual("sigma2", priors, rss, total_variance), **defaults
    )
    beta_prior, sigma2_prior = Vector.of("beta", chosen["beta"], len(names)), Variance.of("sigma2", chosen["sigma2"])
    variance_priors = {name: Variance.of(f"sigma2_{name}", chosen[f"sigma2_{name}"]) for name in factors}
    flat = np.diag(beta_prior.precision) == 0
    require_independent(X, names, flat)
    vague = 2 * sum(min(prior.shape, 0) for prior in variance_priors.values())
    sigma2_prior.check_residual("sigma2", df, rss, len(y) - flat.sum() + vague)
    between = {}
    for name, layout in layouts.items():
        # A flat coefficient whose covariate is constant within levels takes up one of them.
        within_levels = (X - layout.X_means[layout.codes]) / np.linalg.norm(X, axis=0).clip(1e-300)
        absorbed = len(null_space(within_levels[:, flat]))
        ss = np.sum(layout.means_of(y) ** 2) + layout.occupied * mean_variances[name]
        # The variances of the factors that it is nested in can grow along with its own.
        outer_shapes = sum(min(variance_priors[outer].shape, 0) for outer in factors if name in nestings[outer])
        variance_priors[name].check_tail(f"sigma2_{name}", layout.occupied - absorbed + 2 * outer_shapes, "groups")
        variance_priors[name].check_between(f"sigma2_{name}", layout.occupied - absorbed, ss)
        between[name] = variance_priors[name].guess(layout.occupied, ss)

    steps = [_Factor(name) for name in factors]
    steps += [_Factor(outer, inner) for outer in factors for inner in nestings[outer]]
    variance = float(sigma2_prior.guess(df, rss))
    covariance = rough_covariance(X, variance + sum(between.values()), beta_prior.precision)
    levels = {name: labels for name, (labels, _) in factors.items()}
    rows = Rows(observed, levels, covariates=names, open_ended=tuple(factors))
    return Model(
        name="mixed_effects",
        kernel=_sweep(tuple(steps)),
        init=init,
        log_density=log_density,
        search_modes=False,
        data={
            "y": y,
            "X": X,
            "origin": origin,
            "factors": layouts,
            "nestings": nestings,
            "guess": {"root": np.linalg.cholesky(covariance), "sigma2": variance, "between": between},
            "beta_prior": beta_prior,
            "sigma2_prior": sigma2_prior,
            "variance_priors": variance_priors,
        },
        conditionals={"beta": beta, **_conditionals(tuple(factors))},
        predictive=_OBSERVATIONS.predictive,
        log_likelihood=_OBSERVATIONS.log_likelihood,
        inputs=rows.with_groups,
        observed=observed,
        constants=("X", *factors),
        dims={
            "beta": ("coefficient",),
            **{f"effect_{name}": (name,) for name in factors},
            **dict.fromkeys(observed, ("observation",)),
            "X": ("observation", "coefficient"),
        },
        coords={"coefficient": names} | levels,
    )
