"""Derived samplers against exact answers, quadrature, the reference cases and NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import jgibbs as jg
from experiments import programs
from experiments.cases import REFERENCE, reaction_times
from tests.monte_carlo import (
    LEVELS,
    assert_chain_mean,
    assert_matches,
    assert_quantiles,
    assert_same_posterior,
    grid_quantiles,
)

pytestmark = pytest.mark.slow


def fit(program, *arguments, exact=True, sweeps_per_draw=None):
    model = jg.from_numpyro(program, *arguments)
    assert ("no exact update" not in repr(model)) == exact, model
    idata = jg.sample(1, model, draws=300)
    if sweeps_per_draw:
        assert jg.summary(idata)["ess"].min() > idata["sample_stats"]["lp"].size / sweeps_per_draw
    return idata["posterior"]


@pytest.mark.parametrize("name", ["box_tiao", "rats", "five_means_ordered", "motorette"])
def test_the_reference_cases(name):
    case = REFERENCE[name]
    program, arguments = programs.for_case(name, case["args"])
    posterior = fit(program, *arguments)
    for variable in set(case["expect"]) - {"icc", "variance_ratio"}:
        assert_quantiles(posterior[variable], case["expect"][variable]["quantiles"], 20_000)


def test_the_reaction_times_agree_with_the_ready_made_model():
    y, subject, affected = map(np.asarray, reaction_times())
    derived = fit(programs.reaction_times, y, subject - subject.min(), 1.0 * affected[::30])
    ready = jg.sample(2, jg.models.delay_mixture(y, subject, affected), chains=derived.sizes["chain"], draws=300)[
        "posterior"
    ]
    for name in ("a", "beta", "tau", "lam", "sigma_a", "sigma_obs"):
        assert_same_posterior(derived[name], ready[name])


@pytest.mark.parametrize(
    ("centred", "prior", "errors"), [(True, "HalfCauchy", 1), (False, "HalfCauchy", 0.05), (False, "HalfNormal", 1)]
)
def test_eight_schools(centred, prior, errors):
    """Rubin's (1981) data; and with errors so small that the standardised form would crawl."""
    y, sd = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), errors * np.array([15, 10, 16, 11, 9, 11, 10, 18.0])

    def program():
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", getattr(dist, prior)(5))
        with plate("school", 8):
            theta = sample("theta", dist.Normal(mu, tau)) if centred else mu + tau * sample("z", dist.Normal())
            sample("y", dist.Normal(theta, sd), obs=y)

    posterior = (
        fit(program, exact=False, sweeps_per_draw=4) if prior == "HalfCauchy" else fit(program, sweeps_per_draw=4)
    )
    tau = np.linspace(0, 100, 10_001)
    covariance = 25 + np.eye(8) * (sd**2 + tau[:, None, None] ** 2)
    fits = -(np.linalg.solve(covariance, y) @ y + np.linalg.slogdet(covariance)[1]) / 2
    assert_quantiles(
        posterior["tau"],
        grid_quantiles(tau, fits + (stats.cauchy if prior == "HalfCauchy" else stats.norm).logpdf(tau, 0, 5)),
    )


def test_a_gamma_poisson_hierarchy():
    counts, exposure = np.array([5, 1, 5, 14, 0]), np.array([9.4, 1.6, 6.3, 12.6, 0.5])

    def program():
        rate = sample("rate", dist.Gamma(0.5, 1))
        sample("y", dist.Poisson(sample("theta", dist.Gamma(1.8, rate).expand([5])) * exposure), obs=counts)

    rate = np.linspace(1e-6, 20, 20_000)
    log_density = stats.gamma.logpdf(rate, 0.5) + stats.nbinom.logpmf(
        counts, 1.8, rate[:, None] / (rate[:, None] + exposure)
    ).sum(1)
    posterior, weights = fit(program), special.softmax(log_density)
    assert_quantiles(posterior["rate"], grid_quantiles(rate, log_density))
    assert_chain_mean(posterior["theta"], weights @ ((1.8 + counts) / (rate[:, None] + exposure)))


