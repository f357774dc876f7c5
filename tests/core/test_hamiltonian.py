"""The gradient kernel in sweeps of one's own."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs._kernels.hamiltonian.metric import Metric, estimated
from tests.monte_carlo import assert_chain_mean, assert_follows, assert_mean

pytestmark = pytest.mark.usefixtures("x64")
SUPPORTS = {
    "sd": "positive",
    "weights": "simplex",
    "steps": "increasing",
    "factor": "correlation_factor",
    "matrix": "positive_definite",
    "first": "unit_interval",
    "second": lambda state, data: (0, 1 - state["first"]),
}


def observation_mean(state):
    parts = state["weights"][:2], state["steps"], state["factor"][2], state["matrix"][1], state["second"][None]
    return jnp.concatenate(parts)


def log_joint(state, data):
    """The correlation matrix is uniform."""
    return (
        dist.Gamma(8, 8).log_density(state["sd"])
        + dist.Dirichlet([2, 3, 4]).log_density(state["weights"])
        - jnp.sum(state["steps"] ** 2) / 2
        + jnp.log(state["factor"][1, 1])
        + dist.Wishart(6, np.eye(2) / 6).log_density(state["matrix"])
        - jnp.log(1 - state["first"])
        + dist.Normal(observation_mean(state), state["sd"]).log_density(data["y"]).sum()
    )


def prior(key, data):
    keys = dist.split(key, 6)
    scatter = dist.Wishart(4, np.eye(3)).sample(keys[3])
    first, share = jax.random.uniform(keys[5], (2,))
    return {
        "sd": dist.Gamma(8, 8).sample(keys[0]),
        "weights": dist.Dirichlet([2, 3, 4]).sample(keys[1]),
        "steps": jnp.sort(jax.random.normal(keys[2], (3,))),
        "factor": jnp.linalg.cholesky(scatter) / jnp.sqrt(jnp.diag(scatter))[:, None],
        "matrix": dist.Wishart(6, np.eye(2) / 6).sample(keys[4]),
        "first": first,
        "second": share * (1 - first),
    }


def simulate(key, state, data):
    return state, {"y": dist.Normal(observation_mean(state), state["sd"]).sample(key)}


def of_every_support(density=log_joint):
    kernel = jg.hamiltonian(list(SUPPORTS), density, support=SUPPORTS)
    return jg.Model(kernel=kernel, init=prior, data={"y": np.zeros(11)}, log_density=log_joint)


def with_any_tuning(model):
    """As if a pilot had learnt nonsense."""
    (block,), generator = model.kernel.blocks, np.random.default_rng(0)
    noise = generator.normal(0, 0.1, (14, 14))
    metric = Metric(generator.uniform(0.3, 0.6, 14), np.eye(14) + noise + noise.T)
    learnt = block.nothing_learnt({name: x.shape for name, x in prior(0, None).items()})
    learnt = learnt._replace(is_ready=np.array(True), most_steps=4, caution=0.3, metric=metric)
    entries = dict(zip(jax.tree.leaves(block.learnt_keys), jax.tree.leaves(learnt), strict=True))

    def tuned(key, state, data):
        return block.update(key, state | entries, data)

    return replace(model, kernel=tuned)


@pytest.mark.slow
def test_every_support_passes_gewekes_test_under_any_tuning():
    jg.calibration.geweke(0, with_any_tuning(of_every_support()), prior, simulate, chains=2000)


@pytest.mark.slow
@pytest.mark.thorough
def test_gewekes_test_would_notice_a_lost_jacobian():
    model = of_every_support(lambda state, data: log_joint(state, data) - jnp.log(state["factor"][2, 2]))
    with pytest.raises(ValueError, match="factor"):
        jg.calibration.geweke(0, with_any_tuning(model), prior, simulate, chains=2000)


@pytest.mark.slow
def test_every_support_is_calibrated_after_each_chain_has_tuned_itself():
    jg.calibration.simulation_based(0, of_every_support(), prior, simulate, replicates=1000, warmup=60, thin=6)


def target(state, data):
    return data.log_density(state["x"])


def test_chains_tune_their_own_scales_from_far_away_and_then_stop():
    sds, kernel = np.array([1e-4, 1, 1e4]), jg.hamiltonian("x", target)
    tuned = jg.run(0, kernel, {"x": np.full((2000, 3), 1000.0)}, dist.Normal(0, sds), draws=1, warmup=150)[0]
    later, draws = jg.run(0, kernel, tuned, dist.Normal(0, sds), draws=1, thin=30, first_sweep=151)
    assert_follows(draws["x"] / sds, stats.norm.cdf)
    for name in ("_hamiltonian:x:log_scale", "_hamiltonian:x:log_step"):
        np.testing.assert_array_equal(later[name], tuned[name])


def test_a_gap_and_a_gradient_of_nan_cost_no_exactness():
    def two_pieces(state, data):
        x = state["x"]
        return jnp.where((x > 0.2) & (x < 0.5), -jnp.inf, jnp.where(x > 2, jnp.sqrt(x - 2), 0))

    start = np.random.default_rng(0).uniform(0, 0.7, 100_000)
    start += 0.3 * (start > 0.2)
    x = jg.run(0, jg.hamiltonian("x", two_pieces, support={"x": "unit_interval"}), {"x": start}, draws=1)[0]["x"]
    assert np.mean(x != start) > 0.2
    assert_follows(x, lambda x: (np.minimum(x, 0.2) + np.maximum(x - 0.5, 0)) / 0.7)


@pytest.mark.parametrize("size", [6, 400])
def test_the_metric_of_a_normal_is_found_from_points_that_are_not_its_draws(size):
    generator = np.random.default_rng(0)
    sds, axis = 10 ** generator.uniform(-3, 3, size), generator.normal(size=size) / np.sqrt(size)
    covariance = (np.eye(size) + 400 * np.outer(axis, axis)) * np.outer(sds, sds)
    points = generator.multivariate_normal(np.zeros(size), np.eye(size) + 100 * np.outer(axis, axis), 600) * sds
    metric, _ = estimated(points, -np.linalg.solve(covariance, points.T).T, Metric.unit(size), np.arange(0))
    root = metric.scale[:, None] * metric.mixed(np.eye(size))
    variances = np.linalg.eigvalsh(np.linalg.solve(root, np.linalg.solve(root, covariance).T))
    assert variances.max() / variances.min() < (1.001 if size == 6 else 6)


def funnel(state, data):
    return -(state["v"] ** 2) / 4.5 + dist.Normal(0, jnp.exp(state["v"] / 2)).log_density(state["x"]).sum()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Do not rely on the mean and sd")
def test_no_chain_freezes_in_a_neck_and_divergences_are_counted():
    model = jg.Model(kernel=jg.hamiltonian(["v", "x"], funnel), init={"v": 0.0, "x": np.ones(5)}, log_density=funnel)
    posterior = jg.sample(0, model, chains=128)["posterior"]
    assert posterior.attrs["converged"] and posterior.attrs["divergences"] > 0
    assert_chain_mean(posterior["v"] < -3, stats.norm.cdf(-2))


def regression(state, data):
    residuals = data["y"] - data["X"] @ state["b"]
    return (len(residuals) / 2 - 1) * jnp.log(state["precision"]) - state["precision"] * jnp.sum(residuals**2) / 2


def precision_given_rest(state, data):
    return dist.Gamma(len(data["y"]) / 2, jnp.sum((data["y"] - data["X"] @ state["b"]) ** 2) / 2)


def on_calendar_years(seed):
    years = np.arange(1990.0, 2020)
    data = {"X": np.column_stack([years**0, years]), "y": np.random.default_rng(seed).normal(0.3 * years, 2)}
    kernel = jg.compose(jg.hamiltonian("b", regression), jg.gibbs(precision=precision_given_rest))
    return jg.Model(kernel=kernel, init={"b": np.zeros(2), "precision": 1.0}, data=data, log_density=regression)


def slope_cdf(model):
    fit = stats.linregress(model.data["X"][:, 1], model.data["y"])
    return stats.t(28, fit.slope, fit.stderr).cdf


@pytest.mark.slow
@pytest.mark.parametrize("init", [None, {"b": [500.0, -20.0], "precision": 1e3}])
def test_the_pilot_learns_a_thin_ridge_beside_a_gibbs_step(init):
    model = on_calendar_years(0)
    posterior = jg.sample(0, model, init=init)["posterior"]
    assert posterior.attrs["sweeps"] <= 900
    assert_follows(posterior["b"][:, -1, 1], slope_cdf(model))


@pytest.mark.slow
def test_each_case_of_a_batch_learns_its_own_ridge():
    slopes = jg.sample_batch(0, on_calendar_years, range(3), draws=200)["posterior"]["b"].values[..., 1]
    for case in range(3):
        assert_mean(slope_cdf(on_calendar_years(case))(slopes[..., case]).mean(1), 0.5, slack=0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_draws_do_not_depend_on_the_other_chains_or_on_resuming(tmp_path):
    model, settings = on_calendar_years(0), {"warmup": 20, "max_rhat": 9, "init": {"b": [0, 0.3], "precision": 1.0}}
    whole = jg.sample(0, model, chains=16, draws=12, **settings)["posterior"]["b"]
    jg.sample(0, model, chains=8, draws=6, checkpoint=tmp_path, **settings)
    resumed = jg.sample(0, model, chains=8, draws=12, checkpoint=tmp_path, **settings)["posterior"]["b"]
    np.testing.assert_allclose(resumed, whole[:8], 1e-3, 1e-2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains start from")
def test_frequent_divergences_are_warned_of():
    def walled(state, data):
        return jnp.where(state["x"] > 0, -state["x"], -jnp.inf)

    model = jg.Model(kernel=jg.hamiltonian("x", walled), init={"x": 1.0}, log_density=walled)
    with pytest.warns(jg.SamplingWarning, match="Hamiltonian steps of x diverged.*declare any bound"):
        jg.sample(0, model, chains=32, draws=300, max_rhat=2)


@pytest.mark.parametrize(
    ("names", "support", "message"),
    [
        ([], None, "`names` must be one or more distinct"),
        (["x", "x"], None, "`names` must be one or more distinct"),
        ("x", "positive", "`support` must be a dict"),
        ("x", {"y": "positive"}, r"`support` names \['y'\]"),
        ("x", {"x": "discrete"}, "must be continuous"),
        ("x", {"x": "postive"}, "`support` must be one of"),
    ],
)
def test_mistakes_are_named(names, support, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.hamiltonian(names, target, support=support)


def test_bounds_may_not_read_a_later_variable():
    kernel = jg.hamiltonian(["x", "y"], target, support={"x": lambda state, data: (0, state["y"])})
    with pytest.raises(ValueError, match=r"bounds of `x` read `y`.*Put `y` before"):
        jg.run(0, kernel, {"x": [0.5], "y": [1.0]}, dist.Normal(0, 1), draws=1)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_scattered_starts_are_put_in_order_and_within_bounds(precision):
    def log_density(state, data):
        return -jnp.sum(state["x"] ** 2) / 2 - (state["above"] - state["x"][-1])

    support = {"x": "increasing", "above": lambda state, data: (state["x"][-1], jnp.inf)}
    kernel = jg.hamiltonian(["x", "above"], log_density, support=support)
    model = jg.Model(kernel=kernel, init={"x": [0, 0.1, 0.2, 0.3], "above": 0.4})
    last = jg.sample(0, model, chains=256, precision=precision)["posterior"].isel(draw=-1)
    assert_follows(last["x"][:, -1], lambda x: stats.norm.cdf(x) ** 4)
    assert_follows(last["above"] - last["x"][:, -1], stats.expon.cdf)
