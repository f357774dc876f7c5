"""What ready-made models can do, derived ones can: batches, predictions, leave-one-out, float32 and labelled data."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro import factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import sparse, stats

import jgibbs as jg
from jgibbs._workflow.results import as_arviz
from tests.derive.programs import GROUP, X, Y, groups, hierarchy
from tests.monte_carlo import assert_chain_mean, assert_same_posterior


def design(group, x, levels=5):
    return np.column_stack([x, np.eye(levels)[group]])


def exact(y, rows=slice(None), spread=2.0):
    """The mean and covariance of the slope and of five effects, of which the last has no data."""
    A, prior = design(GROUP, X)[rows], np.diag([spread**-2, 1, 1, 1, 1, 1])
    covariance = np.linalg.inv(prior + A.T @ A / 0.64)
    return covariance @ (prior @ [0, 1, 1, 1, 1, 1] + A.T @ y[rows] / 0.64), covariance


@pytest.fixture(scope="module")
def fit():
    model = jg.from_numpyro(groups, GROUP, X, Y)
    return model, jg.sample(0, model, chains=64, draws=200)


def assert_predictive(draws, A):
    mean, covariance = exact(Y)
    assert_chain_mean(draws, A @ mean)
    assert_chain_mean((draws - A @ mean) ** 2, np.diag(A @ covariance @ A.T) + 0.64)


def test_plates_name_the_axes_and_the_data_are_in_the_result(fit):
    posterior, observed, constants = (fit[1][name] for name in ("posterior", "observed_data", "constant_data"))
    assert posterior["effect"].dims == posterior["at_one"].dims == ("chain", "draw", "level")
    assert list(observed.data_vars) == ["y"] and np.array_equal(observed["y"], Y)
    assert constants["x"].dims == constants["group"].dims == ("row",) and np.array_equal(constants["x"], X)


def test_replicates(fit):
    replicates = jg.predict(1, *fit)["posterior_predictive"]["y"]
    assert replicates.dims == ("chain", "draw", "row")
    assert_predictive(replicates.values, design(GROUP, X))


@pytest.mark.parametrize("group", [[1, 4, 4], [0, 1, 0]], ids=["with a new group", "with fewer groups"])
def test_predictions_at_new_arguments(fit, group):
    found = jg.predict(1, *fit, group=group, x=[0, 1.0, 5])["predictions"]
    assert_predictive(found["y"].values, design(group, [0, 1.0, 5]))
    assert found["x"].values.tolist() == [0, 1, 5]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"x": [1.0]}, r"needs \['group'\] at the new rows too"),
        ({"z": [1.0]}, r"\['z'\] must be arguments of the program"),
        ({"x": np.ones((3, 2)), "group": [0, 0, 0]}, r"`x` must have the shape \(rows\)"),
        ({"x": [1.0, 2], "group": [3, -5]}, "index -5, which is out of range"),
    ],
)
def test_new_arguments_that_cannot_be_right(fit, inputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.predict(1, *fit, **inputs)


def test_leave_one_out_agrees_with_refitting(fit):
    expected = []
    for row, a in enumerate(design(GROUP, X)):
        mean, covariance = exact(Y, np.arange(12) != row)
        expected.append(stats.norm.logpdf(Y[row], a @ mean, np.sqrt(a @ covariance @ a + 0.64)))
    idata = jg.log_likelihood(*fit)
    assert_chain_mean(np.exp(np.array(expected) - idata["log_likelihood"]["y"].values)[..., :6], 1)
    loo = az.loo(idata)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(sum(expected), abs=0.3)


def with_draws(model, **draws):
    """A result that holds just these draws."""
    dims = {name: ["chain", "draw", *(f"{name}{axis}" for axis in range(np.ndim(x)))] for name, x in draws.items()}
    posterior = xr.Dataset(
        {name: (dims[name], np.broadcast_to(x, (8, 500, *np.shape(x)))) for name, x in draws.items()}
    )
    return model, as_arviz({"posterior": posterior.assign_coords(chain=range(8), draw=range(500))}, {"key": [0, 0]})


def test_log_likelihoods_of_censored_missing_and_multivariate_observations():
    table, life = np.array([[1, np.nan], [2, 3.0]]), np.array([0.5, np.nan, 2])

    def program():
        m, root = sample("m", dist.Normal()), sample("root", dist.LKJCholesky(2))
        sample("life", dist.RightCensoredDistribution(dist.Normal(m, 1), life > 1), obs=life)
        sample("table", dist.Poisson(jnp.exp(m)), obs=table)
        sample("pairs", dist.MultivariateNormal(0, scale_tril=root), obs=Y.reshape(6, 2))
        sample("prior", dist.Normal(0, 3), obs=m)

    root = np.array([[1, 0], [0.6, 0.8]])
    found = jg.log_likelihood(*with_draws(jg.from_numpyro(program), m=0.3, root=root))["log_likelihood"]
    assert set(found.data_vars) == {"life", "table", "pairs"}
    np.testing.assert_allclose(found["life"][0, 0], [stats.norm.logpdf(0.5, 0.3), stats.norm.logsf(2, 0.3)])
    np.testing.assert_allclose(found["table"][0, 0], stats.poisson.logpmf([1, 2, 3], np.exp(0.3)))
    np.testing.assert_allclose(
        found["pairs"][0, 0], stats.multivariate_normal.logpdf(Y.reshape(6, 2), cov=root @ root.T)
    )


def test_a_series_is_forecast_from_its_last_state():
    def program(y):
        def step(last, value):
            sample("y", dist.Normal(level := sample("level", dist.Normal(last, 1)), 0.5), obs=value)
            return level, None

        scan(step, 0.0, y)

    y = jg.predict(0, *with_draws(jg.from_numpyro(program, Y[:2]), level=[3.0, 7]), y=np.zeros(4))["predictions"]["y"]
    assert_chain_mean(y.values, [3, 7, 7, 7])
    assert_chain_mean((y.values - [3, 7, 7, 7]) ** 2, [0.25, 0.25, 1.25, 2.25])


def test_new_rows_get_labels_of_their_own():
    def program(x, y):
        with plate("row", len(x)):
            sample("y", dist.Normal(x + 10 * sample("z", dist.Bernoulli(0.3)), 1), obs=y)

    fit = with_draws(jg.from_numpyro(program, X[:3], Y[:3]), z=[1, 1, 1])
    assert_chain_mean(jg.predict(0, *fit, x=np.zeros(2))["predictions"]["y"].values, 3)
    with pytest.warns(jg.SamplingWarning, match="taken to be the fitted units"):
        assert_chain_mean(jg.predict(0, *fit, x=np.zeros(3))["predictions"]["y"].values, 10)


def test_units_that_meet_the_rows_by_position_keep_their_effects_with_a_warning():
    def panel(x, y):
        effect = sample("effect", dist.Normal().expand([len(x)]))
        sample("y", dist.Normal(effect[:, None] + x, 1), obs=y)

    fit = with_draws(jg.from_numpyro(panel, np.zeros((2, 6)), Y.reshape(2, 6)), effect=[4.0, 5])
    with pytest.warns(jg.SamplingWarning, match=r"fitted values of \['effect'\]"):
        assert_chain_mean(jg.predict(0, *fit, x=np.zeros((3, 6)))["predictions"]["y"].values[..., 0], [4, 5, 0])


def test_a_response_is_predicted_given_a_modelled_covariate():
    def program(x, y):
        x = sample("x", dist.Normal(sample("centre", dist.Normal()), 1), obs=x)
        with handlers.scope(prefix="part"):
            sample("y", dist.Normal(2 * x, 1), obs=y)

    fit = with_draws(jg.from_numpyro(program, X, Y), centre=5.0)
    found = jg.predict(0, *fit, x=[0, 10, np.nan])["predictions"]
    assert_chain_mean(found["part.y"].values, [0, 20, 10])
    assert_chain_mean(found["x"].values, 5)


def test_a_series_that_is_conditioned_from_outside_its_scan():
    def program(y, future=0):
        def step(last, _):
            return sample("y", dist.Normal(last + drift, 1)), None

        drift = sample("drift", dist.Normal())
        with handlers.condition(data={"y": y}):
            scan(step, 0.0, None, len(y) + future)

    fit = with_draws(jg.from_numpyro(program, np.array([3.0, 7])), drift=1.0)
    assert_chain_mean(jg.predict(0, *fit)["posterior_predictive"]["y"].values, [1, 4])
    path = jg.predict(0, *fit, future=2)["predictions"]["y"].values
    assert_chain_mean(path, [1, 4, 8, 9])
    assert_chain_mean((path[..., 3] - path[..., 2] - 1) ** 2, 1)


def test_a_response_that_the_program_computes_with_is_asked_for():
    def program(x, y):
        sample("y", dist.Normal(sample("b", dist.Normal()) * x, y.std()), obs=y)

    with pytest.raises(TypeError, match=r"needs \['y'\]"):
        jg.predict(0, *with_draws(jg.from_numpyro(program, X, Y), b=1.0), x=[1.0])


def test_a_global_that_changes_after_the_fit_changes_no_answer():
    def program():
        sample("residual", dist.Normal(), obs=Y - (b := sample("b", dist.Normal())) * x)
        sample("y", dist.Normal(b * x), obs=Y)

    x = X
    fit = with_draws(jg.from_numpyro(program), b=1.0)
    x = 100 * X
    found = jg.log_likelihood(*fit)["log_likelihood"]
    for name in ("residual", "y"):
        np.testing.assert_allclose(found[name][0, 0], stats.norm.logpdf(Y, X))
    with pytest.raises(ValueError, match="no longer computes what it did"):
        jg.predict(0, *fit)


def test_a_likelihood_that_is_written_as_a_factor():
    model = jg.from_numpyro(lambda y: factor("fit", -((y - sample("m", dist.Normal())) ** 2) / 2), Y)
    idata = jg.sample(0, model, chains=64, draws=100)
    assert_chain_mean(idata["posterior"]["m"], Y.sum() / 13)
    terms = jg.log_likelihood(model, idata)["log_likelihood"]["fit"]
    np.testing.assert_allclose(terms, -((Y - idata["posterior"]["m"].values[..., None]) ** 2) / 2)


def test_arguments_of_other_sorts():
    def program(y, case, weights, matrix):
        sample("y", dist.Normal(sample("m", dist.Normal()) * jnp.array(weights), 1), obs=y)

    model = jg.from_numpyro(program, np.ma.masked_equal([1, -999], -999), 3, [1.0, 2.0], sparse.eye_array(2))
    assert model.constants == ("case_", "weights") and np.isnan(model.observed["y"][1])
    with jax.enable_x64(True):
        assert model.log_density({"m": 0.0}, model.data) == pytest.approx(stats.norm.logpdf([0, 1]).sum())


@pytest.mark.slow
def test_float32_warns_of_a_regression_on_calendar_years():
    def program(year, y):
        sample("y", dist.Normal(sample("a", dist.Normal(0, 1e4)) + sample("b", dist.Normal(0, 1e4)) * year, 1), obs=y)

    year = np.tile(np.arange(2015.0, 2025), 20)
    model = jg.from_numpyro(program, year, (year - 2020) / 2 + np.random.default_rng(0).normal(size=200))
    with pytest.warns(jg.SamplingWarning, match="float32 is too coarse for the draw of `a, b`"):
        jg.sample(0, model, chains=16, draws=200, precision="float32")


@pytest.mark.slow
def test_a_batch_compiles_one_sweep_and_gives_each_case_its_posterior(compilations):
    generator = np.random.default_rng(0)
    cases = [(Y + 100 * generator.normal() + generator.normal(size=12), spread) for spread in np.linspace(0.1, 3, 20)]
    batch = jg.sample_batch(0, lambda case: jg.from_numpyro(groups, GROUP, X, *case), cases, chains=32, draws=100)
    assert sum("run_chunk" in str(details) for details in compilations) == 1
    assert_chain_mean(batch["posterior"]["slope"].values, [exact(y, spread=spread)[0][0] for y, spread in cases])


@pytest.mark.slow
def test_float32_gives_the_same_posterior():
    def program(group, y):
        hierarchy(group, y)
        rate = sample("rate", dist.Gamma(2, 1))
        scan(lambda total, x: (total + jax.nn.softplus(rate), sample("count", dist.Poisson(total), obs=x)), 1.0, group)

    model = jg.from_numpyro(program, GROUP, Y)
    wide, narrow = (jg.sample(0, model, chains=64, draws=400, precision=p)["posterior"] for p in ("float64", "float32"))
    for variable in wide.data_vars:
        assert narrow[variable].dtype.itemsize == 4
        assert_same_posterior(narrow[variable], wide[variable])
