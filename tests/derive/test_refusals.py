"""What is refused, by site and with a remedy; and its legitimate neighbours, which are not."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam

import jgibbs as jg
from jgibbs._languages.numpyro import front as numpyro_front
from jgibbs._languages.numpyro import terms as numpyro_terms
from tests.derive.helpers import audited

CODES, X = np.array([1, 2, 3]), np.linspace(0, 1, 20)


def effects():
    return sample("a", dist.Normal().expand([3]))


def with_logits(link):
    return lambda: sample("y", dist.Binomial(5, logits=link(effects())), obs=CODES)


def labelled(probs):
    return with_logits(lambda a: a[sample("z", dist.Categorical(np.array(probs)))])


def codes_in_a_scan():
    a = effects()
    scan(lambda _, code: (None, sample("y", dist.Normal(a[code], 1), obs=0.0)), None, CODES)


@pytest.mark.parametrize(
    ("program", "index"),
    [
        (with_logits(lambda a: a[CODES]), 3),
        (with_logits(lambda a: a[-CODES - 1]), -4),
        (with_logits(lambda a: a[5]), 5),
        (with_logits(lambda a: jnp.zeros(3).at[CODES].add(a)), 3),
        (with_logits(lambda a: a * jnp.ones((2, 3))[1, CODES]), 3),
        (with_logits(lambda a: jax.lax.cond(a[0] < 9, lambda: a[CODES], lambda: a)), 3),
        (with_logits(lambda a: jax.lax.while_loop(lambda x: x[0] < 4, lambda x: (x[0] + 1, a[x[0]]), (0, 0.0))[1]), 3),
        (labelled([0.4, 0.3, 0.2999, 0.0001]), 3),
        (codes_in_a_scan, 3),
    ],
)
def test_an_index_out_of_range(program, index):
    message = rf"`y` depends on the index {index}, .* length 3, at line \d+ of test_refusals.py .* Count codes from 0"
    with pytest.raises(ValueError, match=message):
        jg.from_numpyro(program)


def regression(mean, y, *plates):
    def program():
        b = sample("b", dist.Normal())
        with numpyro.plate_stack("row", plates):
            sample("y", dist.Normal(b * mean, 1), obs=y)

    return program


def observing(build, y=1.0):
    return lambda: sample("y", build(sample("m", dist.Normal())), obs=y)


def rare_row():
    table = jnp.array([[0.5, 0.5], [0.5, 0.4], [0.5, 0.5]])
    sample("y", dist.Categorical(table[sample("z", dist.Categorical(np.array([0.5, 1e-6, 0.5 - 1e-6])))]), obs=1)


def rows_in_a_scan():
    scan(lambda last, row: (last, sample("y", dist.Normal(sample("x", dist.Normal()), 1), obs=row)), 0.0, np.eye(3))


def uncentred():
    with handlers.reparam(config={"theta": LocScaleReparam()}):
        sample("theta", dist.Normal(1, 2))


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (regression(X, X[:, None], 20), r"`y` have the shape \(20, 1\), and its distribution has \(20,\).* 20 times"),
        (regression(X[:, None], X, 20), r"`y` have the shape \(20,\).* 20 times"),
        (regression(X[:, None], X), r"`y` have the shape \(20,\).* 20 times"),
        (regression(X, X[:3]), r"`y` have the shape \(3,\).* one shape"),
        (
            lambda: sample("y", dist.Categorical(sample("w", dist.Gamma(1, 1).expand([3]))), obs=CODES - 1),
            "probabilities of `y` sum to .* Divide them by their sum",
        ),
        (observing(lambda m: dist.Multinomial(6, jnp.exp(m * CODES)), CODES), "probabilities of `y` sum to"),
        (
            observing(lambda m: dist.MixtureSameFamily(dist.Categorical(np.ones(3)), dist.Normal(m * CODES, 1))),
            "probabilities of `y` sum to 3,",
        ),
        (with_logits(lambda a: jnp.take(a, CODES)), "`y` has NaN in its parameters.* an index is out of range"),
        (rows_in_a_scan, r"`y` have the shape \(3, 3\).* Put the site in a plate"),
        (rare_row, "probabilities of `y` sum to 0.9,"),
        (observing(lambda m: dist.Normal(m, X - 0.5), X), "At `y`, the `scale` of the Normal must .* got -0.5"),
        (observing(lambda m: dist.StudentT(3, 0, -jnp.exp(m))), "At `y`, the `scale` of the StudentT must"),
        (observing(lambda m: dist.ZeroInflatedPoisson(1.5, jnp.exp(m)), 1), "At `y`, the `gate` of"),
        (lambda: sample("x", dist.Uniform(2, 1)), "At `x`, the `high` of the Uniform must exceed `low`"),
        (
            observing(lambda m: dist.MultivariateNormal(m, np.array([[1, 2], [2, 1.0]])), X[:2]),
            "At `y`, the `covariance_matrix` of the MultivariateNormal must",
        ),
        (
            observing(lambda m: dist.IntervalCensoredDistribution(dist.Normal(m, 1), 0, 0), np.array([2.0, 1])),
            "observations of `y` are impossible",
        ),
        (
            observing(lambda m: dist.IntervalCensoredDistribution(dist.Gumbel(m, 1), 0, 0), np.array([2.0, 1])),
            "observations of `y` are impossible",
        ),
        (observing(lambda m: dist.Categorical(logits=m * CODES), CODES), "observations of `y` are impossible"),
        (lambda: sample("x", dist.HurdleGamma(0.5, 2.0, 1.0)), "latent site `x` is declared continuous"),
        (uncentred, r"LocScaleReparam of `theta` .* Give it `centered`"),
    ],
)
def test_what_numpyro_refuses_or_warns_of(program, message):
    with pytest.raises(ValueError, match=message):
        jg.from_numpyro(program)


def test_legitimate_neighbours_pass():
    def padded(a):
        with handlers.mask(mask=CODES < 3):
            sample("y", dist.Normal(a[CODES], 1), obs=X[:3])

    def weighted(a):
        with handlers.scale(scale=np.array([[0.3], [0.3], [0.4]])):
            sample("y", dist.Normal(a[:, None], 1), obs=X)

    def twice_by_a_plate(a):
        with plate("copy", 2, dim=-2), plate("row", 3):
            sample("y", dist.Normal(a, 1), obs=X[:3])

    def program():
        a = effects()
        means = [a[-CODES], jnp.where(CODES < 3, a[CODES], 0), a[CODES] * (CODES < 3), a.at[CODES].get(mode="clip")]
        means += [a.at[CODES].get(mode="fill", fill_value=0), jnp.interp(X[:3], X[:3], a), jnp.repeat(a, 3 - CODES)]
        means += [a[sample("z", dist.Categorical(np.array([0.5, 0.2, 0.3, 0]))) + 0 * CODES]]
        sample("means", dist.Normal(jnp.stack(means), 1), obs=0.0)
        sample("far", dist.Poisson(sample("rate", dist.Normal(50, 1)) - 10), obs=40)
        sample("floats", dist.Categorical(jax.nn.softmax(a)), obs=X[:1])
        sample("barred", dist.Categorical(logits=jnp.append(a, -np.inf)), obs=1)
        for part in (padded, weighted, twice_by_a_plate):
            handlers.scope(part, part.__name__)(a)

    assert [site.name for site in audited(program).sites] == ["a", "z", "rate"]


def a_wrong_scale(fn, value):
    return numpyro_terms.pieces(dist.Normal(fn.loc, 1.01 * fn.scale) if jnp.ndim(value) else fn, value)


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("pieces", a_wrong_scale),
        ("pieces", lambda fn, value: [] if jnp.ndim(value) else numpyro_terms.pieces(fn, value)),
        ("is_possible", lambda *arguments: None),
    ],
)
def test_the_net_catches_a_fault_of_ours(monkeypatch, name, fault):
    family = (lambda m: dist.Pareto(jnp.exp(m), 2)) if name == "is_possible" else (lambda m: dist.Normal(m, 1))
    audited(observing(family, 0.1 + X))
    monkeypatch.setattr(numpyro_front, name, fault)
    with pytest.raises(ValueError, match=r"derived for `y` is .* where NumPyro's is"):
        jg.from_numpyro(observing(family, 0.1 + X))
