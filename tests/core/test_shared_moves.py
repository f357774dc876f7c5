"""`collapsed`, `interweave` and `tabulated`. Chains start from exact draws, which a few sweeps must leave exact."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from tests.examples import pair, x_given_y, y_given_x
from tests.monte_carlo import assert_follows, assert_mean

pytestmark = pytest.mark.usefixtures("x64")
CHAINS = 20_000


def after(sweeps, kernel, states, data=None):
    final, _ = jg.run(0, kernel, states, data, draws=1, thin=sweeps)
    return {name: np.asarray(x) for name, x in final.items()}


# Three standard normals, every two of which have the correlation RHO.

RHO = 0.8
COVARIANCE = RHO + (1 - RHO) * np.eye(3)


def given(*others):
    slope = RHO / (1 + (len(others) - 1) * RHO)
    sd = np.sqrt(1 - len(others) * slope * RHO)
    return lambda state, data: dist.Normal(slope * sum(state[name] for name in others), sd)


def walk(name, *others):
    return jg.metropolis(name, lambda state, data: given(*others)(state, data).log_density(state[name]))


def triple(kernel=None, init="xyz"):
    kernel = kernel or jg.collapsed(jg.gibbs(x=given()), y=given("x"), z=given("x", "y"))
    return jg.Model(kernel=kernel, init=dict.fromkeys(init, 0.0))


def assert_keeps_the_triple(model):
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, CHAINS)
    final = after(3, model.kernel, dict(zip("xyz", draws.T, strict=True)))
    moved = np.column_stack([final[name] for name in "xyz"])
    assert np.all(np.mean(moved != draws, 0) > 0.5)
    assert_mean(moved[:, :, None] * moved[:, None, :], COVARIANCE)


@pytest.mark.parametrize(
    "kernel",
    [
        jg.collapsed(walk("x"), y=given("x"), z=given("x", "y")),
        jg.collapsed(jg.collapsed(jg.every(2, walk("x")), y=given("x")), z=given("x", "y")),
    ],
    ids=["flat", "nested"],
)
def test_a_collapsed_sweep_is_exact_and_says_what_is_stale(kernel):
    assert [(b.integrates_out, b.redraws) for b in kernel.blocks] == [(("y", "z"), False), (("z",), True), ((), True)]
    assert_keeps_the_triple(triple(kernel))


REPLACEMENTS = {
    "reads nothing stale": ("x", walk("x"), "metropolis(x), gibbs(y), gibbs(z)"),
    "reads all that is stale": ("x", walk("x", "y", "z"), "gibbs(y), gibbs(z), metropolis(x)"),
    "reads the first": ("x", walk("x", "y"), "gibbs(y), metropolis(x), gibbs(z)"),
    "reads the second": ("x", walk("x", "z"), "gibbs(y), gibbs(z), metropolis(x), gibbs(y), gibbs(z)"),
    "an exact redraw": ("y", jg.gibbs(y=given("x")), "gibbs(x), gibbs(y), gibbs(z)"),
    "Metropolis for a redraw": ("z", walk("z", "x", "y"), "gibbs(x), gibbs(y), gibbs(z), metropolis(z)"),
    "collapsed Metropolis for a redraw": ("y", walk("y", "x"), "gibbs(x), gibbs(y), metropolis(y), gibbs(z)"),
    "a rare redraw": (
        "z",
        jg.every(5, jg.gibbs(z=given("x", "y"))),
        "gibbs(x), gibbs(y), gibbs(z), gibbs(z) every 5 sweeps",
    ),
    "redraws that read each other": (
        ["y", "z"],
        jg.gibbs(z=given("x", "y"), y=given("x", "z")),
        "gibbs(x), gibbs(y), gibbs(z), gibbs(y), gibbs(z)",
    ),
}


@pytest.mark.parametrize("case", REPLACEMENTS)
def test_a_replacement_within_a_collapsed_sweep_is_exact(case):
    names, kernel, sweep = REPLACEMENTS[case]
    model = triple().with_update(names, kernel)
    assert_keeps_the_triple(model)
    assert repr(model.kernel) == f"Kernel({sweep})"


def test_a_redraw_stays_if_its_replacement_goes_before_the_collapse():
    sweep = jg.compose(jg.gibbs(x=given("y", "z")), jg.collapsed(jg.gibbs(y=given("x")), z=given("x", "y")))
    assert_keeps_the_triple(triple(sweep).with_update(["x", "z"], jg.gibbs(z=given("x", "y"), x=given("y", "z"))))


def test_a_replacement_can_be_replaced():
    once = triple().with_update(["y", "z"], jg.gibbs(z=given("x"), y=given("x", "z")))
    assert [block.integrates_out for block in once.kernel.blocks] == [("y", "z"), ("y",), ()]
    assert_keeps_the_triple(once.with_update("z", walk("z", "x")))


def test_a_variable_with_no_start_gets_one_before_the_redraw_reads_it():
    sweep = jg.collapsed(jg.gibbs(x=lambda state, data: dist.Normal(0, 1)), y=y_given_x)
    model = pair(kernel=sweep, init={"y": 0.0}, log_density=None).with_update("x", jg.gibbs(x=x_given_y))
    assert_follows(after(2, model.kernel, {"y": np.full(CHAINS, 9.0)}, model.data)["y"], stats.norm.cdf)


# theta ~ Normal(mu, sd), Y ~ Normal(theta, 1), mu ~ Normal(0, 1), and sd ~ Exponential(1).

Y = np.array([1.5, -0.5, 3.0])
SDS = np.linspace(0, 15, 30_001)


def population(state, data):
    return state["mu"], state["sd"]


def noncentred_density(state, data):
    residuals = Y - state["mu"] - state["sd"] * state["theta"]
    return -(residuals @ residuals + state["mu"] ** 2) / 2 - state["sd"]


def hierarchy(seed):
    """Exact draws, with the sd's by quadrature."""
    generator, variance = np.random.default_rng(seed), 1 + SDS**2
    fit = np.sum((Y - Y.mean()) ** 2) / variance + 2 * np.log(variance)
    mass = np.exp(-fit / 2 - SDS) * stats.norm.pdf(Y.mean(), 0, np.sqrt(1 + variance / 3))
    sd = np.interp(generator.random(CHAINS), mass.cumsum() / mass.sum(), SDS + SDS[1])
    precision = 1 + 3 / (1 + sd**2)
    mu = generator.normal(Y.mean() * (1 - 1 / precision), precision**-0.5)
    trust = (sd**2 / (1 + sd**2))[:, None]
    return {"sd": sd, "mu": mu, "theta": generator.normal(trust * Y + (1 - trust) * mu[:, None], np.sqrt(trust))}


