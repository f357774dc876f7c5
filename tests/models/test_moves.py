"""Within a sweep, exact draws can hide the bias of a Metropolis move. Alone and repeated, it has nowhere to hide."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jgibbs as jg
from jgibbs import dist, models
from jgibbs._core.kernel import Kernel
from tests.models import test_growth_curves as growth
from tests.monte_carlo import assert_mean

Y, GROUP = [0.1, -0.4, 0.3, 0.9, 0.5, 1.0, 2.9, 0.8, 1.3, 0.2, 2.2, 0.5], np.repeat(np.arange(4), 3)
PROPER = dist.InverseGamma(2, 0.5)


def growth_curves():
    return models.growth_curves(
        growth.Y, growth.X, growth.SUBJECT, priors={"Sigma": dist.InverseWishart(3, np.eye(2) / 5)}
    )


def delay_mixture():
    return models.delay_mixture(Y, GROUP, GROUP > 1, priors={"sigma2_a": PROPER})


def normal_means():
    return models.normal_means(Y, GROUP, order=2, priors={"tau2": PROPER})


def nested():
    factors, priors = {"outer": GROUP // 2, "inner": GROUP}, {"sigma2_outer": PROPER, "sigma2_inner": PROPER}
    return models.mixed_effects(Y, factors, GROUP % 2, priors=priors | {"beta": dist.Normal(0, 1)})


def regression(df):
    upper = np.where(np.arange(12) % 3 == 0, np.inf, Y)
    return models.censored_regression(Y, upper, GROUP, df=df, priors={"beta": dist.Normal(0, 1), "sigma2": PROPER})


def censored_alike():
    lower, upper = np.where(np.arange(12) % 3 == 0, Y, 0.4), np.where(np.arange(12) % 3 == 0, Y, np.inf)
    return models.censored_regression(lower, upper, GROUP // 2, priors={"beta": dist.Normal(0, 1), "sigma2": PROPER})


def components(mu_prior):
    return models.variance_components(Y[1:], GROUP[1:], priors={"mu": mu_prior, "sigma2_between": PROPER})


MOVES = [
    (growth_curves, "regress_root", "Sigma"),
    (growth_curves, "rescale_errors", "sigma2"),
    (delay_mixture, "regress_sigma2_a", "sigma2_a"),
    (normal_means, "regress_tau2", "tau2"),
    (lambda: regression(None), "jump", "sigma2"),
    (lambda: regression(3), "jump", "sigma2"),
    (censored_alike, "jump", "sigma2"),
    (lambda: components(dist.Flat()), "tabulated(variance_ratio)", "sigma2_between"),
    (lambda: components(dist.Normal(2, 0.5)), "tabulated(variance_ratio)", "sigma2_between"),
    (nested, "interweave(sigma2_outer, effect_outer, effect_inner)", "sigma2_outer"),
]
CONVERSIONS = ("to_ratio_and_scale", "to_variances")  # which a move needs, and the other blocks too


def has(block, label):
    return any(part.label == label for part in (block, *block.inner))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("build", "label", "variance"), MOVES)
def test_a_move_leaves_the_posterior_of_the_other_blocks_invariant(build, label, variance):
    model = build()
    blocks = [replace(block, period=1) for block in model.kernel.blocks]
    move = Kernel(tuple(block for block in blocks if has(block, label) or block.label in CONVERSIONS))
    rest = Kernel(tuple(block for block in blocks if not has(block, label)))
    starts = jg.starts.dispersed(0, model, 10_000).values
    before = jax.device_get(jg.run(1, rest, starts, model.data, draws=1, warmup=300)[0])
    after = jax.device_get(jg.run(2, move, before, model.data, draws=1, thin=40)[0])
    assert np.mean(after[variance] != before[variance]) > 0.5
    for name in starts:
        for cut in np.quantile(before[name], [0.1, 0.5, 0.9], axis=0):
            assert_mean(1.0 * (after[name] < cut) - (before[name] < cut), 0)
