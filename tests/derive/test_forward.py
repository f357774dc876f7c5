"""Sites that inform nothing are drawn forward. Their parent `mu` has a normal posterior in closed form."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as npd
import pytest
from numpyro import deterministic, handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from scipy import stats

import jgibbs as jg
from jgibbs import dist
from jgibbs._core.plan import plan_of
from jgibbs._workflow.storage import checkpoint
from jgibbs.dist._poisson import Poisson
from tests.monte_carlo import assert_follows, assert_masses, assert_mean

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")

Y = np.array([0.3, 1.9, 1.1])
MU = stats.norm(Y.sum() / 4, 0.5)
Y_NEW = stats.norm(MU.mean(), np.hypot(0.5, 1))
SHORT = {"chains": 2000, "draws": 4, "warmup": 30, "progress": False}


def fitted_mean(y=Y):
    mu = sample("mu", npd.Normal(0, 1))
    sample("y", npd.Normal(mu, 1), obs=y)
    return mu


def forecast(y):
    mu = fitted_mean(y)
    with numpyro.plate("future", 2):
        y_new = sample("y_new", npd.Normal(mu, 1))
        deterministic("noise", y_new - mu)
        sample("count", npd.Poisson(jnp.exp(y_new)))


@cache
def model():
    return jg.from_numpyro(forecast, Y)


@cache
def fit():
    return jg.sample(0, model(), **SHORT)


def last(idata):
    return {name: x.values[:, -1] for name, x in idata["posterior"].data_vars.items()}


def assert_right(draws):
    assert_follows(draws["mu"], MU.cdf)
    assert_follows(draws["y_new"][:, 0], Y_NEW.cdf)
    assert_follows(draws["y_new"] - draws["mu"][:, None], stats.norm.cdf)


def drawn_forward(add):
    return jg.from_numpyro(lambda: add(fitted_mean())).kernel.drawn_forward


def test_they_follow_their_own_distributions_and_leave_the_state_and_the_density():
    draws, posterior = last(fit()), fit()["posterior"]
    assert_right(draws)
    assert_follows(posterior["noise"], stats.norm.cdf)
    assert_mean(draws["count"] - np.exp(draws["y_new"]), 0)
    np.testing.assert_allclose(draws["noise"], draws["y_new"] - draws["mu"][:, None])
    assert np.ptp(fit()["sample_stats"]["lp"].values - MU.logpdf(posterior["mu"])) < 1e-9
    assert posterior["count"].dims == ("chain", "draw", "future")
    assert "y_new, count  drawn forward" in str(model())
    with jax.enable_x64(True):
        assert [variable.name for variable in plan_of(model()).state] == ["mu"]


def test_their_noise_follows_the_chain_and_the_sweep_alone(tmp_path):
    options = {"warmup": 10, "init": {"mu": 0.0}, "progress": False}
    whole = jg.sample(0, model(), chains=24, draws=16, **options)["posterior"]
    jg.sample(0, model(), chains=8, draws=4, thin=2, checkpoint=tmp_path, **options)
    part = jg.sample(0, model(), chains=8, draws=8, thin=2, checkpoint=tmp_path, **options)["posterior"]
    np.testing.assert_allclose(part["y_new"], whole["y_new"][:8, 1::2], rtol=1e-12)
    alone = jg.sample(0, model(), chains=8, draws=16, keep="mu", **options)["posterior"]
    assert list(alone.data_vars) == ["mu"]
    np.testing.assert_allclose(alone["mu"], whole["mu"][:8], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_other_families_transformed_parents_gaps_and_recursions(precision):
    def program():
        mu = fitted_mean()
        share = sample("share", npd.Beta(2, 3))
        sample("hits", npd.Binomial(10, 0.1 + 0.8 * share), obs=7)
        sample("t", npd.StudentT(5, mu, share))
        sample("tail", npd.TruncatedNormal(mu, 1, low=45.0))
        sample("kept", npd.Binomial(sample("burst", npd.NegativeBinomial2(4.0, 3.0)), 0.5))
        sample("votes", npd.Multinomial(5, np.array([0.2, 0.8])))
        sample("root", npd.LKJCholesky(2, 3.0))
        with numpyro.plate("row", 2):
            sample("gappy", npd.Normal(mu, 1e3), obs=np.zeros(2), obs_mask=np.array([True, False]))

        def step(before, _):
            level = sample("level", npd.Normal(before, 1))
            return sample("echo", npd.Laplace(level / 2, 1)), None

        scan(step, mu, None, length=3)

    derived = jg.from_numpyro(program)
    assert {name for block in derived.kernel.blocks[:-1] for name in block.names} == {"mu", "_share"}
    x = last(jg.sample(0, derived, precision=precision, **SHORT))
    assert_follows((x["t"] - x["mu"]) / x["share"], stats.t(5).cdf)
    assert_follows(stats.truncnorm.cdf(x["tail"] - x["mu"], 45 - x["mu"], np.inf), stats.uniform.cdf)
    assert_masses(x["kept"], stats.nbinom.pmf(np.arange(60), 3, 3 / 5))
    assert_masses(x["votes"][:, 0], stats.binom.pmf(np.arange(6), 5, 0.2))
    assert_follows((x["root"][:, 1, 0] + 1) / 2, stats.beta(3, 3).cdf)
    assert_follows(x["gappy"][:, 1] - x["mu"], stats.norm(0, 1e3).cdf)
    assert_follows(x["level"] - np.column_stack([x["mu"], x["echo"][:, :-1]]), stats.norm.cdf)
    assert_follows(x["echo"] - x["level"] / 2, stats.laplace.cdf)


class Tilted(npd.Normal):
    def log_prob(self, value):
        return super().log_prob(value) + value


def walk(mu, **options):
    return scan(lambda x, _: (sample("x", npd.Normal(x, 1)),) * 2, mu, None, length=3, **options)


INFORMING = {
    "a mask": lambda mu: sample("x", npd.Uniform(0, jnp.exp(mu)).expand([2]).mask(np.array([True, False]))),
    "a scale": lambda mu: handlers.scale(lambda: sample("x", npd.Normal(0, jnp.exp(mu))), 2.0)(),
    "a flat prior": lambda mu: sample("x", npd.ImproperUniform(constraints.interval(0, jnp.exp(mu)), (), ())),
    "an improper prior": lambda mu: sample("x", npd.Gamma(jnp.exp(mu), 0.0)),
    "a factor": lambda mu: numpyro.factor("f", -(sample("x", npd.Normal(mu, 1)) ** 2)),
    "a second prior": lambda mu: sample("again", npd.Normal(0, 1), obs=sample("x", npd.Normal(mu, 1))),
    "an sd that may be negative": lambda mu: sample("x", npd.Normal(0, mu + 50)),
    "an sd that may be 0": lambda mu: sample("x", npd.Normal(0, 1.0 * (mu > 0))),
    "a probability that may exceed 1": lambda mu: sample("x", npd.Bernoulli(jnp.exp(mu - 50))),
    "ends that may cross": lambda mu: sample("x", npd.Uniform(mu, 50)),
    "a density of the user's": lambda mu: sample("x", Tilted(mu, 1)),
    "a child that informs": lambda mu: sample("child", Tilted(sample("x", npd.Normal(mu, 1)), 1)),
    "an observed end": lambda mu: sample("end", npd.Normal(walk(mu)[0], 1), obs=1.0),
    "a reversed scan": lambda mu: walk(mu, reverse=True),
}


@pytest.mark.parametrize("case", INFORMING)
def test_these_stay_in_the_sampler(case):
    assert not drawn_forward(INFORMING[case])


def test_parameters_are_proved_to_be_in_range():
    def add(mu):
        share, size = jax.nn.sigmoid(mu), jax.nn.softplus(mu)
        weights = jax.nn.softmax(mu * np.arange(3))
        sd = sample("a", npd.Gamma(size, 1 / jnp.sqrt(1 + mu**2)))
        sample("b", npd.Beta(share * size, (1 - share) * size))
        sample("c", npd.Normal(mu, jnp.stack([sd, sd**-0.5, 2.0])[sample("d", npd.Categorical(weights))]))
        sample("e", npd.MultivariateNormal(jnp.zeros(2), sd * np.eye(2)))

    assert drawn_forward(add) == set("abcde")


def test_a_count_that_informs_stays_in_the_sweep():
    assert not drawn_forward(lambda mu: sample("n", npd.Poisson(mu + 50)))


def test_with_nothing_observed_the_sampler_keeps_what_it_can():
    def program():
        rate = sample("rate", npd.Gamma(sample("shape", npd.Exponential(1)), 1))
        sample("size", npd.Normal(sample("n", npd.Poisson(rate)), 1))

    assert jg.from_numpyro(program).kernel.drawn_forward == {"n", "size"}


def mu_given_all(state, data):
    return dist.Normal((Y.sum() + state["y_new"].sum()) / 6, 6**-0.5)


@pytest.mark.parametrize("name", ["mu", "y_new"])
@pytest.mark.slow
def test_an_update_may_name_or_read_them(name):
    kernel = jg.gibbs(mu=mu_given_all) if name == "mu" else jg.slice_sampler("y_new", model().log_density)
    changed = model().with_update(name, kernel)
    assert_right(last(jg.sample(0, changed, **SHORT)))
    assert jg.check(0, changed).loc["gibbs(mu)", "verdict"] == "agrees"


@pytest.mark.slow
def test_the_other_tools_take_them():
    given = jg.sample(0, model(), init={"mu": 0.0, "y_new": np.zeros(2)}, **SHORT)
    assert_right(last(given))
    assert set(jg.check(0, model())["verdict"]) == {"agrees"}
    curve = jg.density(model(), fit(), "y_new[0]")
    assert curve.attrs["method"] == "Rao-Blackwell"
    np.testing.assert_allclose(curve, Y_NEW.pdf(curve["value"]), atol=4.5 * 0.13 / np.sqrt(8000))
    assert_follows(jg.predict(1, model(), fit())["posterior_predictive"]["y"][:, -1, 0], Y_NEW.cdf)
    likelihood = jg.log_likelihood(model(), fit())["log_likelihood"]["y"][:, -1]
    np.testing.assert_allclose(likelihood, stats.norm.logpdf(Y, last(fit())["mu"][:, None]))
    with jax.enable_x64(True):
        assert_right(jax.device_get(jg.run(0, model().kernel, {"mu": np.zeros(2000)}, model().data, draws=1)[0]))


def test_calibration_takes_them():
    def prior(key, data):
        mu = dist.Normal(MU.mean(), MU.std()).sample(key)
        return {"mu": mu, "y_new": dist.Normal(mu, 1).sample(dist.split(key)[0], 2)}

    jg.calibration.geweke(0, model(), prior, lambda key, state, data: (state, data), chains=500, sweeps=2)


def test_new_data_compile_nothing():
    with jax.enable_x64(True):
        assert plan_of(jg.from_numpyro(forecast, Y + 1)) == plan_of(model())


def test_a_checkpoint_that_has_them_in_its_state_resumes(tmp_path, monkeypatch):
    in_every_sweep = replace(model(), kernel=jg.compose(model().kernel, lambda key, state, data: {}))
    options = {"chains": 2000, "warmup": 30, "checkpoint": tmp_path, "progress": False}
    jg.sample(0, in_every_sweep, draws=4, **options)
    monkeypatch.setattr(checkpoint, "__version__", "a later one")
    with pytest.raises(ValueError, match="another log density"):
        jg.sample(0, replace(jg.from_numpyro(forecast, Y + 1), observed=model().observed), draws=8, **options)
    with pytest.warns(jg.SamplingWarning, match="from another release"):
        assert_right(last(jg.sample(0, model(), draws=8, **options)))


@pytest.mark.parametrize("rate", [0.0, 0.7, 9.9, 10.0, 37.3, 1e12])
def test_poisson_draws(rate):
    with jax.enable_x64(True):
        draws = np.asarray(Poisson(rate).sample(0, 200_000))
    if rate < 100:
        assert_masses(draws, stats.poisson.pmf(np.arange(120), rate))
    else:
        assert_follows(draws, stats.norm(rate, rate**0.5).cdf)