NONCENTRED = jg.compose(
    jg.metropolis("mu", noncentred_density), jg.slice_sampler("sd", noncentred_density, support="positive")
)


def test_interweaving_keeps_a_hierarchical_posterior():
    before, other = hierarchy(0), hierarchy(1)
    moved = after(5, jg.interweave("theta", population, NONCENTRED), before)
    assert np.all(moved["sd"] != before["sd"])
    for summary in (lambda s: s["sd"], lambda s: s["mu"], lambda s: s["theta"], lambda s: s["theta"].T[2] * s["sd"]):
        assert_mean(summary(moved) - summary(other), 0)


def test_interweaving_tells_the_support_and_tunes_apart():
    kernel = jg.compose(NONCENTRED, jg.interweave("theta", population, NONCENTRED))
    assert len([name for name in after(1, kernel, hierarchy(0)) if name.startswith("_slice_sampler:sd")]) == 2
    start = {"mu": 0.0, "sd": 0.01, "theta": np.zeros(3)}
    model = jg.Model(kernel=jg.interweave("theta", population, NONCENTRED), init=start)
    assert np.all(jg.starts.dispersed(0, model, 100).values["sd"] > 0)


def test_vectors_of_effects_are_held_in_standard_units():
    generator = np.random.default_rng(0)
    z, (old, new) = generator.normal(size=(5, 3)), np.tril(generator.uniform(1, 2, (2, 3, 3)))
    kernel = jg.interweave(
        "theta",
        lambda state, data: (state["root"][0], state["root"]),
        lambda key, state, data: {"root": new, "_seen": state["theta"]},
        multivariate=True,
    )
    moved = kernel(0, {"theta": old[0] + z @ old.T, "root": old})
    np.testing.assert_allclose(moved["_seen"], z)
    np.testing.assert_allclose(moved["theta"], new[0] + z @ new.T)


