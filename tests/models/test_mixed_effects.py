import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jgibbs as jg
from jgibbs import dist
from jgibbs.models import mixed_effects
from tests.monte_carlo import assert_matches


def school_data(rows=24):
    """Made up: classes nested in schools and crossed with raters; a covariate of classes, and one of rows."""
    generator = np.random.default_rng(1)
    classes = np.append(generator.integers(0, 7, rows - 1), 7)
    groups = {"school": classes // 3, "class": classes, "rater": generator.integers(0, 4, rows)}
    X = pd.DataFrame({"size": generator.normal(size=8)[classes], "age": generator.normal(size=rows)})
    y = (
        X["age"].to_numpy()
        + sum(generator.normal(size=8)[codes] for codes in groups.values())
        + generator.normal(size=rows) / 2
    )
    return np.append(y[:-1], np.nan), groups, X


@pytest.mark.slow
def test_nested_and_crossed_factors_with_covariates_against_dense_algebra():
    y, groups, X = school_data()
    prior_covariance = np.array([[2, 0.8, 0.3], [0.8, 1, 0.2], [0.3, 0.2, 1]])
    priors = {f"sigma2_{name}": dist.InverseGamma(3, 2) for name in groups}
    priors |= {"sigma2": dist.InverseGamma(3, 1), "beta": dist.MultivariateNormal([1, 0, 0], prior_covariance)}
    posterior = jg.sample(0, mixed_effects(y, groups, X, priors=priors), chains=256, draws=500)["posterior"]

    generator, count = np.random.default_rng(0), 30_000
    variances = np.array([2, 2, 2, 1]) / generator.gamma(3, size=(count, 4))
    blocks = [np.eye(codes.max() + 1)[codes] for codes in groups.values()]
    design, sizes = np.column_stack([np.ones(24), X, *blocks])[:-1], [block.shape[1] for block in blocks]
    prior = np.zeros((count, design.shape[1], design.shape[1]))
    prior[:, :3, :3] = prior_covariance
    prior[:, range(3, design.shape[1]), range(3, design.shape[1])] = np.repeat(variances[:, :3], sizes, 1)
    covariance = design @ prior @ design.T + variances[:, 3, None, None] * np.eye(23)
    weights = np.exp(-(np.linalg.solve(covariance, y[:-1] - 1) @ (y[:-1] - 1) + np.linalg.slogdet(covariance)[1]) / 2)
    # Conditioning by kriging: a joint prior draw, corrected by its misfit to the data.
    draw = (np.linalg.cholesky(prior) @ generator.normal(size=(count, design.shape[1], 1)))[..., 0] + np.eye(
        design.shape[1]
    )[0]
    misfit = y[:-1] - generator.normal(draw @ design.T, np.sqrt(variances[:, 3:]))
    draw += (prior @ design.T @ np.linalg.solve(covariance, misfit[..., None]))[..., 0]
    names = ["beta", *(f"effect_{name}" for name in groups), *(f"sigma2_{name}" for name in groups), "sigma2"]
    for name, reference in zip(names, [*np.split(draw, np.cumsum([3, *sizes[:-1]]), 1), *variances.T], strict=True):
        assert_matches(posterior[name], reference, weights)


@pytest.mark.slow
def test_well_determined_nested_levels_do_not_pin_the_outer_ones_down():
    generator, inner = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    dose = generator.normal(size=12)[inner // 5]
    y = 30 * generator.normal(size=12)[inner // 5] + generator.normal(size=60)[inner] + generator.normal(size=300) / 100
    idata = jg.sample(0, mixed_effects(y, {"outer": inner // 5, "inner": inner}, dose), chains=64, draws=400)
    assert jg.summary(idata)["ess"].min() > 64 * 400 / 4


def test_the_default_prior_of_an_outer_factor_does_not_shrink_with_the_noise():
    generator, inner = np.random.default_rng(3), np.arange(96) // 3
    levels, noise = 2 * generator.normal(size=32)[inner], generator.normal(size=96)
    models = [mixed_effects(levels + sd * noise, {"a": inner // 4, "b": inner}) for sd in (0.1, 0.001)]
    first, second = (model.data["variance_priors"]["a"].scale for model in models)
    assert first == pytest.approx(second, rel=0.05)


@pytest.mark.parametrize("rows", [140_000, 17 * 2**13])
def test_so_many_rows_that_they_are_summed_in_blocks(rows, x64):
    generator = np.random.default_rng(0)
    (y, x), (a, b) = generator.normal(size=(2, rows)), generator.integers(0, 5, (2, rows))
    model = mixed_effects(y, {"a": a, "b": b}, x)
    state = {"beta": np.array([1.0, 2]), "sigma2": 3.0, "sigma2_a": 0.5, "sigma2_b": 1.0}
    state |= {"effect_a": jnp.arange(5.0), "effect_b": jnp.arange(5.0) / 2}
    rest = y - 1 - 2 * x - b / 2
    mean = model.conditionals["effect_a"](state, model.data).mean
    np.testing.assert_allclose(mean, np.bincount(a, rest) / (np.bincount(a) + 3 / 0.5), rtol=1e-10)
    change = model.log_density(state, model.data) - model.log_density(state | {"sigma2": 6.0}, model.data)
    assert float(change) == pytest.approx((rows / 2 + 1) * np.log(2) - np.sum((rest - a) ** 2) / 12, rel=1e-10)
    _, score, _ = model.data["factors"]["a"].summarise(jnp.asarray, y)
    assert float(score[1]) == pytest.approx(y @ (x - (np.bincount(a, x) / np.bincount(a))[a]), rel=1e-9)


def test_no_array_is_as_large_as_rows_by_levels():
    generator, rows = np.random.default_rng(0), 20_000
    groups = {"a": generator.integers(0, 2000, rows), "b": generator.integers(0, 1000, rows)}
    model = mixed_effects(generator.normal(size=rows), groups, generator.normal(size=rows))
    with jax.enable_x64(True):
        state = jax.eval_shape(model.init, jax.random.key(0), model.data)
        equations = jax.make_jaxpr(model.kernel)(jax.random.key(0), state, model.data).eqns
    sizes = [variable.aval.size for equation in equations for variable in equation.outvars]
    assert rows <= max(*sizes, *(leaf.size for leaf in jax.tree.leaves(model.data))) <= 2 * rows


def test_a_second_data_set_reuses_the_sweep():
    y, groups, X = school_data()
    assert mixed_effects(y, groups, X).kernel == mixed_effects(2 * y, pd.DataFrame(groups), X).kernel


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y, groups, X: {"groups": groups["class"]}, "`groups` must be a dict"),
        (lambda y, groups, X: {"groups": {"beta": groups["class"]}}, r"rename \['beta'\]"),
        (lambda y, groups, X: {"groups": {"a": [1, 2]}}, r"`groups\['a'\]` has 2 values"),
        (lambda y, groups, X: {"X": X.assign(twice=2 * X["age"])}, r"collinear columns, \['age', 'twice'\]"),
        (lambda y, groups, X: {"priors": {"sigma2_class": dist.InverseGamma(0, 0)}}, "makes the posterior improper"),
        (lambda y, groups, X: {"priors": {"sigma2_school": dist.Flat()}}, "too few groups"),
        (
            lambda y, groups, X: {"groups": {"row": range(24)}, "priors": {"sigma2": dist.InverseGamma(0, 0)}},
            "no residual",
        ),
    ],
)
def test_mistakes_are_named(change, message):
    y, groups, X = school_data()
    with pytest.raises((TypeError, ValueError), match=message):
        mixed_effects(**{"y": y, "groups": groups, "X": X} | change(y, groups, X))
