"""A normal update's parameters against the derivatives of NumPyro's density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.infer.util import log_density

import jgibbs as jg

_generator = np.random.default_rng(0)
Y, X, WEIGHTS = _generator.normal(size=(4, 5)), _generator.normal(size=(4, 5)), np.array([2.0, 0.5, 1, 3])
ROOT = np.tril(_generator.normal(size=(5, 5))) / 2 + 2 * np.eye(5)


def real(name, *shape):
    return sample(name, dist.Normal(0.3, 1.5).expand(shape))


def vectors(mean, size=2, **spread):
    with handlers.scale(scale=WEIGHTS), handlers.mask(mask=WEIGHTS != 1):
        sample("y", dist.MultivariateNormal(mean, **spread), obs=Y[:, :size])


def lines(intercepts, slopes, sd):
    with handlers.scale(scale=WEIGHTS[:, None]), handlers.mask(mask=X < 1):
        sample("y", dist.Normal(intercepts[:, None] + slopes[:, None] * X, sd), obs=Y)


PROGRAMS = {
    "a shared mean, by covariance": lambda: vectors(real("a", 2), covariance_matrix=(ROOT @ ROOT.T)[:2, :2]),
    "own means, by precision": lambda: vectors(real("a", 4, 2), precision_matrix=(ROOT @ ROOT.T)[:2, :2]),
    "a mean for a whole vector, by factor": lambda: vectors(
        real("a", 2)[:, None].repeat(2, 0), scale_tril=ROOT[:2, :2]
    ),
    "a large matrix": lambda: vectors(real("a", 5), 5, scale_tril=ROOT),
    "a matrix for each row": lambda: vectors(real("a", 2), scale_tril=WEIGHTS[:, None, None] * ROOT[:2, :2]),
    "groups by rows": lambda: lines(*real("a", 4, 2).T, 0.7),
    "groups by columns": lambda: lines(real("a", 4), real("b", 4), np.exp(X)),
    "groups in no order": lambda: lines(real("a", 4), real("b", 3)[np.array([2, 0, 0, 1])], 0.7),
    "both value and mean": lambda: sample("y", dist.Normal(X[0, :3] * (a := real("a", 3))[0], 0.7), obs=a[::-1]),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_each_elements_mean_and_sd(name, x64):
    program = PROGRAMS[name]
    model = jg.from_numpyro(program)
    (block,), state = model.kernel.blocks, model.data["example"]
    sizes = np.cumsum([x.size for x in state.values()])

    def split(flat):
        return {site: x.reshape(state[site].shape) for site, x in zip(state, jnp.split(flat, sizes[:-1]), strict=True)}

    @jax.jit
    def expected_and_found(origin):
        gradient = jax.grad(lambda flat: log_density(program, (), {}, split(flat))[0])
        covariance = jnp.linalg.inv(-jax.jacfwd(gradient)(origin))
        means, sds = split(covariance @ gradient(origin)), split(jnp.sqrt(jnp.diag(covariance)))
        return means, sds, {site: block.conditional_of(site)(state, model.data) for site in state}

    means, sds, found = expected_and_found(np.zeros(sizes[-1]))
    for site, normal in found.items():
        np.testing.assert_allclose([normal.mean, normal.sd], [means[site], sds[site]], rtol=1e-10)