def test_a_scale_that_reads_the_effects_gives_nan_and_not_a_bias():
    kernel = jg.interweave("theta", lambda state, data: (0, state["theta"].std()), lambda key, state, data: {})
    assert np.isnan(kernel(0, {"theta": Y})["theta"]).all()


# Tables


def power_density(state, data):
    """A gamma's, or with `b` a beta's."""
    x = state["x"]
    return (data["a"] - 1) * jnp.log(x) + ((data["b"] - 1) * jnp.log1p(-x) if "b" in data else -x)


def two_humps(state, data):
    return jnp.logaddexp(-((state["x"] + 6) ** 2) / 2, jnp.log(3.0) - (state["x"] - 6) ** 2 / 2)


@pytest.mark.parametrize(
    ("kernel", "data", "start", "cdf"),
    [
        (jg.tabulated("x", power_density, support="positive"), {"a": 0.3}, 5.0, stats.gamma(0.3).cdf),
        (
            jg.tabulated("x", power_density, support="unit_interval"),
            {"a": 2e6, "b": 6e6},
            0.9,
            stats.beta(2e6, 6e6).cdf,
        ),
        (jg.tabulated("x", two_humps), {}, 1e6, lambda x: (stats.norm.cdf(x, -6) + 3 * stats.norm.cdf(x, 6)) / 4),
    ],
    ids=["skewed", "narrow", "two humps, from far away"],
)
def test_a_table_soon_gives_independent_draws(kernel, data, start, cdf):
    assert_follows(after(20, kernel, {"x": np.full(CHAINS, start)}, data)["x"], cdf)


def test_a_poor_table_is_still_exact():
    def density(state, data):
        return power_density(state, {"a": state["a"]})

    before = np.random.default_rng(0).gamma(4, size=CHAINS)
    kernel = jg.tabulated("x", density, support="positive", approximation=power_density)
    x = after(10, kernel, {"x": before, "a": np.full(CHAINS, 4.0)}, {"a": 1.5})["x"]
    assert np.mean(x != before) > 0.5
    assert_follows(x, stats.gamma(4).cdf)


def test_mass_within_rounding_of_a_bound_gets_a_warning():
    kernel = jg.tabulated("x", power_density, support="unit_interval")
    with pytest.warns(jg.SamplingWarning, match="`x` has mass closer to a bound"):
        jg.sample(0, jg.Model(kernel=kernel, init={"x": 0.5}, data={"a": 1, "b": 0.05}), chains=64, max_rhat=2)


def run_once(kernel, data=None, **state):
    return kernel(0, state, jg.Model(kernel=kernel, init=state, data=data).data)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jg.collapsed(walk("x")), "needs at least one conditional"),
        (lambda: jg.collapsed(walk("x"), y=dist.Normal(0, 1)), "`y` must be a function"),
        (lambda: jg.collapsed(walk("x"), x=given()), "updates `x`, which is to be integrated out"),
        (lambda: jg.interweave(Y, population, NONCENTRED), "`effects` must be the name"),
        (lambda: jg.interweave("theta", (0, 1), NONCENTRED), "`loc_and_scale` must be a function"),
        (lambda: run_once(jg.interweave("x", given(), walk("x")), x=0.0), "must return a pair"),
        (
            lambda: run_once(jg.interweave("x", lambda state, data: (0, 1), walk("x"), multivariate=True), x=Y),
            "`scale` must be a square matrix",
        ),
        (lambda: jg.tabulated("x", two_humps, support="simplex"), "`support` must be an interval"),
        (lambda: jg.tabulated("x", two_humps, approximation=1), "`approximation` must be a function"),
        (lambda: run_once(jg.tabulated("x", two_humps), x=0.0), "`data`, which must be a dict"),
        (lambda: run_once(jg.tabulated("x", two_humps), {}, x=Y), "is for one number"),
        (lambda: run_once(jg.tabulated("y", two_humps), {}, y=0.0), "give an `approximation`"),
        (lambda: jg.tabulated("x", two_humps)(0, {"x": 0.0}, {}), "has no table yet"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
