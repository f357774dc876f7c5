"""Small hand-written models with known posteriors, shared by the engine's tests."""

import jax.numpy as jnp
import numpy as np

import jgibbs as jg
from jgibbs import dist


def x_given_y(state, data):
    return dist.Normal(data["rho"] * state["y"], jnp.sqrt(1 - data["rho"] ** 2))


def y_given_x(state, data):
    return dist.Normal(data["rho"] * state["x"], jnp.sqrt(1 - data["rho"] ** 2))


def pair_density(state, data):
    x, y, rho = state["x"], state["y"], data["rho"]
    return -(x * x - 2 * rho * x * y + y * y) / (2 * (1 - rho**2))


PAIR_KERNEL = jg.gibbs(x=x_given_y, y=y_given_x)


def pair(rho=0.6, **changes):
    """Two standard normals with correlation `rho`."""
    fields = {"kernel": PAIR_KERNEL, "init": {"x": 0.0, "y": 0.0}, "data": {"rho": rho}, "log_density": pair_density}
    return jg.Model(**fields | changes)


def sliced(log_density, init=0.0, support="real", **changes):
    """A model of one variable, x."""
    kernel = jg.slice_sampler("x", log_density, support=support)
    return jg.Model(kernel=kernel, init={"x": init}, log_density=log_density, **changes)


def autoregressive(chains, draws, phi, seed=0, start=None):
    """Chains whose stationary distribution is the standard normal; by default they start in it."""
    noise = np.random.default_rng(seed).normal(size=(chains, draws))
    noise[:, 0] = noise[:, 0] if start is None else start
    for t in range(1, draws):
        noise[:, t] = phi * noise[:, t - 1] + np.sqrt(1 - phi**2) * noise[:, t]
    return noise
