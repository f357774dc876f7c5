"""Many labels of 0 or 1: those that are known to be 0 are left alone, and the rest are overrelaxed."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
import pytest
from numpyro import plate, sample
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs.dist._base import overrelax
from tests.monte_carlo import assert_chain_mean, assert_follows, assert_quantiles, grid_quantiles

pytestmark = pytest.mark.usefixtures("x64")
GENERATOR = np.random.default_rng(0)
AT_RISK = {"together": 1.0 * (np.arange(80) >= 40), "scattered": 1.0 * (GENERATOR.random(80) < 0.5)}
AT_RISK |= {"one": 1.0 * (np.arange(80) == 7), "all": np.ones(80)}
Y = GENERATOR.normal(2.0 * (GENERATOR.random(80) < 0.3))


def delays(at_risk, probability=jnp.multiply, shift=lambda z: z):
    share, delay = sample("share", npd.Uniform(0.05, 0.6)), sample("delay", npd.Normal(2, 1))
    with plate("row", len(Y)):
        z = sample("z", npd.Bernoulli(probability(share, at_risk)))
        sample("y", npd.Normal(delay * shift(z), 1), obs=Y)


def parts_of_mixture(at_risk, share, delay):
    chance = share[..., None] * at_risk
    return (1 - chance) * stats.norm.pdf(Y), chance * stats.norm.pdf(Y, delay[..., None])


@pytest.mark.parametrize("layout", ["scattered", pytest.param("together", marks=pytest.mark.slow)])
def test_the_posterior_is_that_of_the_mixture(layout):
    at_risk, shares, sizes = AT_RISK[layout], np.linspace(0.05, 0.6, 200), np.linspace(-3, 7, 400)
    model = jg.from_numpyro(delays, at_risk)
    assert [block.kind for block in model.kernel.blocks] == ["overrelaxed"] * 3
    starts = {"share": np.full(1000, 0.3), "delay": np.full(1000, 2.0), "z": np.ones((1000, 80), int)}
    draws = jg.run(0, model.kernel, starts, model.data, draws=40, warmup=40)[1]

    prompt, late = parts_of_mixture(at_risk, shares[:, None], sizes)
    joint = np.prod(prompt + late, -1) * stats.norm.pdf(sizes, 2)
    assert_quantiles(draws["share"], grid_quantiles(shares, np.log(joint.sum(1))))
    assert_quantiles(draws["delay"], grid_quantiles(sizes, np.log(joint.sum(0))))
    expected = np.einsum("sd,sdr->r", joint / joint.sum(), late / (prompt + late))
    assert_chain_mean(draws["z"], expected, slack=2e-4 * at_risk)  # the grid's error


@pytest.mark.parametrize("layout", AT_RISK)
@pytest.mark.parametrize("probability", [jnp.multiply, lambda share, at_risk: jnp.where(at_risk > 0, share, 0)])
def test_the_densities_are_those_of_the_program(layout, probability):
    at_risk = AT_RISK[layout]
    model, gaps = jg.from_numpyro(delays, at_risk, probability), []
    assert layout == "all" or f"{int(80 - at_risk.sum())} are always 0" in str(model)
    for share, delay in [(0.1, 1.0), (0.5, 2.5)]:
        state = {"share": np.array(share), "delay": np.array(delay), "z": (GENERATOR.random(80) < at_risk / 2) * 1}
        prompt, late = parts_of_mixture(at_risk, state["share"], state["delay"])
        ours = model.log_density(state, model.data), model.marginal_density(state, model.data)
        theirs = np.log([np.where(state["z"], late, prompt), prompt + late]).sum(1) + stats.norm.logpdf(delay, 2)
        gaps.append(np.array(ours) - theirs)
        logits = model.kernel.blocks[0].conditional(state, model.data).logits
        np.testing.assert_allclose(jax.nn.sigmoid(logits), late / (prompt + late))
    np.testing.assert_allclose(*gaps, atol=1e-9)
    assert layout == "all" or model.log_density(state | {"z": np.ones(80, int)}, model.data) == -np.inf


def test_a_term_that_reads_them_in_another_way_stays_whole():
    at_risk = AT_RISK["together"]
    model, gaps = jg.from_numpyro(delays, at_risk, jnp.multiply, jnp.cumsum), []
    for z in (GENERATOR.random((2, 80)) < at_risk / 4) * 1:
        theirs = stats.bernoulli.logpmf(z, 0.3 * at_risk).sum() + stats.norm.logpdf(Y, z.cumsum()).sum()
        gaps.append(model.log_density({"share": 0.3, "delay": 1.0, "z": z}, model.data) - theirs)
    np.testing.assert_allclose(*gaps, atol=1e-9)


@pytest.mark.parametrize(("a", "b", "ends"), [(20, 20, (0.34, 0.7)), (20, 20, (0.8, 0.9)), (0.5, 3, (0.0, 0.9))])
def test_overrelaxing_keeps_a_truncated_beta(a, b, ends):
    whole, generator = stats.beta(a, b), np.random.default_rng(0)
    first, last = whole.cdf(ends)
    before = whole.ppf(generator.uniform(first, last, 100_000))
    after = overrelax(dist.Truncated(dist.Beta(a, b), *ends), jax.random.key(0), before)
    assert_follows(after, lambda x: (whole.cdf(x) - first) / (last - first))
    assert np.corrcoef(before, after)[0, 1] < (-0.3 if ends[0] == 0.34 else 4.5 / np.sqrt(100_000))
