"""Programs that several tests share. Between them they have every sort of derived block."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample
from numpyro.contrib.control_flow import scan

GROUP, X = np.repeat(np.arange(4), 3), np.tile([-1.0, 0.5, 2.0], 4)
Y = np.array([0.1, -0.4, 0.3, 0.9, 0.5, 1.0, 2.9, 0.8, 1.3, 0.2, 2.2, 0.5])


def groups(group, x, y, spread=2.0):
    """Normal throughout, so that its predictions and its leave-one-out densities have closed forms."""
    slope = sample("slope", dist.Normal(0, spread))
    with plate("level", group.max() + 1):
        effect = sample("effect", dist.Normal(1, 1))
        deterministic("at_one", effect + slope)
    with plate("row", len(y)):
        sample("y", dist.Normal(effect[group] + slope * x, 0.8), obs=y)


def hierarchy(group, y):
    mu, tau = sample("mu", dist.Normal(y.mean(), 10)), sample("tau", dist.HalfNormal(5))
    theta = sample("theta", dist.Normal(mu, tau).expand([4]))
    sample("y", dist.Normal(theta[group], sample("sd", dist.Uniform(0, 4 * y.std()))), obs=y)


def assorted(group, counts):
    sd, share = sample("sd", dist.HalfNormal(1)), sample("share", dist.Dirichlet(np.ones(2)))
    effects, label = sample("effects", dist.Normal(0, sd).expand([4])), sample("label", dist.Categorical(share))
    sample("counts", dist.Poisson(jnp.exp(effects[group] + label)), obs=counts)
    sample("hits", dist.Binomial(10, 0.1 + 0.8 * sample("p", dist.Beta(2, 3))), obs=7)
    sample("pair", dist.MultivariateNormal(0, sample("V", dist.InverseWishart(5, np.eye(2)))), obs=Y.reshape(6, 2))
    sample("cut", dist.TruncatedNormal(sd, 1, low=0), obs=0.5)
    root, rate = sample("root", dist.LKJCholesky(2, 2.0)), sample("rate", dist.Gamma(2, 1))
    sample("life", dist.RightCensoredDistribution(dist.Normal(root[1, 0], rate**-0.5), Y > 1), obs=Y)

    def step(last, y):
        sample("seen", dist.Bernoulli(logits=(level := sample("level", dist.Normal(last, 1)))), obs=y)
        return level, None

    scan(step, 0.0, np.array([1, 0, 1]))


DERIVED = {"hierarchy": (hierarchy, GROUP, Y), "assorted": (assorted, GROUP, np.arange(12) % 5)}
