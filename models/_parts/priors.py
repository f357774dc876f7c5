"""Users' priors in the conjugate forms that the models' conditionals update, and the checks on them."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs import dist
from jgibbs._problems import warn

Priors: TypeAlias = Mapping[str, dist.Distribution] | None
State: TypeAlias = dict[str, Any]
Data: TypeAlias = dict[str, Any]


def choose(priors: Priors, **defaults: dist.Distribution) -> dict[str, Any]:
    """The user's priors where given, and the defaults elsewhere."""
    if priors is None:
        return defaults
    if not isinstance(priors, Mapping):
        raise TypeError(f"`priors` must be a dict from variables to distributions; got {priors!r:.80}.")
    if unknown := [name for name in priors if name not in defaults]:
        raise ValueError(f"`priors` names {unknown}, but this model takes priors on {list(defaults)}.")
    return {**defaults, **priors}


def require_family(name: str, prior: Any, *families: type) -> None:
    if not isinstance(prior, families):
        allowed = " or ".join(f"dist.{family.__name__}" for family in families)
        raise TypeError(f"`priors[{name!r}]` must be a {allowed}; got {prior!r:.80}.")


def fit_shape(name: str, parameter: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(parameter, float), shape)
    except ValueError:
        raise ValueError(
            f"`priors[{name!r}]` has a parameter of shape {np.shape(parameter)}; it must have shape {shape}."
        ) from None


def improper(name: str, reason: str, remedy: str) -> ValueError:
    return ValueError(f"`priors[{name!r}]` (yours or the default) makes the posterior improper: {reason}. {remedy}.")


class Location(NamedTuple):
    """Independent normal priors. A flat prior has precision 0."""

    mean: Any
    precision: Any

    @classmethod
    def of(cls, name: str, prior: Any, shape: tuple[int, ...] = ()) -> "Location":
        require_family(name, prior, dist.Normal, dist.Flat)
        mean, precision = (0, 0) if isinstance(prior, dist.Flat) else (prior.mean, prior.sd**-2)
        return cls(fit_shape(name, mean, shape), fit_shape(name, precision, shape))

    @property
    def flat(self) -> int:
        """How many elements have a flat prior."""
        return int(np.sum(self.precision == 0))

    def log_density(self, x: Array) -> Array:
        return -jnp.sum(self.precision * (x - self.mean) ** 2) / 2

    def given(self, estimate: Array, precision: Array) -> dist.Normal:
        """The posterior after a normal estimate of that precision."""
        total = self.precision + precision
        return dist.Normal(estimate + self.precision / total * (self.mean - estimate), 1 / jnp.sqrt(total))


class Vector(NamedTuple):
    """A multivariate normal prior. A flat prior has precision 0."""

    mean: Any
    precision: Any

    @classmethod
    def of(cls, name: str, prior: Any, size: int) -> "Vector":
        require_family(name, prior, dist.Normal, dist.MultivariateNormal, dist.Flat)
        if not isinstance(prior, dist.MultivariateNormal):
            elements = Location.of(name, prior, (size,))
            return cls(elements.mean, np.diag(elements.precision))
        precision = prior.precision if prior.covariance is None else np.linalg.inv(prior.covariance)
        if prior.mean.shape != (size,):
            raise ValueError(f"`priors[{name!r}]` must have a mean of {size} elements; got shape {prior.mean.shape}.")
        return cls(prior.mean, fit_shape(name, precision, (size, size)))

    @property
    def flat(self) -> int:
        """How many elements have a flat prior."""
        return int(np.sum(np.diag(self.precision) == 0))

    def log_density(self, x: Array) -> Array:
        return jnp.sum((x - self.mean) * self.score(x)) / 2

    def score(self, x: Array) -> Array:
        """The slope of the log density."""
        return (self.precision * (self.mean - x)[..., None, :]).sum(-1)

    def given(self, origin: Array, score: Array, precision: Array) -> dist.MultivariateNormal:
        """The posterior after a normal likelihood of that precision, whose log has slope `score` at `origin`."""
        total = self.precision + precision
        step = dist.MultivariateNormal.from_information(score + self.score(origin), total).mean
        return dist.MultivariateNormal(origin + step, precision=total)


def is_close(prior: Location | Vector, estimate: Any) -> Any:
    """Whether the estimate is within about 3 sds of the prior's mean. Further off, the posterior may have two modes."""
    gap = estimate - prior.mean
    distance = gap @ prior.precision @ gap if isinstance(prior, Vector) else prior.precision * gap**2
    return distance < 8 + np.size(gap)


