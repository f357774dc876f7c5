"""Which update each site gets. Nothing here samples."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample

import jgibbs as jg
from tests.derive.helpers import updates

Y, INDEX = np.array([0.5, 1.5, 1.0, 2.0]), np.array([0, 1, 1, 2])
NOT_LINEAR = "slice sampling; no exact update: the mean of `y` (Normal) is not linear in it"


@jax.custom_jvp
def mislabelled(x):
    return 2 * x


mislabelled.defjvp(lambda primals, tangents: (mislabelled(*primals), tangents[0]))


@pytest.mark.parametrize(
    ("link", "expected"),
    [
        (lambda x: 2 * x[INDEX] - 1, "normal"),
        (lambda x: np.eye(3)[INDEX] @ x / 3, "normal"),
        (lambda x: jnp.where(Y > 1, jnp.concatenate([x[::-1], jnp.ones(1)]), x[0]), "normal"),
        (lambda x: x[INDEX] + x[0], "multivariate normal; 3 numbers together"),
        (lambda x: jnp.zeros(4).at[:2].set(x[:2].sum()), "multivariate normal; 2 groups of up to 2 numbers"),
        (lambda x: jnp.cumsum(x)[INDEX], "multivariate normal; 3 numbers together"),
        # Each of these is linear at nearly every point that one might probe.
        (lambda x: jnp.minimum(x, 1e6)[INDEX], NOT_LINEAR),
        (lambda x: jnp.where(x > 1e6, 0, x)[INDEX], NOT_LINEAR),
        (lambda x: (x + 1e-12 * x * x)[INDEX], NOT_LINEAR),
        (lambda x: mislabelled(x)[INDEX], NOT_LINEAR),
        (lambda x: jax.lax.stop_gradient(x)[INDEX], NOT_LINEAR),
        (lambda x: jnp.sort(x)[INDEX], "Hamiltonian step; `x` has " + NOT_LINEAR.removeprefix("slice sampling; ")),
    ],
)
def test_links_to_a_normal_mean(link, expected):
    def program():
        sample("y", dist.Normal(link(sample("x", dist.Normal(0, 1).expand([3]))), 1), obs=Y)

    assert updates(program)["x"] == expected


@pytest.mark.parametrize(
    ("prior", "child", "expected"),
    [
        (dist.Gamma(2, 1), lambda x: dist.Normal(0, 1 / jnp.sqrt(x * Y)), "gamma"),
        (dist.InverseGamma(2, 1), lambda x: dist.Normal(0, 3 * x**0.5), "inverse gamma"),
        (dist.Uniform(0, 9), lambda x: dist.Normal(0, x), "truncated inverse gamma, of its square"),
        (dist.Exponential(1), lambda x: dist.Exponential(jnp.where(Y > 1, x, 2)), "gamma"),
        (dist.Gamma(2, 1), lambda x: dist.Normal(0, x), "slice sampling"),
        (dist.Gamma(2, 1), lambda x: dist.Exponential(x + 1), "slice sampling"),
        (dist.Gamma(2, 1), lambda x: dist.Gamma(x, 1), "slice sampling"),
        (dist.HalfNormal(1), lambda x: dist.Normal(0, x), "slice sampling"),
        (dist.TruncatedNormal(0, 1, low=0), lambda x: dist.Normal(x, 1), "truncated normal"),
        (
            dist.Normal(0, 1),
            lambda x: dist.TruncatedNormal(x, 1, low=0),
            "slice sampling; no exact update: it is in the truncation term of `y`",
        ),
        (dist.Gamma(2, 1), lambda x: dist.Uniform(0, 2 + x), "slice sampling"),
    ],
)
def test_scales_rates_and_bounds(prior, child, expected):
    assert updates(lambda: sample("y", child(sample("x", prior)), obs=Y))["x"].startswith(expected)


@pytest.mark.parametrize(
    ("link", "exact"),
    [(lambda p: p, True), (lambda p: p * (Y > 0.7), True), (lambda p: p / 2, False), (lambda p: 0.1 + 0.8 * p, False)],
)
def test_a_beta_needs_the_probability_itself(link, exact):
    found = updates(lambda: sample("y", dist.Bernoulli(link(sample("p", dist.Beta(2, 2)))), obs=1.0 * (Y > 1)))
    assert (found.get("p") == "beta") == exact


def test_sites_join_only_if_they_are_linear_together():
    def program(mean):
        sample("y", dist.Normal(mean(sample("a", dist.Normal()), sample("b", dist.Normal())), 1), obs=Y)

    assert list(updates(program, lambda a, b: a + b * Y)) == ["a, b"]
    assert updates(program, lambda a, b: a * b)["a, b"].startswith("Hamiltonian step; `a` and `b` hold each other")


def test_a_latent_label_picks_one_component_at_a_time():
    def program():
        weights, means = sample("weights", dist.Dirichlet(np.ones(3))), sample("means", dist.Normal().expand([3]))
        precisions, labels = (
            sample("precisions", dist.Gamma(2, 2).expand([3])),
            sample("labels", dist.Categorical(weights).expand([4])),
        )
        sample("y", dist.Normal(means[labels], precisions[labels] ** -0.5), obs=Y)

    expected = {"weights": "Dirichlet", "means": "normal", "precisions": "gamma", "labels": "one of 3 values"}
    assert updates(program) == expected


def test_a_program_can_run_in_float32_before_and_after():
    x = np.linspace(0, 1, 4) + 1e-10

    def program():
        return sample("y", dist.Normal(sample("b", dist.Normal()) * x, 1), obs=Y), jnp.ones(()) * x

    jax.jit(numpyro.handlers.seed(program, 0))()
    model = jg.from_numpyro(program)
    assert any(np.array_equal(constant, x) for constant in model.data["constants"])
    assert numpyro.handlers.seed(program, 0)()[1].dtype == np.float32


def test_a_plate_of_100000_elements_lowers_to_the_program_of_100_and_has_no_dense_matrix():
    def program(y):
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("rows", len(y)):
            sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), 1), obs=y)

    lines = []
    for size in (100, 100_000):
        model = jg.from_numpyro(program, np.linspace(0, 9, size))
        with jax.enable_x64(True):
            state = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(size)}
            text = jax.jit(model.kernel).lower(jax.random.key(0), state, model.data).as_text()
        lines.append((text.count("\n"), len(text)))
        assert f"{size}x{size}" not in text
    assert lines[1][0] < 1.02 * lines[0][0] and lines[1][1] < 1.2 * lines[0][1]


runs = []


def changing():
    runs.append(sample(f"x{len(runs)}", dist.Normal()))


def subsampled():
    with numpyro.plate("rows", 4, subsample_size=2):
        sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (changing, "structure changes between runs, at the site `x0`"),
        (
            lambda: sample("y", dist.Normal(1 if sample("x", dist.Normal()) > 5 else 0), obs=1.0),
            "After the site `x`.* branches",
        ),
        (subsampled, "The plate `rows` subsamples"),
        (lambda: sample("x", dist.Normal(numpyro.param("w", 1.0))), "The site `w` is a param"),
        (lambda: sample("y", dist.Normal(), obs=1.0), "no latent site"),
        (
            lambda: sample("y", dist.Exponential(sample("x", dist.Gamma(1, 1))), obs=-Y),
            "observations of `y` are impossible",
        ),
        (
            lambda: sample(
                "y", dist.Normal(sample("x", dist.ImproperUniform(dist.constraints.real, (), (4,)))[INDEX]), obs=Y
            ),
            "`x` has a flat prior",
        ),
    ],
)
def test_what_cannot_be_handled_names_its_site(program, message):
    with pytest.raises(ValueError, match=message):
        jg.from_numpyro(program)
