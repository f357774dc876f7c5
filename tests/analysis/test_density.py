import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs._analysis.marginals import marginals, mean_of
from tests.monte_carlo import assert_mean

MU, SIGMA2 = stats.t(5, 0, 6**-0.5), stats.invgamma(2.5, scale=2.5)


def distance(density, exact):
    """The integrated absolute error."""
    return np.trapezoid(abs(density.values - exact(density["value"].values)), density["value"])


def draws_of(x):
    return xr.Dataset({"x": (("chain", "draw"), x.reshape(10, -1))})


@pytest.mark.parametrize(("name", "exact"), [("mu", MU), ("sigma2", SIGMA2)])
def test_100_conditionals_beat_1000_kernels(student, name, exact):
    model, idata = student
    errors = []
    for draw in range(0, 100, 5):
        sweep = idata["posterior"].isel(draw=[draw])
        few, many = (
            jg.density(model, sweep.isel(chain=slice(100)), name),
            jg.density(model, sweep, name, method="kernel"),
        )
        assert (few.attrs, many.attrs) == (
            {"method": "Rao-Blackwell", "draws": 100},
            {"method": "kernel", "draws": 1000},
        )
        errors.append([distance(few, exact.pdf), distance(many, exact.pdf)])
    print("Mean integrated absolute errors:", np.mean(errors, 0))
    assert np.mean(errors, 0)[0] < np.mean(errors, 0)[1]


def test_the_grid_integral_mode_and_mean(student):
    density = jg.density(*student, "sigma2")
    assert density.dims == ("value",)
    # Over seeds, these errors have sds of about 0.003, 0.005 and 0.007.
    assert distance(density, SIGMA2.pdf) < 0.02
    assert (density["mode"], density["mean"]) == pytest.approx((2.5 / 3.5, 2.5 / 1.5), abs=0.035)
    assert density["integral"] == pytest.approx(1, abs=0.002)
    np.testing.assert_allclose(jg.density(*student, "sigma2", [-1, 1]), [0, SIGMA2.pdf(1)], rtol=0.02)


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda d: jnp.sqrt(d["sigma2"]), lambda s: 2 * s * SIGMA2.pdf(s * s)),
        (lambda d: 1 / d["sigma2"], stats.gamma(2.5, scale=0.4).pdf),
    ],
)
def test_a_monotone_function(student, function, exact):
    density = jg.density(*student, "sigma2", function=function, max_draws=2000)
    assert density.attrs["method"] == "Rao-Blackwell" and distance(density, exact) < 0.03


def test_a_function_of_two_variables_that_is_monotone_in_one(student):
    density = jg.density(*student, "mu", function=lambda d: d["mu"] / jnp.sqrt(d["sigma2"] / 6), max_draws=100)
    assert distance(density, stats.norm.pdf) < 0.005  # each conditional is the exact answer


@pytest.mark.parametrize(
    "exact", [stats.expon(), stats.invgamma(1), stats.norm(50)], ids=["high at 0", "skewed", "free"]
)
def test_a_kernel_estimate_respects_a_bound(exact):
    density = jg.density(None, draws_of(exact.rvs(10_000, np.random.default_rng(0))), "x")
    assert density["value"].min() >= 0 and distance(density, exact.pdf) < 0.06
    assert density.values[0] == pytest.approx(exact.pdf(density["value"][0]), abs=0.15)


def test_discrete_variables_get_probabilities():
    density = jg.density(None, draws_of(np.repeat([2, 4], [30, 70])), "x")
    assert density.attrs["method"] == "frequencies" and density.to_series().to_dict() == {2: 0.3, 3: 0, 4: 0.7}


@pytest.mark.slow
def test_arrays_labels_and_variables_that_were_not_stored():
    conditionals = {
        "_scale": lambda state, data: dist.InverseGamma(2, 2),
        "x": lambda state, data: dist.Normal(np.array([0, 100]), jnp.sqrt(state["_scale"])),
        "S": lambda state, data: dist.InverseWishart(9, np.eye(2)),
        "k": lambda state, data: dist.Categorical([1, 0, 3]),
    }
    model = jg.Model(kernel=jg.gibbs(**conditionals), init={"k": 0}, dims={"x": "site"}, coords={"site": ["a", "b"]})
    idata = jg.sample(0, model, chains=100, draws=100)
    x = jg.density(model, idata, "x")
    assert x.attrs["method"] == "Rao-Blackwell" and distance(x.sel(site="b"), stats.t(4, 100).pdf) < 0.03
    assert jg.density(model, idata, "x[b]")["mean"] == 100
    S = jg.density(model, idata, "S")
    assert S["method"].values.tolist() == [["Rao-Blackwell", "kernel"], ["kernel", "Rao-Blackwell"]]
    assert distance(S[1, 1], stats.invgamma(4, scale=0.5).pdf) < 1e-9
    np.testing.assert_allclose(jg.density(model, idata, "k"), [0.25, 0, 0.75])


def test_a_conditional_that_needs_what_keep_dropped_gives_way_to_a_kernel_estimate(student):
    assert jg.density(student[0], student[1]["posterior"]["mu"].to_dataset(), "mu").attrs["method"] == "kernel"


def test_a_grid_that_misses_spikes_gets_a_warning():
    kernel = jg.gibbs(y=lambda state, data: dist.Normal(0, 1), x=lambda state, data: dist.Normal(state["y"], 1e-6))
    model = jg.Model(kernel=kernel, init={"y": 0.0})
    with pytest.warns(jg.SamplingWarning, match="integrates to"):
        jg.density(model, jg.sample(0, model, chains=100, draws=100), "x")


@pytest.mark.parametrize(
    "joint",
    [
        dist.Dirichlet([1, 2, 5]),
        dist.Wishart(4, [[2]]),
        dist.MultivariateNormal([1, 2], precision=[[2, 1], [1, 1]]),
        dist.Truncated(dist.Normal(1, 2), [0, 90]),
        dist.Truncated(dist.InverseGamma(3, 2), 0.5, [1, np.inf]),
        dist.TruncatedUnion(dist.Gamma([2, 3], 1), [(0, 1), (3, 5)]),
        dist.Binomial([5, 9], 0.3),
    ],
    ids=lambda d: type(d).__name__,
)
def test_marginals_and_their_means(joint):
    with jax.enable_x64(True):
        draws = np.asarray(joint.sample(0, (20_000, *joint._batch_shape())))
        elements = jax.jit(marginals, static_argnums=1)(joint, draws.shape[1:])
        draws, cut = draws.reshape(20_000, -1), np.quantile(draws, 0.2, axis=0).ravel()
        assert_mean(draws, np.asarray(jax.jit(mean_of)(elements)))
        assert_mean(draws <= cut, np.asarray(elements.cdf(cut)))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sigma", {}, r"such as \['sigma2'\]"),
        ("mu", {"grid": [1, 0]}, "`grid` must be a vector of increasing"),
        ("mu", {"method": "kde"}, "`method` must be"),
        ("mu", {"function": lambda d: d["mu"] ** 2, "max_draws": 100}, "must be strictly monotone in `mu`"),
    ],
)
def test_mistakes_are_named(student, name, options, message):
    with pytest.raises(ValueError, match=message):
        jg.density(*student, name, **options)
