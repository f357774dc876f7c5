import jax
import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from tests.monte_carlo import assert_chain_mean, assert_masses, assert_matches, assert_mean, obeys, rejection


def from_data(state, data):
    return data["conditional"]


def model_of(conditional, order, init, **options):
    return jg.Model(
        kernel=jg.ordered("x", from_data, order, **options), init={"x": init}, data={"conditional": conditional}
    )


def test_two_normals_in_order_are_not_the_sorted_pair():
    x = jg.sample(0, model_of(dist.Normal([1, 0], 1), "increasing", [0.0, 1.0]), chains=256, draws=300)["posterior"][
        "x"
    ]
    assert_chain_mean(x, [0.083647, 0.916353])


A, B = np.array([3, 0.7, 6, 2, 4]), np.array([2, 1, 3, 3, 1.5])
CAPS = np.array([3, 1, 4, 2, 5.0])
FAMILIES = {
    "normal": (dist.Normal(A / 4, B / 2), stats.norm(A / 4, B / 2), "increasing"),
    "gamma": (dist.Gamma(A, B), stats.gamma(A, scale=1 / B), "unimodal"),
    "inverse gamma": (dist.InverseGamma(A, B), stats.invgamma(A, scale=B), 1),
    "beta": (dist.Beta(A, B), stats.beta(A, B), "decreasing"),
    "exponential": (dist.Truncated(dist.Exponential(1 / B), 0, CAPS), stats.truncexpon(CAPS / B, scale=B), 3),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_exact_draws_stay_exact_and_forget_where_they_were(family):
    ours, scipys, order = FAMILIES[family]
    generator = np.random.default_rng(0)
    start, reference = np.array_split(rejection(lambda n: scipys.rvs((n, 5), generator), order, 20_000), 2)
    with jax.enable_x64(True):
        final, _ = jg.run(0, jg.ordered("x", from_data, order), {"x": start}, {"conditional": ours}, draws=1, thin=25)
    x = np.asarray(final["x"])
    assert obeys(x, order).all()
    assert_matches(np.hstack([x, np.diff(x)])[:, None], np.hstack([reference, np.diff(reference)]))
    assert_mean((x[:, 2] > np.median(x[:, 2])) == (start[:, 2] > np.median(start[:, 2])), 0.5)


@pytest.mark.parametrize(
    ("weights", "masses"), [(None, [0.25] * 4), (lambda data: np.zeros(4), [1 / 8, 3 / 8, 3 / 8, 1 / 8])]
)
@pytest.mark.slow
def test_with_no_data_the_peak_has_its_prior(weights, masses):
    model = model_of(dist.Normal(0, 1), "unimodal", np.zeros(4), log_peak_weights=weights)
    x = jg.sample(0, model, chains=4096, draws=100, max_rhat=1.2)["posterior"]["x"].values
    assert_masses(x[:, -1].argmax(1), masses)


@pytest.mark.slow
def test_a_pile_moves_as_one_when_the_data_contradict_the_order():
    means = np.linspace(50, -50, 20)
    idata = jg.sample(0, model_of(dist.Normal(means, 1), "increasing", means), chains=256, draws=400)
    x = idata["posterior"]["x"].values
    # Equal variances leave the average unconstrained. Single sites would need some 100,000 sweeps to move it.
    assert_matches(x.mean(-1), stats.norm(0, 20**-0.5).rvs(100_000, np.random.default_rng(0)))
    assert jg.summary(idata)["ess"].min() > x[..., 0].size / 5


@pytest.mark.parametrize("order", ["increasing", 2, "unimodal"])
def test_starts_obey_the_order_and_the_bounds_and_are_spread_out(order):
    x = jg.starts.draw(0, model_of(FAMILIES["exponential"][0], order, np.full(5, 0.5)), 500).values["x"]
    assert obeys(x, order).all() and (x <= CAPS).all() and (x > 0).all()
    assert x.std(0).min() > 0.1
    assert len(set(x.argmax(1))) == 5 or order != "unimodal"


def test_neighbours_that_underflow_together_get_a_warning():
    with pytest.warns(jg.SamplingWarning) as seen:
        jg.sample(0, model_of(dist.Gamma(0.001, 1), "increasing", [1.0, 2.0]), chains=64, draws=200)
    assert any("closer to a bound than floats can resolve" in str(warning.message) for warning in seen)


def test_a_block_that_breaks_the_order_is_reported():
    kernel = jg.compose(jg.ordered("x", from_data, "increasing"), lambda key, state, data: {"x": -state["x"]})
    model = jg.Model(kernel=kernel, init={"x": [0.0, 1.0]}, data={"conditional": dist.Normal(0, 1)})
    with pytest.raises(FloatingPointError, match=r"ordered\(x, 'increasing'\) gave NaN or infinity at sweep 1 "):
        jg.sample(0, model, chains=4)


@pytest.mark.parametrize(
    ("conditional", "order", "init", "message"),
    [
        (dist.Normal(0, 1), "rising", None, '`order` must be None, "increasing"'),
        (dist.Normal(0, 1), 2, None, "peak at 2, which is out of range"),
        (dist.StudentT(3), 0, None, "must be a dist.Normal, Gamma"),
        (dist.Normal([0, 0, 0], 1), 0, None, "its conditional has shape"),
        (
            dist.Truncated(dist.Normal(0, 1), [2, 0], [3, 1]),
            "increasing",
            None,
            "outside their supports or constraints",
        ),
        (dist.Normal(0, 1), "increasing", {"x": [1, 0]}, r"`init\['x'\]` must obey the model's order"),
    ],
)
def test_mistakes_are_named(conditional, order, init, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.sample(0, model_of(conditional, order, [0.0, 1.0]), init=init, chains=4)
