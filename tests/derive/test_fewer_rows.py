"""The rewrites that shorten an observed term keep its log density, which NumPyro works out row by row."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import ndtr
from numpyro import handlers, sample
from numpyro.infer.util import log_density
from scipy import stats

import jgibbs as jg
from jgibbs._core.plan import plan_of
from jgibbs._derive.checks.examples import example
from jgibbs._derive.checks.validation import summands_at
from tests.derive.helpers import rewritten, updates
from tests.monte_carlo import assert_chain_mean

N = 240
_generator = np.random.default_rng(0)
X, Y, SE = _generator.normal(size=(N, 3)), _generator.normal(size=N), _generator.uniform(0.5, 2, N)
G, H = _generator.integers(6, size=N), _generator.integers(4, size=N)
COUNTS, FLAG, T = _generator.poisson(0.7, N).clip(0, 3), _generator.integers(2, size=N), X[:, 0]


def real(name, *shape):
    return sample(name, dist.Normal().expand(shape))


def positive(name, *shape):
    return sample(name, dist.Gamma(2, 2).expand(shape))


def observe(mean, sd=None, y=Y, mask=True, scale=1.0):
    sd = positive("sd") if sd is None else sd
    with handlers.mask(mask=mask), handlers.scale(scale=scale):
        sample("y", dist.Normal(mean, sd), obs=y)


def lines(group=G, y=Y, x=T, **options):
    own = real("own", 6, 2)
    observe(own[group, 0] + own[group, 1] * x, y=y, **options)


def counted(family, y=COUNTS, group=H, **options):
    def program():
        fn = family(real("a") + real("b", 4)[group])
        with handlers.mask(mask=options.get("mask", True)), handlers.scale(scale=options.get("scale", 1.0)):
            sample("y", fn, obs=y)

    return program


# Each with the number of summands that are left of its rows.
PROGRAMS = {
    "one sample": (lambda: observe(real("m")), 2),
    "a known mean": (lambda: observe(T), 1),
    "a regression": (lambda: observe(real("a") + X @ real("b", 3)), 5),
    "slopes one by one": (lambda: observe((b := real("b", 3))[2] * T - b[0] + 3 - T * b[1] * FLAG / SE), 4),
    "a sum of products": (lambda: observe((real("b", 6, 3)[G] * X + T[:, None]).sum(1)), 19),
    "a batched product": (lambda: observe(jnp.einsum("ij,ij->i", real("b", 6, 3)[G], X)), 19),
    "a sum within a sum": (lambda: observe((X * (X @ real("b", 3))[:, None]).sum(1)), N),
    "several responses": (lambda: observe(X[:80] @ real("b", 3, 3), positive("sd", 3), Y.reshape(80, 3)), 12),
    "collinear columns": (lambda: observe(np.c_[X, X[:, 0] - X[:, 1], 0 * T] @ real("b", 5)), 6),
    "products of sites": (lambda: observe(X @ (positive("tau") * positive("local", 3) * real("z", 3))), 4),
    "a scaled predictor": (lambda: observe(-(X @ real("z", 3) + SE) * positive("tau")), 5),
    "one way": (lambda: observe(real("m", 6)[G]), 7),
    "not centred": (lambda: observe(real("a") + positive("tau") * real("z", 6)[G] + real("b") * T), 8),
    "lines": (lines, 13),
    "an empty and a single group": (lambda: lines(np.r_[0, G[1:].clip(2, 5)]), 13),
    "a table": (lambda: observe(real("a", 24)[:, None] + real("b", 24)[:, None] * T[:10], y=Y.reshape(24, 10)), 49),
    "crossed": (lambda: observe(real("u", 6)[G] + real("b") * T + real("v", 4)[H]), 32 + 4 + 1 + 1),
    "nested": (lambda: observe(real("u", 3)[G // 2] + X @ real("b", 3) + real("v", 6)[G]), 6 + 3 + 3 + 1),
    "a curve at few doses": (lambda: observe(real("a") * jnp.exp(-positive("k") * H)), 5),
    "a choice by the data": (lambda: observe(jnp.where(FLAG, real("a"), real("b", 4)[H])), 9),
    "an sd for each group": (lambda: lines(sd=jnp.sqrt(positive("variance", 6)[G])), 18),
    "an sd for other groups": (lambda: observe(X @ real("b", 3), positive("sd", 4)[H]), 16),
    "known errors": (lambda: lines(sd=SE), 13),
    "one known error": (lambda: lines(sd=2.0), 13),
    "errors up to a factor": (lambda: lines(sd=1 / jnp.sqrt(positive("precision") * SE)), 13),
    "a mask": (lambda: lines(mask=(G != 2) & (T < 1), sd=positive("sd", 6)[G] * SE), 18),
    "weights": (lambda: lines(scale=SE), 13),
    "tiny weights": (lambda: lines(scale=SE / 1000, sd=positive("sd") * SE), 13),
    "an exact fit": (lambda: observe(real("m", 6)[G], y=1.0 * G), 7),
    "a curve": (lambda: observe(jnp.exp(real("b") * T)), N),
    "an effect for each row": (lambda: observe(real("m", N)), N),
    "an sd for each row": (lambda: observe(real("m"), jnp.hypot(positive("sd"), SE)), N),
    "logits": (counted(lambda x: dist.Bernoulli(logits=x), FLAG), 16),
    "probits": (counted(lambda x: dist.Bernoulli(ndtr(x)), FLAG), 16),
    "binomial": (counted(lambda x: dist.Binomial(3 + FLAG, logits=x)), 32),
    "Poisson": (counted(lambda x: dist.Poisson(jax.nn.softplus(x)), mask=T < 1, scale=SE), 16),
    "negative binomial": (counted(lambda x: dist.NegativeBinomial2(jnp.exp(x), positive("size"))), 16),
    "Student": (counted(lambda x: dist.StudentT(3, x + np.c_[FLAG, 1 - FLAG] @ real("c", 2))), 32),
    "ordinal": (counted(lambda x: dist.OrderedLogistic(x, real("cut") + jnp.arange(3.0))), 16),
    "distinct rows": (counted(lambda x: dist.Poisson(jnp.exp(x * T))), N),
}


def rows_left(program):
    return sum(math.prod(term.shape) for term in program.terms_of("y"))


def total(program, state, site=None):
    return sum(x.sum() for x in summands_at(program, program.terms_of(site) or program.terms, state))


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_density_is_numpyros_from_fewer_rows(name, x64):
    model, rows = PROGRAMS[name]
    program = rewritten(model)
    assert rows_left(program) == rows
    expected = jax.jit(lambda state: log_density(model, (), {}, state)[0])
    for seed in (3, 4):
        state = example(program, seed)
        assert total(program, state) == pytest.approx(float(expected(state)), rel=1e-12)


def by_dose(rows, effects=6, **options):
    def program():
        rate = jnp.exp(X[:rows] @ real("b", 3) + real("u", effects)[np.arange(rows) % effects])
        with handlers.mask(mask=options.get("mask", True)), handlers.scale(scale=options.get("scale", 1.0)):
            sample("y", dist.Poisson(rate), obs=COUNTS[:rows])

    return program


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (by_dose(225), 240),
        (by_dose(65), 72),
        (by_dose(130, mask=np.arange(130) > 125, scale=SE[:130]), 144),
        (by_dose(63), 63),
        (by_dose(130, effects=130), 130),
    ],
)
def test_padding_to_a_round_number_of_rows_keeps_the_density(model, rows, x64):
    program = rewritten(model)
    state = example(program, 3)
    assert rows_left(program) == rows
    assert total(program, state) == pytest.approx(float(log_density(model, (), {}, state)[0]), rel=1e-12)


@pytest.mark.parametrize(
    ("log_rate", "phrase"),
    [
        (lambda x, g: real("a") + real("b") * x + positive("s") * real("z", 6)[g], "`z` centred"),
        (lambda x, g: real("b") * x + positive("s", 2)[1] * real("z", 6)[g], "`z` centred"),
        (lambda x, g: jnp.cos(real("a") * x), "table"),
    ],
)
def test_padding_changes_no_update(log_rate, phrase):
    def plan(rows):
        def program():
            sample("y", dist.Poisson(jnp.exp(log_rate(T[:rows], G[:rows]))), obs=COUNTS[:rows])

        return str(jg.from_numpyro(program))

    assert plan(225) == plan(240) and phrase in plan(225)


def test_missing_responses_are_left_out(x64):
    y = np.where((G == 1) | (T > 1), np.nan, Y)
    program = rewritten(lines, G, y)
    state = example(program)
    expected = stats.norm.logpdf(y, state["own"][G, 0] + state["own"][G, 1] * T, state["sd"])
    assert rows_left(program) == 13 and total(program, state, "y") == pytest.approx(np.nansum(expected), rel=1e-12)


def test_the_exact_rows_beside_censored_ones_are_compressed(x64):
    is_censored, counts = Y > 1, T < 1.5

    def model():
        normal = dist.Normal(X @ real("b", 3), positive("sd") * SE)
        with handlers.mask(mask=counts):
            sample("y", dist.RightCensoredDistribution(normal, is_censored), obs=Y)

    program = rewritten(model)
    state, y = example(program), Y.copy()
    y[is_censored & counts] = state["y_censored"]
    expected = stats.norm.logpdf(y, X @ state["b"], state["sd"] * SE)[counts].sum()
    assert (y >= Y).all() and rows_left(program) == state["y_censored"].size + 4
    assert total(program, state, "y") == pytest.approx(expected, rel=1e-12)


def test_a_mean_that_is_built_in_a_long_loop(x64):
    def model():
        mean = real("b") * T
        for _ in range(400):
            mean = (mean + mean) / 2
        observe(mean)

    program = rewritten(model)
    assert total(program, {"b": 0.5, "sd": 2.0}, "y") == pytest.approx(stats.norm.logpdf(Y, T / 2, 2).sum(), rel=1e-12)


@pytest.mark.parametrize("width", [0, 60], ids=["narrow", "wide"])
def test_calendar_years_and_responses_far_from_zero_lose_no_digits(width, x64):
    generator = np.random.default_rng(1)
    year = generator.integers(1990, 2020, 4000)
    design = np.c_[year**0, year, year**2, generator.integers(1, 9, (4000, width))]
    b = np.r_[10**8, 3, -2, np.ones(width, int)]
    y = design @ b + generator.normal(size=4000)
    program = rewritten(lambda: observe(1.0 * design @ real("b", len(b)), y=y))
    squares = float(sum((Fraction(value) - int(mean)) ** 2 for value, mean in zip(y, design @ b, strict=True)))
    expected = -squares / 2 - 2000 * np.log(2 * np.pi)
    assert rows_left(program) == len(b) + 1
    assert total(program, {"b": 1.0 * b, "sd": 1.0}, "y") == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_squares_that_would_leave_the_range_of_floats(unit, x64):
    program = rewritten(lambda: observe(unit * T * real("b"), unit, unit * Y))
    expected = stats.norm.logpdf(Y, T / 2).sum() - N * np.log(unit)
    assert rows_left(program) == 2 and total(program, {"b": 0.5}, "y") == pytest.approx(expected, rel=1e-12)


def test_exact_updates_and_independence_are_kept():
    assert updates(lines)["own"] == "multivariate normal; 6 groups of up to 2 numbers"
    assert updates(lambda: observe(np.eye(6)[G] @ real("m", 6)))["m"] == "normal"
    assert updates(lambda: lines(sd=(positive("precision", 6)[G] * SE) ** -0.5))["precision"] == "gamma"
    assert updates(lambda: sample("y", dist.Poisson(positive("rate", 4)[H] * (1 + FLAG)), obs=COUNTS)) == {
        "rate": "gamma"
    }


def test_other_data_share_the_compiled_program_and_building_compiles_nothing(compilations, x64):
    def plans(*programs):
        return {plan_of(jg.from_numpyro(program)) for program in programs}

    assert len(plans(lines, lambda: lines(G[::-1], 3 * Y, X[:, 1]))) == 1
    assert rewritten(lines) == rewritten(lines, G.clip(1))
    assert len(plans(*(counted(lambda x: dist.Poisson(jnp.exp(x)), y) for y in (COUNTS, FLAG)))) == 1
    assert compilations == []


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_fit_has_the_closed_form_and_a_likelihood_for_each_row(precision):
    def program(X, y):
        observe(X @ real("b", 3), SE, y)

    model = jg.from_numpyro(program, X, Y)
    idata = jg.sample(0, model, chains=64, draws=100, precision=precision)
    weighted = X.T / SE**2
    covariance = np.linalg.inv(weighted @ X + np.eye(3))
    b, mean = idata["posterior"]["b"].values, covariance @ weighted @ Y
    assert_chain_mean(b, mean)
    assert_chain_mean((b - mean) ** 2, np.diag(covariance))
    by_row = jg.log_likelihood(model, idata)["log_likelihood"]["y"].values
    np.testing.assert_allclose(by_row[0, 0], stats.norm.logpdf(Y, X @ b[0, 0], SE), rtol=1e-5)


def test_steps_on_the_data_are_done_once_but_broadcasts_are_not_stored(x64):
    def model():
        centred = jnp.asarray(T) - jnp.mean(T)
        pairs = jnp.exp(-((centred[:, None] - centred) ** 2) * positive("rate"))
        sample("y", dist.Cauchy(pairs.sum(1) + real("b", 6)[jnp.asarray(G) - 6] * centred), obs=Y)

    program = rewritten(model)
    state = example(program)
    assert total(program, state) == pytest.approx(float(log_density(model, (), {}, state)[0]), rel=1e-12)
    assert any(x.shape == T.shape and np.allclose(x, T - T.mean()) for x in program.constants)
    assert max(x.size for x in program.constants) == N
    assert [step.name for step in program.graph.steps].count("reduce_sum") == 1


def test_crossed_factors_of_many_rows_stay_linear(x64):
    generator = np.random.default_rng(2)
    first, second, y = (
        generator.integers(300, size=100_000),
        generator.integers(50, size=100_000),
        np.resize(Y, 100_000),
    )
    program = rewritten(lambda: observe(real("u", 300)[first] + real("b") * y[::-1] + real("v", 50)[second], y=y))
    state = example(program)
    expected = stats.norm.logpdf(y, state["u"][first] + state["b"] * y[::-1] + state["v"][second], state["sd"]).sum()
    assert total(program, state, "y") == pytest.approx(expected, rel=1e-12)
    assert rows_left(program) < 20_000 and sum(x.size for x in program.constants) < 3 * len(y)
