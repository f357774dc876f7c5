"""Small random programs: every derived conditional must agree with the joint density, and that with NumPyro's."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density

import jgibbs as jg
from jgibbs._core.by_value import Fixed
from jgibbs._core.host.calling import on_host
from jgibbs._core.kernel import VariableBlock
from jgibbs._derive.checks.examples import example
from jgibbs._derive.derived_model import _gaps
from tests.derive.helpers import rewritten

MATRIX = np.array([[1, 0, 0.5], [0, 2, 0], [0, 0, -1.0]])
# Each takes two vectors of the kind that it makes, and a vector of labels.
REAL = [
    lambda a, b, z: a,
    lambda a, b, z: 2 * a - b / 3,
    lambda a, b, z: a[np.array([0, 0, 2])] + 1,
    lambda a, b, z: MATRIX @ a,
    lambda a, b, z: a[z],
    lambda a, b, z: a[z] + b,
    lambda a, b, z: a[z] - a[z[::-1]],
    lambda a, b, z: jnp.where(z == 1, a, b[::-1]),
    lambda a, b, z: jnp.concatenate([a[:1], b[1:]]),
    lambda a, b, z: a.at[1].set(b.mean()),
    lambda a, b, z: a * jnp.tanh(b),
]
POSITIVE = [
    lambda a, b, z: a,
    lambda a, b, z: jnp.sqrt(a),
    lambda a, b, z: 2 / jnp.sqrt(a * b),
    lambda a, b, z: a[z] ** -0.5,
    lambda a, b, z: a[z] * b[z],
    lambda a, b, z: jnp.where(z == 0, a, 1.5),
    lambda a, b, z: jnp.where(np.array([True, False, True]), a, b[0]),
    lambda a, b, z: a + b,
]
UNIT = [lambda a, b, z: a, lambda a, b, z: a[z], lambda a, b, z: jnp.where(z > 0, a, b), lambda a, b, z: a * b]


def random_program(seed):
    def program():
        generator = np.random.default_rng(seed)
        pools = {
            "real": [jnp.array([0.3, -1, 1])],
            "positive": [jnp.array([1, 2, 0.5])],
            "unit": [jnp.array([0.2, 0.5, 0.9])],
        }
        labels = numpyro.sample(
            "labels", dist.Categorical(numpyro.sample("weights", dist.Dirichlet(jnp.ones(3) * 2))).expand([3])
        )

        def argument(kind, links):
            first, second = pools[kind][-1], pools[kind][generator.integers(len(pools[kind]))]
            return links[generator.integers(len(links))](first, second, labels)

        families = [
            ("real", lambda: dist.Normal(argument("real", REAL), argument("positive", POSITIVE)), [0.5, -1, 2]),
            ("real", lambda: dist.TruncatedNormal(argument("real", REAL), 1, low=-2), [0.5, -1, 2]),
            ("positive", lambda: dist.Gamma(3, argument("positive", POSITIVE)), [0.5, 1, 2]),
            ("positive", lambda: dist.InverseGamma(4, argument("positive", POSITIVE)), [0.5, 1, 2]),
            ("positive", lambda: dist.Uniform(0.5, 3).expand([3]), None),
            ("unit", lambda: dist.Beta(2, 3).expand([3]), None),
            (None, lambda: dist.Poisson(argument("positive", POSITIVE)), [0, 1, 4]),
            (None, lambda: dist.Binomial(4, argument("unit", UNIT)), [0, 1, 4]),
        ]
        for i in range(3):
            kind, build, _ = families[generator.choice([0, 0, 1, 2, 3, 4, 5])]
            pools[kind].append(numpyro.sample(f"x{i}", build()))
        for i in range(2):
            _, build, y = families[generator.choice([0, 0, 0, 2, 6, 7])]
            with (
                numpyro.handlers.mask(mask=generator.random(3) < 0.8),
                numpyro.handlers.scale(scale=generator.choice([1, 0.5])),
            ):
                numpyro.sample(f"y{i}", build(), obs=jnp.array(y))

    return program


@pytest.fixture
def _none_drawn_forward(monkeypatch):
    """So that a site which happens to inform nothing has its update tested too."""
    monkeypatch.setattr("jgibbs._languages.numpyro.front.simulator_of", lambda *arguments: None)


@pytest.mark.usefixtures("_none_drawn_forward")
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 24))])
def test_no_derived_conditional_disagrees_between_examples(seed):
    program = rewritten(random_program(seed))
    model = jg.from_numpyro(random_program(seed))
    blocks = tuple(block for block in model.kernel.blocks if isinstance(block, VariableBlock))
    pairs = pairwise(example(program, number) for number in range(6))
    excesses = np.array([on_host(Fixed(_gaps, program.code, blocks), *pair, model.data) for pair in pairs])
    assert np.isfinite(excesses).any(0).all() and not (excesses > 0).any()


@pytest.mark.slow
@pytest.mark.usefixtures("_none_drawn_forward")
@pytest.mark.parametrize("seed", [0, 4, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(5, 12))])
def test_no_derived_conditional_disagrees_at_its_own_draws(seed):
    program = random_program(seed)
    model = jg.from_numpyro(program)
    assert "agrees" in set(jg.check(0, model)["verdict"])
    with jax.enable_x64(True):
        states = jg.starts.dispersed(0, model, 8).values | {"labels": np.random.default_rng(0).integers(0, 3, (8, 3))}
        states = {f"x{i}": np.full((8, 3), 0.7) for i in range(3)} | states  # a site that is drawn first has no start
        gaps = jax.jit(
            jax.vmap(lambda state: model.log_density(state, model.data) - log_density(program, (), {}, state)[0])
        )(states)
    assert np.ptp(gaps) < 1e-7
