"""Which sites move by their gradient, in which coordinates, and that their posteriors are right."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample
from scipy import special, stats

import jgibbs as jg
from jgibbs._kernels.hamiltonian.space import Given, Target, point_of, slopes_at
from jgibbs._languages.numpyro.bijections import bijection_to
from tests.derive.helpers import updates
from tests.monte_carlo import assert_chain_mean, assert_matches, assert_quantiles, grid_quantiles

GENERATOR = np.random.default_rng(0)
GROUP, OTHER, X = np.arange(40) % 5, np.arange(40) // 10, GENERATOR.normal(size=40)
COUNTS = GENERATOR.poisson(2, 40) * 1.0


def counts(mean):
    sample("y", dist.Poisson(jnp.exp(mean)), obs=COUNTS)


def intercept():
    return sample("a", dist.Normal(0, 1))


def spread(name="tau", shape=()):
    return sample(name, dist.Gamma(4, 8).expand(shape))


def standard(*shape):
    return sample("z", dist.Normal(0, 1).expand(shape))


def root(size=2):
    return spread(shape=(size,))[:, None] * sample("L", dist.LKJCholesky(size, 2))


def with_slopes(own):
    counts(intercept() + own[GROUP, 0] + own[GROUP, 1] * X)


def nested():
    outer = sample("outer", dist.Normal(intercept(), spread()).expand([2]))
    counts(sample("z", dist.Normal(outer[np.array([0, 0, 1, 1, 1])], spread("inner")))[GROUP])


def process():
    covariance = jnp.exp(-((X[:5, None] - X[:5]) ** 2) / spread()) + 0.1 * np.eye(5)
    counts(sample("z", dist.MultivariateNormal(np.zeros(5), covariance))[GROUP])


EFFECTS = {
    "centred": lambda: counts(sample("z", dist.Normal(intercept(), spread()).expand([5]))[GROUP]),
    "non-centred": lambda: counts(intercept() + spread() * standard(5)[GROUP]),
    "by a log sd": lambda: counts((standard(5) * jnp.exp(intercept()))[GROUP]),
    "horseshoe": lambda: counts((spread() * spread("local", (5,)) * standard(5))[GROUP]),
    "heavy tails": lambda: counts(sample("z", dist.StudentT(4, 0, spread()).expand([5]))[GROUP]),
    "nested": nested,
    "slopes": lambda: with_slopes(standard(5, 2) @ root().T),
    "slopes by column": lambda: with_slopes((root() @ standard(2, 5)).T),
    "four slopes": lambda: with_slopes(standard(5, 4) @ root(4).T),
    "centred slopes": lambda: with_slopes(sample("z", dist.MultivariateNormal(0, scale_tril=root()).expand([5]))),
    "by precision": lambda: with_slopes(
        sample("z", dist.MultivariateNormal(0, precision_matrix=sample("P", dist.Wishart(4, np.eye(2)))).expand([5]))
    ),
    "process": process,
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("form", EFFECTS)
def test_effects_get_coordinates_whose_jacobian_is_right_whatever_was_learnt(form):
    model = jg.from_numpyro(EFFECTS[form])
    (block,) = model.kernel.blocks
    assert "`z` centred as far as the data say" in block.note
    values = [model.data["example"][name] for name in block.names]
    blank = block.nothing_learnt(dict(zip(block.names, map(np.shape, values), strict=True))).lessons
    # Equal entries make a matrix of information positive semi-definite.
    given = Given({}, tuple(x + 1.5 for x in blank), model.data)
    target = Target(block.charts, tuple(map(np.shape, values)), lambda state, data: 0.0)

    def free_entries(point):
        back = dict(zip(block.names, slopes_at(target, given, point)[1][1], strict=True))
        return jnp.concatenate([x[np.tril_indices(2)] if name == "P" else x.ravel() for name, x in back.items()])

    point = point_of(target, given, values)
    log_jacobian, back = slopes_at(target, given, point)[1]
    for found, value in zip(back, values, strict=True):
        np.testing.assert_allclose(found, value, atol=1e-10)
    by_differences = [(free_entries(point + h) - free_entries(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]
    assert log_jacobian == pytest.approx(np.linalg.slogdet(by_differences)[1], abs=1e-6)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_correlation_factors_are_numpyros(size):
    support, z = (
        dist.LKJCholesky(size).expand([2]).to_event().support,
        GENERATOR.normal(size=(2, size * (size - 1) // 2)),
    )
    ours, theirs = bijection_to(support), dist.biject_to(support)
    np.testing.assert_allclose(ours(z), theirs(z), atol=1e-14)
    np.testing.assert_allclose(ours.log_abs_det_jacobian(z, ours(z)), theirs.log_abs_det_jacobian(z, ours(z)))


def change_point():
    before, after = sample("before", dist.Normal()), sample("after", dist.Normal())
    counts(jnp.where(sample("when", dist.Normal()) > X, before, after))


def by_a_loop():
    halved = jax.lax.while_loop(lambda x: abs(x) > 1, lambda x: x / 2, sample("x", dist.Normal()))
    counts(halved + intercept() + sample("b", dist.Normal()) * X)


def with_a_placebo():
    chance = jax.nn.sigmoid(spread() * (jnp.log(1.0 * GROUP) - intercept()))
    sample("y", dist.Normal(chance, 1), obs=X)


def mixture():
    labels = sample("labels", dist.Bernoulli(0.5).expand([40]))
    means, sds = sample("means", dist.Normal(np.array([0.0, 3]))), sample("sds", dist.HalfNormal(np.ones(2)))
    sample("y", dist.Normal(means[labels], sds[labels]), obs=X)


def crossed(levels):
    first, second = (sample(name, dist.Normal().expand([levels])) for name in "uv")
    rows, columns = np.random.default_rng(0).integers(levels, size=(2, 400))
    sample("y", dist.Normal(first[rows] + second[columns], 1), obs=np.arange(400.0))


def rates():
    theta = sample("theta", dist.Gamma(spread("shape"), sample("rate", dist.Gamma(1, 1))).expand([5]))
    sample("y", dist.Poisson(theta[GROUP]), obs=COUNTS)


STEP, SLICE = "Hamiltonian step", "slice sampling"


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        (lambda: counts(intercept()), {"a": SLICE}),
        (lambda: counts(standard(5)[GROUP]), {"z": SLICE}),
        (lambda: counts(standard(2) @ np.stack([X, X**2])), {"z": STEP}),
        (lambda: sample("y", dist.Normal(intercept(), spread()), obs=X), {"a": "normal", "tau": SLICE}),
        (change_point, {"before, after": STEP, "when": SLICE}),
        (by_a_loop, {"a, b": STEP, "x": SLICE}),
        (with_a_placebo, {"a": SLICE, "tau": SLICE}),
        (mixture, {"labels": "one of 2 values", "means, sds": f"{STEP}; given `labels`"}),
        (lambda: crossed(3), {"u, v": "multivariate normal"}),
        (lambda: crossed(50), {"u, v": f"{STEP}; `u` and `v` hold each other back"}),
        (rates, {"shape, rate": STEP, "theta": "gamma"}),
    ],
)
def test_the_planner_takes_only_sites_that_hold_each_other_back(program, expected):
    found = updates(program)
    assert {names: found.get(names, "")[: len(words)] for names, words in expected.items()} == expected


def with_fresh_data(model, rates_of):
    """A way to put new counts among the model's data."""

    def simulate(key, state, data):
        fresh = jax.random.poisson(key, rates_of(state)) * 1.0
        places = [np.array_equal(x, COUNTS) for x in model.data["constants"]]
        assert any(places)
        return state, data | {
            "constants": tuple(fresh if p else x for p, x in zip(places, data["constants"], strict=True))
        }

    return simulate