class Variance(NamedTuple):
    """Inverse gamma priors. A flat prior has shape -1 and scale 0."""

    shape: Any
    scale: Any

    @classmethod
    def of(cls, name: str, prior: Any, shape: tuple[int, ...] = ()) -> "Variance":
        require_family(name, prior, dist.InverseGamma, dist.Flat)
        a, b = (-1, 0) if isinstance(prior, dist.Flat) else (prior.shape, prior.scale)
        return cls(fit_shape(name, a, shape), fit_shape(name, b, shape))

    def log_density(self, variance: Array, count: Any = 0, ss: Any = 0) -> Array:
        """With the likelihood of `count` normal deviations whose squares sum to `ss`, if those are given."""
        return -jnp.sum((self.shape + count / 2 + 1) * jnp.log(variance) + (self.scale + ss / 2) / variance)

    def given(self, count: Any, ss: Any) -> dist.InverseGamma:
        """The posterior after `count` normal deviations whose squares sum to `ss`."""
        return dist.InverseGamma(self.shape + count / 2, self.scale + ss / 2)

    def guess(self, df: Any, ss: Any) -> Any:
        """A rough posterior value, around which to scatter starts."""
        guess = (self.scale + ss / 2) / np.maximum(self.shape + df / 2, 0.5)
        return np.where(guess > 0, guess, 1.0)

    def check_residual(self, name: str, df: Any, ss: Any, informative: Any) -> None:
        """For the observations' variance, with residual sum of squares `ss` on `df` degrees of freedom.

        `informative` is the number of observations less the number of means with flat priors.
        """
        if np.any((self.scale == 0) & (ss == 0) & (self.shape + df / 2 >= 0)):
            reason = "the data leave no residual variation, so the mass piles up at 0"
            raise improper(name, reason, "Use an InverseGamma with a positive shape and scale")
        self.check_tail(name, informative, "observations")
        self._warn_if_swamping(name, df, ss)

    def check_between(self, name: str, informative: float, ss: float) -> None:
        """For the variance of group effects, whose estimates have sum of squares `ss`.

        `informative` is the number of groups with data less the number of their means with flat priors.
        """
        if self.scale == 0 and self.shape >= 0:
            reason = "no data can rule out a variance of 0 between groups, and this prior has infinite mass there"
            raise improper(name, reason, "Use an InverseGamma with a positive scale, or Flat()")
        self.check_tail(name, informative, "groups")
        self._warn_if_swamping(name, informative, ss)
        if informative <= 0 and self.shape < 1:
            warn(f"There are too few groups to say anything about `{name}`: its posterior is its vague prior.")

    def check_tail(self, name: str, informative: Any, units: str) -> None:
        if np.any(self.shape + informative / 2 <= 0):
            reason = f"there are too few {units} to rule out an infinite variance"
            shape = max(-np.min(informative) / 2, 0)
            raise improper(
                name, reason, f"Use an InverseGamma with a shape above {shape:g}, or Normal priors on the means"
            )

    def _warn_if_swamping(self, name: str, df: Any, ss: Any) -> None:
        # A shape under 1 marks a prior as meant to be vague; a scale in the wrong units defeats that.
        if np.any((self.shape < 1) & (df > 1) & (ss > 0) & (self.scale > ss)):
            warn(
                f"`priors[{name!r}]` looks vague but swamps the data: its scale, {np.max(self.scale):.3g}, exceeds "
                f"their sum of squares, {np.min(ss):.3g}. Use a smaller scale, or rescale the data."
            )


def default_residual(name: str, priors: Priors, ss: float, total_variance: float) -> dist.InverseGamma:
    """Jeffreys's prior if there is residual variation; if not, a proper one, which then matters."""
    if ss > 0 or total_variance == 0 or name in (priors or {}):
        return dist.InverseGamma(0, 0)
    warn(
        f"The data leave no residual variation from which to estimate `{name}`, so its posterior leans on the "
        f"default prior. Give `priors[{name!r}]` yourself."
    )
    return dist.InverseGamma(0.5, total_variance / 4)


def default_by_group(
    name: str, priors: Priors, labels: np.ndarray, bare: np.ndarray, pooled: float
) -> dist.InverseGamma:
    """Jeffreys's prior for each group's own scale; for one `bare` of variation, a prior around `pooled`."""
    if pooled > 0 and bare.any() and name not in (priors or {}):
        warn(
            f"The groups {labels[bare].tolist()!s:.200} have no variation from which to estimate `{name}`, so their "
            f"posterior leans on the default prior. Give `priors[{name!r}]` yourself."
        )
    return dist.InverseGamma(1.0 * bare, pooled * bare)


def covariance_prior(name: str, prior: Any, size: int) -> dist.InverseWishart:
    """For the covariance of effects that are not observed exactly."""
    require_family(name, prior, dist.InverseWishart)
    if prior.scale.shape != (size, size) or prior.df.ndim:
        raise ValueError(f"`priors[{name!r}]` must have one `df` and a {size} x {size} `scale`; got {prior}.")
    if not prior.scale.any():
        reason = f"these data cannot rule out a singular {name}, and this prior has infinite mass there"
        raise improper(name, reason, "Use a positive definite scale")
    return prior