def test_a_regression_with_correlated_predictors_and_missing_responses():
    generator = np.random.default_rng(0)
    X = 10 + generator.normal(size=(25, 1)) + 0.01 * generator.normal(size=(25, 3))
    y, seen = X.sum(1) + generator.normal(size=25), np.arange(25) < 23

    def program():
        mean = sample("intercept", programs.flat()) + X @ sample("slopes", programs.flat(shape=(3,)))
        sample("y", dist.Normal(mean, sample("sd", dist.Uniform(0, 100))), obs=np.where(seen, y, np.nan), obs_mask=seen)

    posterior, design = fit(program, sweeps_per_draw=3), np.column_stack([np.ones(25), X])
    beta, (rss,), *_ = np.linalg.lstsq(design[seen], y[seen])
    spread, levels = np.linalg.inv(design[seen].T @ design[seen]), stats.t.ppf(LEVELS, 18)[:, None]
    assert_quantiles(posterior["slopes"], (beta + levels * np.sqrt(rss / 18 * np.diag(spread)))[:, 1:])
    leverage = np.diag(design @ spread @ design.T)
    assert_quantiles(posterior["y"][..., 23:], (design @ beta + levels * np.sqrt(rss / 18 * (1 + leverage)))[:, 23:])


def test_a_normal_mixture_with_latent_labels():
    y = np.array([-2.2, -1.4, -1.9, -0.3, 0.4, 1.8, 2.6, 2.1])

    def program():
        weights, means = (
            sample("weights", dist.Dirichlet(np.array([2.0, 1]))),
            sample("means", dist.Normal(np.array([-2.0, 2]), 0.7)),
        )
        variances = sample("variances", dist.InverseGamma(3, 2).expand([2]))
        with plate("rows", 8):
            labels = sample("labels", dist.Categorical(weights))
            sample("y", dist.Normal(means[labels], jnp.sqrt(variances[labels])), obs=y)

    generator = np.random.default_rng(0)
    weights, means = generator.dirichlet([2, 1], 200_000), generator.normal([-2, 2], 0.7, (200_000, 2))
    variances = 2 / generator.gamma(3, size=(200_000, 2))
    likelihood = np.sum(weights * stats.norm.pdf(y[:, None, None], means, np.sqrt(variances)), -1).prod(0)
    posterior = fit(program)
    for name, reference in {"weights": weights, "means": means, "variances": variances}.items():
        assert_matches(posterior[name], reference, likelihood)


def test_a_change_point():
    counts = np.array([4, 5, 3, 4, 2, 1, 3, 0, 1, 1])

    def program():
        before, after, change = (
            sample("before", dist.Gamma(2, 1)),
            sample("after", dist.Exponential(1)),
            sample("change", dist.DiscreteUniform(1, 9)),
        )
        sample("y", dist.Poisson(jnp.where(np.arange(10) < change, before, after)), obs=counts)

    change, early = np.arange(1, 10), counts.cumsum()[:-1]
    late = 1 + counts.sum() - early
    log_mass = (
        special.gammaln(2 + early)
        - (2 + early) * np.log(1 + change)
        + special.gammaln(late)
        - late * np.log(11 - change)
    )
    assert_chain_mean(fit(program)["change"].values[..., None] == change, special.softmax(log_mass))


def test_a_logistic_model_with_random_effects_against_nuts():
    successes, dose = np.array([2, 5, 4, 8, 7, 9]), np.linspace(-1, 1, 6)

    def program():
        level, slope, sd = (
            sample("level", dist.Normal(0, 2)),
            sample("slope", dist.Normal(0, 2)),
            sample("sd", dist.HalfNormal(1)),
        )
        with plate("group", 6):
            sample("y", dist.Binomial(10, logits=level + slope * dose + sd * sample("z", dist.Normal())), obs=successes)

    posterior = fit(program, exact=False)
    nuts = MCMC(
        NUTS(program, target_accept_prob=0.95), num_warmup=500, num_samples=40_000, thinning=5, progress_bar=False
    )
    nuts.run(jax.random.key(0))
    for name, reference in nuts.get_samples().items():
        assert_matches(posterior[name], reference)


@pytest.mark.parametrize("link", ["linear", "hidden"])
def test_a_latent_chain(link):
    """With a link that the analysis cannot see through, the same chain is slice sampled in sets."""
    y = np.sin(np.arange(40) / 4)

    def program():
        x = sample("x", programs.flat(shape=(40,)))
        sample("steps", dist.Normal(0.8 * x[:-1], 0.5), obs=x[1:])
        sample("y", dist.Normal(x if link == "linear" else jnp.maximum(x, -1e9), 0.6), obs=y)

    steps = (np.eye(40)[1:] - 0.8 * np.eye(40)[:-1]) / 0.5
    covariance = np.linalg.inv(steps.T @ steps + np.eye(40) / 0.36)
    residuals = fit(program, exact=link == "linear")["x"].values - covariance @ y / 0.36
    assert_chain_mean(residuals, 0)
    assert_chain_mean(residuals[..., 1:] * residuals[..., :-1], np.diag(covariance, 1))