@pytest.mark.slow
def test_standardised_effects_pass_gewekes_test_under_any_lesson():
    def program():
        counts(intercept() + spread() * standard(5)[GROUP] + 0.1 * X)

    def prior(key, data):
        keys = jg.dist.split(key, 3)
        tau = jg.dist.Gamma(4, 8).sample(keys[1])
        return {"a": jax.random.normal(keys[0]), "tau": tau, "z": jax.random.normal(keys[2], (5,))}

    model = jg.from_numpyro(program)
    (block,) = model.kernel.blocks
    learnt = block.nothing_learnt({"a": (), "tau": (), "z": (5,)})
    learnt = learnt._replace(lessons=tuple(GENERATOR.uniform(0, 3, x.shape) for x in learnt.lessons))
    entries = dict(zip(jax.tree.leaves(block.learnt_keys), jax.tree.leaves(learnt), strict=True))

    def tuned(key, state, data):
        own_scales = {block.memory_keys.log_scale: jnp.full(7, -1.5)}
        return block.update(key, state | entries | own_scales, data)

    simulate = with_fresh_data(model, lambda s: jnp.exp(s["a"] + s["tau"] * s["z"][GROUP] + 0.1 * X))
    jg.calibration.geweke(0, replace(model, kernel=tuned), prior, simulate, chains=2000)


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [True, False])
def test_varying_slopes_mix_at_once_in_either_form(is_centred):
    """The reference weighs draws of the prior by the normal likelihood with the effects integrated out."""
    x, y = np.array([0.0, 1, 2, 3]), np.random.default_rng(1).normal([[1, 2, 3, 4]] + np.arange(6)[:, None] / 3, 0.5)

    def program():
        b, factor = sample("b", dist.Normal(1, 1).expand([2])), sample("L", dist.LKJCholesky(2, 1))
        root = sample("tau", dist.HalfNormal(np.ones(2)))[:, None] * factor
        deterministic("rho", factor[1, 0])
        own = (
            sample("z", dist.MultivariateNormal(b, scale_tril=root).expand([6]))
            if is_centred
            else b + standard(6, 2) @ root.T
        )
        sample("y", dist.Normal(own[:, :1] + own[:, 1:] * x, 0.5), obs=y)

    posterior = jg.sample(0, jg.from_numpyro(program), chains=64)["posterior"]
    assert posterior.attrs["sweeps"] <= 900
    generator, design = np.random.default_rng(0), np.column_stack([x**0, x])
    tau, rho = abs(generator.normal(size=(200_000, 2))), generator.uniform(-1, 1, 200_000)
    between = tau[:, None] * tau[..., None] * (np.eye(2) + rho[:, None, None] * (1 - np.eye(2)))
    own = design @ between @ design.T + 0.25 * np.eye(4)
    deviations, gap, of_mean = y - y.mean(0), y.mean(0) - design.sum(1), own / 6 + design @ design.T
    log_fit = -5 * np.linalg.slogdet(own)[1] - np.einsum("gi,nij,gj->n", deviations, np.linalg.inv(own), deviations)
    log_fit -= np.linalg.slogdet(of_mean)[1] + np.einsum("i,nij,j->n", gap, np.linalg.inv(of_mean), gap)
    assert_matches(posterior["tau"], tau, special.softmax(log_fit / 2))
    assert_matches(posterior["rho"], rho, special.softmax(log_fit / 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Do not rely on the mean and sd")
def test_a_horseshoe_has_its_spike_and_its_slab():
    y = np.array([0.3, -0.5, 6.0])

    def program():
        b = sample("b", dist.Normal(0, 0.3 * sample("local", dist.HalfCauchy(np.ones(3)))))
        sample("y", dist.Normal(b, 1), obs=y)

    local, log_scale = (
        jg.sample(0, jg.from_numpyro(program), chains=128)["posterior"]["local"],
        np.linspace(-14, 9, 4001),
    )
    for element, value in enumerate(y):
        log_fit = stats.norm.logpdf(value, 0, np.hypot(1, 0.3 * np.exp(log_scale))) - np.logaddexp(
            log_scale, -log_scale
        )
        assert_quantiles(np.log(local[..., element]), grid_quantiles(log_scale, log_fit))


@pytest.mark.slow
def test_gamma_effects_are_integrated_out_and_one_site_can_still_be_replaced():
    model = jg.from_numpyro(rates)
    assert "with theta integrated out" in str(model)
    shape, rate = np.linspace(0.01, 4, 400)[:, None], np.linspace(0.001, 4, 800)
    totals = np.bincount(GROUP, COUNTS)
    log_fit = sum(stats.nbinom.logpmf(total, shape, rate / (rate + 8)) for total in totals)
    weights = special.softmax(log_fit + stats.gamma.logpdf(shape, 4, scale=1 / 8) - rate)
    replaced = model.with_update("shape", jg.slice_sampler("shape", model.log_density, support="positive"))
    for each in (model, replaced):
        posterior = jg.sample(0, each, chains=128)["posterior"]
        assert_chain_mean(posterior["shape"], np.sum(weights * shape))
        assert_chain_mean(posterior["theta"][..., 0], np.sum(weights * (shape + totals[0]) / (rate + 8)))
    assert set(jg.check(0, model)["verdict"]) == {"agrees"}


@pytest.mark.slow
def test_a_bound_that_another_site_sets_is_kept():
    def program():
        first = sample("first", dist.Uniform(0, 1))
        sample("y", dist.Binomial(20, first + sample("second", dist.Uniform(0, 1 - first))), obs=17)

    model, grid = jg.from_numpyro(program), np.linspace(1e-6, 1 - 1e-6, 5001)
    assert STEP in str(model)
    first = jg.sample(0, model, chains=128)["posterior"]["first"]
    assert_quantiles(first, grid_quantiles(grid, stats.beta.logsf(grid, 18, 4) - np.log1p(-grid)))


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "expected"), [(20, "the prior's side"), (80, "the data's side")])
def test_the_heavier_of_two_far_modes_is_found(rows, expected):
    y = 2000.0 + np.tile([-2, -1, 0, 1, 2], rows // 5)

    def program():
        mu, sd = sample("mu", dist.Normal(0, 100)), sample("sd", dist.LogNormal(0, 10))
        sample("y", dist.Logistic(mu, sd), obs=y)

    mu = jg.sample(0, jg.from_numpyro(program), chains=64)["posterior"]["mu"].values
    # The data's mode costs the prior 200 in log density, and gains about 7 for each row.
    assert np.all(abs(mu - 2000) < 5) if expected == "the data's side" else np.all(mu < 1000)


@pytest.mark.parametrize("shape", [0.3, 5.0, 1e6, 3e7, 1e15])
def test_a_negative_binomial_keeps_its_digits_at_any_shape(shape):
    def program():
        sample(
            "y",
            dist.NegativeBinomial2(np.array([3.0, 40.0, 0.0]), sample("shape", dist.Exponential(1e-30))),
            obs=np.array([0, 55, 0]),
        )

    model = jg.from_numpyro(program)
    with jax.enable_x64(True), mpmath.workdps(50):
        k = mpmath.mpf(shape)
        exact = sum(
            mpmath.log(mpmath.binomial(y + k - 1, y) * (k / (k + m)) ** k * (m / (k + m)) ** y)
            for m, y in [(3, 0), (40, 55)]
        )
        found = model.log_density({"shape": shape}, model.data) - np.log(1e-30)
        assert float(found) == pytest.approx(float(exact), abs=1e-6)


@pytest.mark.slow
def test_no_chain_is_trapped_where_huge_shapes_round_to_noise():
    shares = np.array([0.2, 0.3, 0.5])
    seen = np.random.default_rng(2).multinomial(24, shares, 6)

    def program():
        p = sample("p", dist.Dirichlet(sample("size", dist.LogNormal(1, 1.5)) * shares).expand([6]))
        sample("y", dist.Multinomial(24, p), obs=seen)

    model, log_size = jg.from_numpyro(program), np.linspace(-5, 11, 1601)
    with jax.enable_x64(True):
        assert model.kernel.blocks[0].log_density({"size": 1e17}, model.data) == -np.inf
    log_fit = sum(stats.dirichlet_multinomial.logpmf(y, np.exp(log_size)[:, None] * shares, 24) for y in seen)
    quantiles = grid_quantiles(log_size, log_fit + stats.norm.logpdf(log_size, 1, 1.5))
    assert_quantiles(np.log(jg.sample(0, model)["posterior"]["size"]), quantiles)


@pytest.mark.slow
def test_a_narrow_mode_at_the_data_is_found_under_heavy_tailed_errors():
    """It costs the prior 58 in log density, and gains the likelihood about 6 for each row."""
    y = 27 + 0.04 * np.random.default_rng(1).normal(size=12)

    def program():
        mean = sample("a", dist.Normal(0, 2.5)) + sample("b", dist.Normal(0, 1)) * X[:12]
        sample("y", dist.StudentT(4, mean, sample("sd", dist.HalfCauchy(1))), obs=y)

    model = jg.from_numpyro(program)
    for key in range(6):
        with warnings.catch_warnings(action="ignore", category=jg.SamplingWarning):
            a = jg.sample(key, model, chains=64, draws=20)["posterior"]["a"]
        assert np.mean(abs(a - 27) < 1) > 0.9
