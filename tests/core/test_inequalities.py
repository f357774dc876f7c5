import numpy as np
import pytest
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from tests.monte_carlo import LEVELS, assert_matches, assert_quantiles

COVARIANCE = np.array([[1, 0.9, 0.2], [0.9, 2, -0.5], [0.2, -0.5, 1]])
KERNEL = jg.constrained_normal("x", lambda state, data: data["normal"], lambda state, data: data["inequalities"])


def model_of(normal, inequalities, init):
    return jg.Model(kernel=KERNEL, init={"x": init}, data={"normal": normal, "inequalities": inequalities})


@pytest.mark.parametrize("form", [{"covariance": COVARIANCE}, {"precision": np.linalg.inv(COVARIANCE)}], ids=list)
def test_more_inequalities_than_dimensions_against_rejection(form):
    matrix = np.array([[1, 0, 0], [-1, 1, 0], [1, 1, 1], [0, 2, -1], [2, 0, 0], [0, 0, 0]])
    lower, upper = np.array([0, 0, -np.inf, -1, -5, -1]), np.array([np.inf, np.inf, 3, 4, 3, 1])
    model = model_of(dist.MultivariateNormal([1, 0, 0], **form), (lower, matrix, upper), [0.2, 0.5, 0.0])
    starts = jg.starts.draw(0, model, 256)
    assert ((lower <= starts.values["x"] @ matrix.T) & (starts.values["x"] @ matrix.T <= upper)).all()
    assert starts.values["x"].std(0).min() > 0.2
    x = jg.sample(0, model, init=starts, draws=300)["posterior"]["x"]
    free = np.random.default_rng(0).multivariate_normal([1, 0, 0], COVARIANCE, 1_000_000)
    assert_matches(x, free[((lower <= free @ matrix.T) & (free @ matrix.T <= upper)).all(1)])


def test_a_vector_pressed_into_a_corner_slides_along_it():
    model = model_of(
        dist.MultivariateNormal([100, 0, -100], np.eye(3)), (0, np.diff(np.eye(3), axis=0), np.inf), [0, 1, 2]
    )
    idata = jg.sample(0, model, chains=256, draws=300)
    assert_quantiles(idata["posterior"]["x"].values.mean(-1), stats.norm(0, 3**-0.5).ppf(LEVELS))
    assert jg.summary(idata)["ess"].min() > 256 * 300 / 2


@pytest.mark.parametrize(
    ("normal", "inequalities", "message"),
    [
        (dist.Normal(0, 1), (0, np.eye(2), 1), "must be one dist.MultivariateNormal of size 2"),
        (dist.MultivariateNormal([0, 0], np.eye(2)), (np.eye(2), 1), r"must return \(lower, matrix, upper\)"),
        (dist.MultivariateNormal([0, 0], np.eye(2)), (50, np.eye(2), 60), "outside their supports or constraints"),
    ],
)
def test_mistakes_are_named(normal, inequalities, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.sample(0, model_of(normal, inequalities, [0.5, 0.5]), chains=4)
