"""Counts with no upper end, against sums over a long range."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jgibbs as jg
from jgibbs._core.host.calling import on_host
from tests.derive.helpers import assert_passes_geweke, updates
from tests.monte_carlo import assert_chain_mean, assert_masses

LONG = np.arange(400)


def n_mixture(y):
    mean, seeing = sample("mean", dist.Gamma(4, 0.4)), sample("seeing", dist.Uniform(0, 1))
    with plate("site", len(y), dim=-2):
        total = sample("total", dist.Poisson(mean))
        with plate("visit", y.shape[1]):
            sample("y", dist.Binomial(total, seeing), obs=y)


@pytest.mark.slow
def test_an_n_mixture_agrees_with_its_marginal_likelihood_and_mixes_at_once():
    generator = np.random.default_rng(0)
    y = generator.binomial(generator.poisson(10, (20, 1)), 0.4, (20, 3))
    posterior = jg.sample(0, jg.from_numpyro(n_mixture, y))["posterior"]

    mean, seeing, totals = np.linspace(0.1, 60, 300), np.linspace(0.00125, 0.99875, 400), LONG[:130]
    of_counts = stats.binom.pmf(y[..., None, None], totals[:, None], seeing).prod(1)
    of_totals = stats.poisson.pmf(totals, mean[:, None])
    with np.errstate(divide="ignore"):
        weights = special.softmax(np.log(of_totals @ of_counts).sum(0) + stats.gamma.logpdf(mean, 4, 0, 2.5)[:, None])
    first = np.nan_to_num(of_totals * totals @ of_counts[0] / (of_totals @ of_counts[0] + 1e-300))
    assert_chain_mean(posterior["mean"], weights.sum(1) @ mean)
    assert_chain_mean(posterior["seeing"] < 0.3, weights[:, seeing < 0.3].sum())
    assert_chain_mean(posterior["total"][..., 0, 0], np.sum(weights * first))
    assert posterior.attrs["sweeps"] <= 900


@pytest.mark.slow
def test_strata_pass_gewekes_test_where_totals_lie_windows_beyond_the_counts(monkeypatch):
    monkeypatch.setattr("jgibbs._derive.updates.strata._CHEAP", 0)

    def program(y):
        total = sample("total", dist.NegativeBinomial2(sample("mean", dist.Gamma(6, 0.05)), 3).expand([5, 1]))
        sample("y", dist.Binomial(total, sample("seeing", dist.Beta(3, 20))).expand(y.shape), obs=y)

    y = np.arange(10.0).reshape(5, 2)
    assert "32 strata" in repr(jg.from_numpyro(program, y))
    assert_passes_geweke(program, y, chains=500)


@pytest.mark.slow
def test_many_totals_follow_a_low_detection_rate_far_into_its_tail():
    def program(y):
        total = sample("total", dist.Poisson(sample("mean", dist.LogNormal(4, 1))).expand([len(y), 1]))
        sample("y", dist.Binomial(total, sample("seeing", dist.Uniform(0, 1))), obs=y)

    y = np.random.default_rng(0).poisson(2, (20, 2))
    posterior = jg.sample(0, jg.from_numpyro(program, y), chains=32, draws=400, warmup=100, max_rhat=1.1)["posterior"]

    # The grid has the logs of the mean and of the expected count, so its weights have the second over the first.
    mean, count = np.exp(np.linspace(0.3, 7.5, 73))[:, None], np.exp(np.linspace(0, 1.3, 24))
    seeing, totals = np.minimum(count / mean, 1), np.arange(2200)[:, None, None]
    log_fit = stats.norm.logpdf(np.log(mean), 4, 1) + np.log(seeing) - 1e3 * (seeing == 1)
    of_totals = stats.poisson.logpmf(totals, mean)
    of_counts = {seen: stats.binom.logpmf(seen, totals, seeing) for seen in np.unique(y)}
    for (first, second), repeats in zip(*np.unique(np.sort(y), axis=0, return_counts=True), strict=True):
        log_fit = log_fit + repeats * special.logsumexp(of_totals + of_counts[first] + of_counts[second], 0)
    beyond = special.softmax(log_fit)[mean[:, 0] > np.exp(4.65)].sum()
    assert beyond > 0.02
    assert_chain_mean(posterior["mean"] > np.exp(4.65), beyond)


@pytest.mark.parametrize(
    ("prior", "masses"),
    [
        (dist.Poisson(30.0), stats.poisson.pmf(LONG, 30)),
        (dist.NegativeBinomial2(20.0, 5.0), stats.nbinom.pmf(LONG, 5, 0.2)),
        (dist.Geometric(0.1), stats.geom.pmf(LONG + 1, 0.1)),
    ],
)
@pytest.mark.usefixtures("x64")
def test_thinning_is_exact(prior, masses):
    model = jg.from_numpyro(lambda: sample("y", dist.Binomial(sample("total", prior), logits=-0.5), obs=7))
    (block,) = model.kernel.blocks
    posterior = masses * stats.binom.pmf(7, LONG, special.expit(-0.5))
    log_masses = on_host(lambda data: block.conditional({}, data).log_density(LONG), model.data)
    np.testing.assert_allclose(np.exp(log_masses), posterior / posterior.sum(), atol=1e-12)
    assert on_host(lambda data: block.log_total({}, data), model.data) == pytest.approx(np.log(posterior.sum()))
    assert_masses(block.conditional({}, model.data).sample(0, 20_000), posterior / posterior.sum())


def dying_out(y):
    staying = sample("staying", dist.Beta(8, 2))

    def year(last, seen):
        alive = sample("alive", dist.Binomial(last, staying))
        sample("y", dist.Binomial(alive, 0.3), obs=seen)
        return alive, None

    scan(year, sample("first", dist.Poisson(12)), y)


def test_a_total_starts_at_least_as_high_as_any_later_count():
    y = np.array([0, 1, 0, 2, 0, 0, 1, 0, 0, 40])
    starts = jg.starts.dispersed(0, jg.from_numpyro(dying_out, y), 16).values
    path = np.column_stack([starts["first"], starts["alive"]])
    assert (np.diff(path) <= 0).all() and (path[:, -1] >= 40).all()


@pytest.mark.slow
def test_a_chain_of_counts_passes_gewekes_test():
    assert_passes_geweke(dying_out, np.array([3.0, 2, 4, 1]), chains=600)


@pytest.mark.slow
def test_counts_with_a_fixed_sum_trade_with_each_other():
    def program():
        gains = sample("gains", dist.Poisson(np.array([1.0, 3, 6])))
        sample("net", dist.Delta(gains.sum() - sample("loss", dist.Poisson(4.0))), obs=57)
        sample("shares", dist.Normal(sample("parts", dist.Multinomial(9, np.array([0.2, 0.3, 0.5])))[0], 1), obs=4.0)

    posterior = jg.sample(0, jg.from_numpyro(program), chains=64, draws=500)["posterior"]
    loss = special.softmax(stats.poisson.logpmf(LONG, 4) + stats.poisson.logpmf(LONG + 57, 10)) @ LONG
    assert (posterior["gains"].values.sum(-1) - posterior["loss"] == 57).all()
    assert_chain_mean(posterior["gains"], (57 + loss) * np.array([0.1, 0.3, 0.6]))
    first = special.softmax(stats.binom.logpmf(LONG, 9, 0.2) + stats.norm.logpdf(4, LONG)) @ LONG
    assert_chain_mean(posterior["parts"], [first, (9 - first) * 3 / 8, (9 - first) * 5 / 8])


def test_many_indicators_with_a_fixed_sum_are_not_left_to_move_alone():
    def program():
        sample("total", dist.Delta(sample("z", dist.Bernoulli(np.linspace(0.1, 0.9, 30))).sum()), obs=4)

    assert "also trade with each other" in updates(program)["z"]


@pytest.mark.parametrize(
    "tie",
    [
        lambda a, b: sample("y", dist.Bernoulli(1.0 * (a + 2 * b == 29)), obs=1),
        lambda a, b: sample("y", dist.Delta((a + b) / 20), obs=1.5),
        lambda a, b: sample("y", dist.Delta(jnp.maximum(a, b)), obs=12),
    ],
)
def test_starts_are_found_however_a_tie_is_written(tie):
    model = jg.from_numpyro(lambda: tie(sample("a", dist.Poisson(3.0)), sample("b", dist.Binomial(15, 0.5))))
    assert model.kernel.blocks[0].names == ("a", "b")
    assert np.isfinite(on_host(jax.vmap(model.log_density, (0, None)), model.data["possible"], model.data)).all()


def poissons(*shape):
    return sample("n", dist.Poisson(3.0).expand(shape))


def known_margins():
    table = poissons(3, 3)
    sample("rows", dist.Delta(table.sum(0)), obs=np.array([4, 5, 6]))
    sample("columns", dist.Delta(table.sum(1)), obs=np.array([5, 5, 5]))


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (known_margins, "`n` has elements that are in two sums with fixed totals"),
        (lambda: sample("y", dist.Delta(poissons(2) @ np.array([2, 3])), obs=30), "weights of different sizes"),
        (lambda: sample("y", dist.Normal(jnp.arange(50.0)[poissons()], 1), obs=3.0), "out of range for an axis"),
    ],
)
def test_what_would_be_a_silent_limit_is_refused(program, message):
    with pytest.raises(ValueError, match=message):
        jg.from_numpyro(program)


def test_a_count_that_no_total_allows_is_named():
    def program():
        total = sample("total", dist.Binomial(sample("most", dist.DiscreteUniform(0, 20)), 0.5).expand([3]))
        sample("y", dist.Binomial(total, 0.5), obs=np.array([2, 25, 4]))

    with pytest.raises(ValueError, match=r"`y\[1\]` = 25 is impossible"):
        jg.sample(0, jg.from_numpyro(program), chains=8)


@pytest.mark.slow
def test_rates_and_probabilities_of_zero_are_legal():
    exposure, seeing, y = np.array([0.0, 1, 2, 3]), np.array([0.5, 0.0, 1.0, 0.5]), np.array([0, 0, 3, 2])

    def program():
        total = sample("total", dist.Poisson(sample("rate", dist.Gamma(2, 1)) * exposure))
        sample("y", dist.Binomial(total, seeing), obs=y)

    posterior = jg.sample(0, jg.from_numpyro(program), chains=64)["posterior"]
    rate = (2 + y.sum()) / (1 + exposure @ seeing)
    assert_chain_mean(posterior["rate"], rate)
    assert_chain_mean(posterior["total"], y + rate * exposure * (1 - seeing))
    assert posterior.attrs["sweeps"] <= 900
