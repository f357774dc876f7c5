"""A scan becomes whole arrays, which give the same values."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from numpyro import sample
from numpyro.contrib.control_flow import scan

import jgibbs as jg
from jgibbs._core.graph import Graph
from jgibbs._core.host.interpreter import interpret
from jgibbs._core.plan import plan_of
from jgibbs._derive.graphs.loops import with_loops_opened
from tests.derive.helpers import updates

X = np.random.default_rng(0).normal(size=(6, 2))


def two_lags(x):
    return lax.scan(lambda lags, row: ((row, lags[0]), row - lags[0] * lags[1]), (x[0], x[1]), x)


def by_counter(x):
    return lax.scan(lambda t, _: (t + 1, x[t] * x[t - 1, 0] + x[5 - t] + t), 1, length=4)


def running_variance(x):
    def step(carry, row):
        last, variance = carry
        variance = 0.1 + 0.3 * last**2 + 0.5 * variance
        return (row, variance), (row / jnp.sqrt(variance), x[0])

    return lax.scan(step, (jnp.zeros(2), jnp.ones(2)), x)


def swapping(x):
    return lax.scan(lambda c, row: ((c[1], c[0] + c[2], row, c[3]), c[0] * c[3]), tuple(x[:4]), x)


def by_label(x):
    return lax.scan(lambda last, row: ((row[0] > 0) * 1, x[last]), 0, x)


def lags_in_an_array(x):
    return lax.scan(lambda lags, row: (jnp.roll(lags, 1).at[0].set(row[0]), lags @ x[:3, 1]), x[:3, 0], x)


def backwards(x):
    return lax.scan(lambda last, row: (row, last), x[0], x, reverse=True)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("function", "loops_left"),
    [
        (two_lags, 0),
        (by_counter, 0),
        (by_label, 0),
        (lags_in_an_array, 0),
        (running_variance, 1),
        (swapping, 1),
        (backwards, 1),
    ],
)
def test_only_what_is_computed_from_its_own_past_stays_in_a_loop(function, loops_left):
    opened = with_loops_opened(Graph.of(jax.make_jaxpr(function)(X)))
    assert sum(step.name == "scan" for step in opened.steps) == loops_left
    for found, expected in zip(interpret(opened, [X]), jax.tree.leaves(function(jnp.asarray(X))), strict=True):
        np.testing.assert_allclose(found, expected, 1e-12)


def autoregression(y, sd=2.0):
    slope, variance = sample("slope", dist.Normal(0, 1)), sample("variance", dist.InverseGamma(2, 1))

    def step(last, value):
        return sample("y", dist.Normal(slope * last, sd * jnp.sqrt(variance)), obs=value), None

    scan(step, 0.0, y)


def test_the_exact_rules_reach_into_a_scan():
    assert updates(autoregression, X[:, 0]) == {"slope": "normal", "variance": "inverse gamma"}


@pytest.mark.usefixtures("x64")
def test_a_number_inside_a_scan_is_data():
    first, second = (plan_of(jg.from_numpyro(autoregression, X[:, 0], sd)) for sd in (2.0, 3.0))
    assert first == second


def switching(y):
    moves, level = sample("moves", dist.Dirichlet(np.ones((2, 2))).to_event(1)), sample("level", dist.Normal(2, 1))

    def step(last, value):
        z = sample("z", dist.Categorical(moves[last]))
        sample("y", dist.Normal(level * z, 1), obs=value)
        return z, None

    scan(step, 0, y)


def walking(y):
    path = sample("path", dist.GaussianRandomWalk(sample("step", dist.HalfNormal(1)), len(y)))
    sample("y", dist.Normal(path, 1), obs=y)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("program", [switching, walking])
def test_a_longer_series_lowers_to_no_longer_a_program(program):
    lines = []
    for length in (50, 5000):
        model = jg.from_numpyro(program, np.sin(np.arange(length)))
        lines.append(jax.jit(model.kernel).lower(0, model.data["example"], model.data).as_text().count("\n"))
    assert lines[1] < 1.02 * lines[0]


def test_an_index_out_of_range_inside_a_scan_is_refused():
    def program():
        levels = sample("levels", dist.Normal(0, 1).expand([2]))

        def step(last, value):
            sample("y", dist.Normal(levels[last], 1), obs=value)
            return sample("z", dist.Categorical(np.ones(3) / 3)), None

        scan(step, 0, X[:, 0])

    with pytest.raises(ValueError, match="the index 2, which is out of range"):
        jg.from_numpyro(program)