def test_a_wishart_precision_and_a_support_that_needs_a_transform():
    y, scale = np.array([[0.5, 1.0], [-1.0, -0.4], [0.3, 0.9]]), np.array([[1, 0.3], [0.3, 2]])

    def program():
        sample("y", dist.MultivariateNormal(np.zeros(2), precision_matrix=sample("P", dist.Wishart(4, scale))), obs=y)
        # This tells nothing, but keeps the site from being drawn forward.
        sample("z", dist.Normal(0 * sample("L", dist.LKJCholesky(2, 3.0))[1, 0], 1), obs=0.0)

    posterior = fit(program, exact=False)
    assert_chain_mean(posterior["P"], 7 * np.linalg.inv(np.linalg.inv(scale) + y.T @ y))
    assert_quantiles(posterior["L"][..., 1, 0], 2 * stats.beta(3, 3).ppf(LEVELS) - 1)


def normal():
    return sample("x", dist.Normal(0, 1))


def in_order():
    x = sample("x", programs.flat(dist.constraints.ordered_vector, (2,)))
    sample("prior", dist.Normal(np.array([1.0, 0]), 1), obs=x)


def censored_times():
    times = dist.RightCensoredDistribution(dist.Exponential(sample("x", dist.Gamma(2, 1))), np.array([0, 0, 1]))
    sample("y", times, obs=np.array([1.0, 2, 5]))


def empty_component():
    shift, member = sample("x", dist.Uniform(0, 4)), sample("member", dist.Bernoulli(1e-12))
    sample("y", dist.Normal(shift * member, 1), obs=0.0)


HARD_CASES = {
    "censored far out": (
        lambda: sample("y", dist.RightCensoredDistribution(dist.Normal(normal(), 1), True), obs=40.0),
        20.024938,
    ),
    "truncated": (lambda: sample("y", dist.TruncatedNormal(normal(), 1, low=0), obs=0.5), -0.275227),
    "censored times": (censored_times, 4 / 9),
    "coefficients": (
        lambda: sample("y", dist.Normal(np.array([1, 2, 3]) * normal(), 1), obs=np.array([1.0, 3, 2])),
        13 / 15,
    ),
    "two paths": (lambda: sample("y", dist.Normal((lambda b: b + 2 * b)(normal()), 1), obs=3.0), 0.9),
    "mass at the ends": (
        lambda: sample("y", dist.Bernoulli(0.1 + 0.8 * sample("x", dist.Beta(0.01, 0.01))), obs=1),
        0.892157,
    ),
    "in order": (in_order, [0.083647, 0.916353]),
    "empty component": (empty_component, 2),
}


@pytest.mark.parametrize("trap", HARD_CASES)
@pytest.mark.filterwarnings("ignore:The importance weights are degenerate")
def test_traps(trap):
    program, mean = HARD_CASES[trap]
    assert_chain_mean(jg.sample(0, jg.from_numpyro(program), draws=400)["posterior"]["x"], mean)


def test_a_vague_prior_that_swamps_the_data_gets_a_warning():
    def program():
        sample("y", dist.Normal(0, sample("x", dist.Gamma(0.001, 0.001)) ** -0.5), obs=np.full(10, 1e-9**0.5))

    with pytest.warns(jg.SamplingWarning, match="swamps the data"):
        assert_chain_mean(fit(program)["x"], 5001)


def test_a_derived_model_is_an_ordinary_one():
    def program(y):
        mu, variance = sample("mu", programs.flat()), programs.jeffreys("variance")
        with plate("row", 6):
            sample("y", dist.Normal(mu, jnp.sqrt(variance)), obs=y)

    model, exact = jg.from_numpyro(program, 1e8 + np.array([-1.0, 1] * 3)), stats.t(5, 1e8, 0.2**0.5)
    idata = jg.sample(0, model)
    assert idata["observed_data"]["y"].dims == ("row",) and "resampling" in jg.starts.draw(0, model, 64).method
    density = jg.density(model, idata, "mu")
    assert density.attrs["method"] == "Rao-Blackwell" and np.allclose(density, exact.pdf(density["value"]), atol=0.01)
    assert set(jg.check(0, model)["verdict"]) == {"agrees"}
    replaced = model.with_update("mu", jg.metropolis("mu", model.log_density))
    assert "metropolis(mu)" in repr(replaced.kernel) and "gibbs(mu)" not in repr(replaced.kernel)
    assert_quantiles(jg.sample(0, replaced, draws=500)["posterior"]["mu"], exact.ppf(LEVELS))
    with pytest.raises(ValueError, match="`names` must be all the variables"):
        model.with_update("nu", model.kernel)
