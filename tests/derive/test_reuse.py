"""Building compiles nothing, data are arguments, and a change in what the analysis relied on derives afresh."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

import jgibbs as jg
from jgibbs._core.plan import plan_of
from jgibbs._derive import pipeline
from jgibbs._derive.updates import collapsing, gamma, normal
from tests.derive.helpers import updates
from tests.derive.programs import DERIVED, GROUP, X, Y, hierarchy
from tests.monte_carlo import assert_chain_mean


@pytest.mark.parametrize("name", DERIVED)
def test_building_compiles_nothing(name, compilations):
    jg.from_numpyro(*DERIVED[name])
    assert compilations == []


def regression(x, y, centre):
    sample("y", dist.Normal(sample("b", dist.Normal(centre, y.std())) * x / x.max(), 1), obs=y)


def exact_mean(x, y, centre):
    x = x / x.max()
    return (centre / y.var() + x @ y) / (1 / y.var() + x @ x)


def test_a_second_data_set_compiles_nothing_and_gets_its_own_posterior(compilations):
    jg.sample(0, jg.from_numpyro(regression, X, Y, 0.0), chains=64, draws=100)
    compilations.clear()
    second = X + 3, 5 - 2 * Y, 1.0
    assert_chain_mean(
        jg.sample(0, jg.from_numpyro(regression, *second), chains=64, draws=100)["posterior"]["b"], exact_mean(*second)
    )
    assert compilations == []


def plan(*arguments):
    with jax.enable_x64(True):
        return plan_of(jg.from_numpyro(*arguments))


def test_other_values_reuse_the_analysis_and_other_indices_the_compiled_program(monkeypatch):
    first, afresh, derive = plan(hierarchy, GROUP, Y), [], pipeline._derive_afresh
    monkeypatch.setattr(pipeline, "_derive_afresh", lambda program: afresh.append(1) or derive(program))
    assert plan(hierarchy, GROUP, 3 * Y + 1) == first and not afresh
    assert plan(hierarchy, GROUP[::-1], Y) == first and afresh


def with_mean(link):
    return lambda data: sample("y", dist.Normal(link(sample("x", dist.Normal().expand([2])), data), 1), obs=Y[:2])


def with_prior(prior, child):
    return lambda data: sample("y", child(sample("x", prior(data)), data), obs=np.array([1, 0]))


@pytest.mark.parametrize(
    ("program", "first", "second", "update"),
    [
        (with_mean(lambda x, index: x[index] + x), [0, 1], [1, 0], "multivariate normal"),
        (with_mean(lambda x, matrix: matrix @ x), np.eye(2), np.tri(2), "multivariate normal"),
        (with_mean(lambda x, flags: jnp.where(flags, x, x.sum())), [True, True], [True, False], "multivariate"),
        (with_prior(lambda _: dist.Beta(2, 2), lambda p, w: dist.Bernoulli(p * w)), [1.0, 0], [0.5, 0], None),
        (with_prior(lambda _: dist.Gamma(2, 2), lambda r, k: dist.Poisson(r**k)), [1.0, 1], [2.0, 2], "slice"),
        (with_prior(lambda top: dist.Uniform(0, top), lambda p, _: dist.Bernoulli(p)), 1.0, 0.5, "truncated beta"),
        (with_prior(lambda n: dist.Binomial(n, 0.5), lambda k, _: dist.Normal(k)), 2, 5, "one of 6 values"),
    ],
)
def test_what_the_analysis_relied_on_is_looked_at_again(program, first, second, update):
    before, after = (updates(program, np.array(data)).get("x") for data in (first, second))
    assert before != after and (after is None if update is None else after.startswith(update))


def test_a_new_gap_in_the_data_is_seen():
    for y in (Y, np.where(GROUP == 1, np.nan, Y), np.where(GROUP == 2, np.nan, Y)):
        model = jg.from_numpyro(lambda y: sample("y", dist.Normal(sample("m", dist.Normal()), 1), obs=y), y)
        with jax.enable_x64(True):
            found = float(model.log_density({"m": 0.5}, model.data))
        assert found == pytest.approx(stats.norm.logpdf(0.5) + np.nansum(stats.norm.logpdf(y, 0.5)))


def test_a_second_data_set_is_checked_as_the_first_was():
    jg.from_numpyro(hierarchy, GROUP, Y)
    with pytest.raises(ValueError, match=r"index 4, which is out of range .* of programs.py"):
        jg.from_numpyro(hierarchy, GROUP + 1, Y)
    with pytest.raises(ValueError, match="At `sd`, the `high` of the Uniform must exceed `low`"):
        jg.from_numpyro(hierarchy, GROUP, 0 * Y)


def off_by(module, name, change):
    right = getattr(module, name)
    return module, name, lambda *arguments: change(right(*arguments), *arguments)


@pytest.mark.parametrize(
    ("fault", "culprit"),
    [
        (off_by(gamma, "_shape_and_rate", lambda found, *_: (found[0] + 0.01, found[1])), "sd"),
        (off_by(normal, "_slopes", lambda found, *_: (1.001 * found[0], found[1])), "mu"),
        (off_by(collapsing, "_log_marginal", lambda found, _, state, data: found + state["tau"] / 100), "tau"),
    ],
)
def test_a_fault_of_ours_in_a_conditional_is_caught(fault, culprit, monkeypatch):
    def states_of(size):
        model = jg.from_numpyro(hierarchy, GROUP[:size], Y[:size])
        return model, {name: np.multiply.outer([1, 0.9, 0.7, 0.4], abs(x)) for name, x in model.data["example"].items()}

    model, states = states_of(12)
    model._verify(states)
    monkeypatch.setattr(*fault)
    # Another size, since what has been traced is kept.
    model, states = states_of({"sd": 11, "mu": 10, "tau": 9}[culprit])
    with pytest.raises(ValueError, match=rf"derived for \['{culprit}'.* disagrees with the joint density"):
        model._verify(states)


def test_a_run_begins_with_that_check():
    model = jg.from_numpyro(regression, X, Y, 0.0)
    wrong = replace(model, _sweep=jg.gibbs(b=lambda state, data: jg.dist.Normal(5, 1)))
    with pytest.raises(ValueError, match="disagrees with the joint density"):
        jg.sample(0, wrong, chains=64, draws=100)
