"""Normal chains, under normal observations and others, written centred or not."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jgibbs as jg
from jgibbs._core.host.calling import on_host
from jgibbs._kernels.hamiltonian.space import Given, Target, point_of, slopes_at
from tests.derive.helpers import assert_passes_geweke, updates
from tests.monte_carlo import assert_chain_mean, assert_quantiles, grid_quantiles

STEPS = 20
Y = np.cumsum(np.random.default_rng(0).normal(0, 0.5, STEPS)) + np.random.default_rng(1).normal(0, 0.7, STEPS)


def by_scan(first, sd):
    return scan(lambda last, _: (sample("x", dist.Normal(last, sd)),) * 2, first, None, length=STEPS)[1]


def by_walk(first, sd):
    return first + sample("x", dist.GaussianRandomWalk(sd, STEPS))


def by_cumsum(first, sd):
    return first + sd * jnp.cumsum(sample("x", dist.Normal(0, 1).expand([STEPS])))


def by_inner_cumsum(first, sd):
    return jnp.cumsum(jnp.append(first, sample("x", dist.Normal(0.1, sd).expand([STEPS]))))[1:]


def by_recursion(first, sd):
    noise = sample("x", dist.Normal(0, 1).expand([STEPS + 1]))
    return lax.scan(lambda last, z: (first + 0.8 * last + sd * z,) * 2, noise[0] * sd, noise[1:])[1]


def heavy_tailed(first, sd):
    return scan(lambda last, _: (sample("x", dist.StudentT(4, 0.5 * last, sd)),) * 2, first, None, length=STEPS)[1]


def seen_as(observations, path):
    def program(y):
        sample("y", observations(path(sample("first", dist.Normal(0, 1)), sample("sd", dist.Gamma(4, 16)))), obs=y)

    return program


def noisily(path):
    return dist.Normal(path, 0.7)


def as_counts(path):
    return dist.Poisson(jnp.exp(path / 2))


@pytest.mark.slow
@pytest.mark.parametrize("path", [by_scan, by_cumsum])
def test_a_local_level_with_a_gap_agrees_with_dense_algebra(path):
    y = np.where(np.arange(STEPS) // 3 == 2, np.nan, Y)
    posterior = jg.sample(0, jg.from_numpyro(seen_as(noisily, path), y), chains=64)["posterior"]

    sd, seen, times = np.linspace(0.002, 1.5, 750), ~np.isnan(y), 1 + np.arange(STEPS)
    of_path = 1 + sd[:, None, None] ** 2 * np.minimum.outer(times, times)
    of_y = of_path[:, seen][:, :, seen] + 0.49 * np.eye(seen.sum())
    solved = np.linalg.solve(of_y, y[seen])
    log_density = stats.gamma.logpdf(sd, 4, scale=1 / 16) - (solved @ y[seen] + np.linalg.slogdet(of_y)[1]) / 2
    assert_quantiles(posterior["sd"], grid_quantiles(sd, log_density))
    first, step, x = (posterior[name].values for name in ("first", "sd", "x"))
    levels = x if path is by_scan else first[..., None] + step[..., None] * x.cumsum(-1)
    assert_chain_mean(levels, np.einsum("g,gts,gs->t", special.softmax(log_density), of_path[:, :, seen], solved))
    assert posterior.attrs["sweeps"] <= 900


def test_a_normal_chain_is_integrated_out_of_its_scales_step():
    assert updates(seen_as(noisily, by_scan), Y)["first, x"] == "whole normal paths"
    assert jg.from_numpyro(seen_as(noisily, by_walk), Y).kernel.blocks[0].integrates_out == ("x",)


def test_coupled_chains_of_many_units_have_the_dense_conditional():
    y = np.stack([Y, -Y[::-1]], 1)[:8]

    def trends():
        def step(last, value):
            with plate("unit", 2):
                level = sample("level", dist.Normal(last[0] + last[1], 0.5))
                slope = sample("slope", dist.Normal(0.9 * last[1], 0.2))
                sample("y", dist.Normal(level, 1), obs=value)
            return (level, slope), None

        scan(step, (jnp.zeros(2), jnp.zeros(2)), y)

    def log_joint(level, slope):
        last_level, last_slope = (np.vstack([np.zeros(2), x[:-1]]) for x in (level, slope))
        residuals = [(level - last_level - last_slope) / 0.5, (slope - 0.9 * last_slope) / 0.2, y - level]
        return -np.sum(np.square(residuals)) / 2

    model, points = jg.from_numpyro(trends), np.random.default_rng(0).normal(size=(5, 2, 8, 2))
    (block,) = model.kernel.blocks
    of_point = jax.vmap(lambda x, data: block.log_conditional({}, data, {"level": x[0], "slope": x[1]}), (0, None))
    assert "whole normal paths" in block.method
    assert np.ptp(on_host(of_point, points, model.data) - [log_joint(*point) for point in points]) < 1e-9


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("path", [by_scan, by_walk, by_cumsum, by_inner_cumsum, by_recursion, heavy_tailed])
def test_a_paths_coordinates_are_a_bijection_with_the_stated_jacobian_under_any_lesson(path):
    model, generator = jg.from_numpyro(seen_as(as_counts, path), np.arange(STEPS) % 4), np.random.default_rng(0)
    (block,) = model.kernel.blocks
    shapes = tuple(model.data["example"][name].shape for name in block.names)
    lessons = tuple(
        generator.uniform(0, 3, chart.blank_lesson(x).shape) for chart, x in zip(block.charts, shapes, strict=True)
    )
    target, given = Target(block.charts, shapes, lambda state, data: 0.0), Given({}, lessons, model.data)
    point = generator.normal(size=sum(int(np.prod(shape)) for shape in shapes))

    def values_at(point):
        return jnp.concatenate([x.ravel() for x in slopes_at(target, given, point)[1][1]])

    log_jacobian, values = on_host(lambda point: slopes_at(target, given, point)[1], point)
    assert type(block.charts[-1]).__name__ in ("StandardisedChain", "StandardisedSteps")
    np.testing.assert_allclose(on_host(lambda values: point_of(target, given, values), values), point, atol=1e-9)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(on_host(jax.jacfwd(values_at), point))[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observations", "path"), [(noisily, by_scan), (as_counts, by_scan), (as_counts, by_recursion)]
)
def test_chains_pass_gewekes_test(observations, path):
    assert_passes_geweke(seen_as(observations, path), np.arange(STEPS) % 7.0)


@pytest.mark.parametrize(
    "path",
    [
        lambda first, sd: jnp.cumsum(jnp.maximum(first, 0) * sample("x", dist.Normal(0, sd).expand([STEPS]))),
        lambda first, sd: jnp.cumsum(np.arange(STEPS) * sample("x", dist.Normal(first, sd).expand([STEPS]))),
        lambda first, sd: lax.scan(lambda a, z: (a * z,) * 2, first, sample("x", dist.Normal(0, sd).expand([STEPS])))[
            1
        ],
    ],
)
def test_a_path_that_may_not_tell_its_steps_keeps_the_steps_own_coordinates(path):
    (block,) = jg.from_numpyro(seen_as(as_counts, path), np.arange(STEPS) % 4).kernel.blocks
    assert "StandardisedSteps" not in [type(chart).__name__ for chart in block.charts]


def test_a_chain_whose_digits_run_out_is_warned_of():
    def by_levels(y):
        first, sd = sample("first", dist.Normal(0, 1e6).expand([2])), sample("sd", dist.Gamma(4, 16))
        levels = scan(lambda last, _: (sample("x", dist.Normal(last, sd)),) * 2, first, None, length=STEPS)[1]
        sample("y", dist.Normal(levels, 0.7), obs=y)

    for unseen, warnings in ((Y, 0), (np.nan * Y, 1)):
        model = jg.from_numpyro(by_levels, np.column_stack([Y, unseen]))
        states = {name: x[None] for name, x in (model.data["example"] | {"sd": np.array(0.4)}).items()}
        assert sum("too few digits" in doubt for doubt in model._doubts(states)) == warnings


def test_a_walk_that_informs_nothing_is_drawn_forward_whole():
    def program():
        sample("y", dist.Normal(sample("mu", dist.Normal(0, 1)), 1), obs=0.0)
        sample("walk", dist.GaussianRandomWalk(2.0, 4))

    walk = jg.sample(0, jg.from_numpyro(program), chains=64, draws=100)["posterior"]["walk"]
    assert_chain_mean(walk**2, 4.0 * np.arange(1, 5))
