"""Each element's own distribution within a conditional, and its mean."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jgibbs import dist
from jgibbs.dist._poisson import Poisson
from jgibbs.dist._random import Shape


def marginals(joint: Any, shape: Shape) -> Any:
    """A univariate distribution whose first axis runs over the variable's elements. NaN marks those that have none."""
    if isinstance(joint, dist.MultivariateNormal):
        covariance = jnp.linalg.inv(joint.precision) if joint.covariance is None else joint.covariance
        joint = dist.Normal(joint.mean, jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1)))
    elif isinstance(joint, dist.Dirichlet):
        joint = dist.Beta(joint.alpha, joint.alpha.sum(-1, keepdims=True) - joint.alpha)
    elif isinstance(joint, dist.Wishart | dist.InverseWishart):
        df, diagonal = joint.df[..., None, None], jnp.where(jnp.eye(shape[-1], dtype=bool), joint.scale, jnp.nan)
        if isinstance(joint, dist.Wishart):
            joint = dist.Gamma(df / 2, 1 / diagonal / 2)
        else:
            joint = dist.InverseGamma((df - shape[-1] + 1) / 2, diagonal / 2)

    def flatten(parameter: Array, own_axes: int = 0) -> Array:
        own = parameter.shape[parameter.ndim - own_axes :]
        return jnp.broadcast_to(parameter, shape + own).reshape(-1, *own)

    if isinstance(getattr(joint, "index", None), dist.Categorical):
        return type(joint)(marginals(joint.index, shape), flatten(joint.first))
    if isinstance(joint, dist.TruncatedUnion):
        parts = jax.tree.map(flatten, joint.base), flatten(joint.lower, 1), flatten(joint.upper, 1)
        return joint._unflatten(tuple(vars(joint)), parts)
    return jax.tree.map(lambda parameter: flatten(parameter, isinstance(joint, dist.Categorical)), joint)


def mean_of(d: Any) -> Array:
    match d:
        case dist.Normal():
            return d.mean
        case dist.StudentT():
            return jnp.where(d.df > 1, d.location, jnp.nan)
        case dist.Gamma():
            return d.shape / d.rate
        case dist.InverseGamma():
            return d.scale / jnp.maximum(d.shape - 1, 0)
        case dist.Exponential():
            return 1 / d.rate
        case dist.Beta():
            return d.a / (d.a + d.b)
        case dist.Bernoulli():
            return jnp.exp(d.log_density(1))
        case dist.Binomial():
            return d.n * d.p
        case Poisson():
            return d.rate
        case dist.Categorical():
            return jnp.exp(d._log_masses()) @ jnp.arange(d._log_masses().shape[-1])
        case dist.TruncatedUnion():
            shares = jnp.exp(d._log_shares())
            return jnp.where(shares > 0, shares * mean_of(d._pieces()), 0).sum(-1)
        case dist.Truncated(base=dist.Normal()):
            slope = jax.grad(
                lambda mean: dist.Truncated(dist.Normal(mean, d.base.sd), d.lower, d.upper).log_mass().sum()
            )
            return d.base.mean + d.base.sd**2 * slope(jnp.broadcast_to(d.base.mean, d._batch_shape()))
        case dist.Truncated():
            endless = (d.base.shape <= 1) & (d.upper == jnp.inf) if isinstance(d.base, dist.InverseGamma) else False
            return jnp.where(endless, jnp.inf, d._curve(d.upper).mean())
    return d.sample(0, (8, *d._batch_shape())).mean(0)
