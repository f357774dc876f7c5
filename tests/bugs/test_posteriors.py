"""Each model has several independent parts, so that they share one compilation."""

import numpy as np
import pytest
from scipy import special, stats

import jgibbs as jg
from tests.monte_carlo import assert_chain_mean, assert_quantiles, grid_quantiles

pytestmark = pytest.mark.slow
NA = np.nan
LINE = np.linspace(-8, 8, 4001)


def posterior_of(relations, keep=None, inits=None, **data):
    model = jg.from_bugs(f"model {{ {relations} }}", data, inits=inits)
    return jg.sample(0, model, chains=64, draws=400, keep=keep, progress=False)["posterior"]


def assert_density(draws, log_density, grid=LINE):
    assert_quantiles(draws, grid_quantiles(grid, log_density))


def test_truncation_is_normalised_and_censoring_is_not():
    found = posterior_of(
        """a ~ dnorm(0, 1); ya ~ dnorm(a, 1) T(0, )
        b ~ dnorm(0, 1); tb ~ dnorm(b, 1); cb ~ dinterval(tb, 40)
        r ~ dgamma(2, 1); for (i in 1:3) { t[i] ~ dexp(r); c[i] ~ dinterval(t[i], 5) }
        d ~ dnorm(0, 1); yd ~ dpois(exp(d)) T(1, 4)
        e ~ dnorm(0, 1); unseen ~ dnorm(e, 1) T(1, )
        x ~ dexp(1); rounded ~ dround(x, 0); g ~ dnorm(0, 1); cg ~ dinterval(g, c(-1, 0.5)); yg ~ dnorm(g, 1)""",
        **{"ya": 0.5, "cb": 1, "t": [1, 2, NA], "c": [0, 0, 1], "yd": 2, "rounded": 1, "cg": 1, "yg": 2},
    )
    normal, rate = stats.norm.logpdf, np.exp(LINE[:, None] / 2)
    assert_density(found["a"], normal(LINE) + normal(0.5 - LINE) - stats.norm.logcdf(LINE))
    assert_chain_mean(found["b"], 20.024938)
    assert found["tb"].min() > 40
    assert_chain_mean(found["r"], 4 / 9)
    assert_chain_mean(found["t"], [1, 2, 5 + 9 / 3], 1e-12)
    masses = stats.poisson.pmf([1, 2, 3, 4], rate)
    assert_density(found["d"], normal(LINE / 2) + np.log(masses[:, 1] / masses.sum(1)), LINE / 2)
    assert_density(found["e"], normal(LINE))
    assert_chain_mean(found["x"], stats.truncexpon(1, 0.5).mean())
    assert_chain_mean(found["g"], stats.truncnorm(-2 * 2**0.5, -0.5 * 2**0.5, 1, 0.5**0.5).mean())


def test_invalid_parameters_rule_values_out_only_where_data_depend_on_them():
    found = posterior_of(
        """m ~ dnorm(0, 1); zero ~ dpois(m); p ~ dunif(0, 2); one ~ dbern(p)
        q ~ dnorm(0.5, 1); y ~ dnorm(q, 1); r ~ dbern(q)
        w[1] ~ dunif(0, 3); w[2] <- 1; k ~ dcat(w)""",
        ["m", "p", "q", "w"],
        **{"zero": 0, "one": 1, "y": 2, "k": 1},
    )
    assert_chain_mean(found["m"], stats.truncnorm(1, np.inf, -1).mean())
    assert_chain_mean(found["p"], 2 / 3)
    assert_chain_mean(found["q"], 1.25)
    assert_chain_mean(found["w"][..., 0], (1.5 + np.log(4)) / (3 - np.log(4)))


def test_a_zero_may_meet_an_infinity_or_an_infinite_slope():
    found = posterior_of(
        """a ~ dnorm(0, 1); w <- max(a, 0); b ~ dnorm(0, 1); y ~ dnorm(w * log(w) + sqrt(w) + b, 1)
        rate ~ dgamma(2, 1); z ~ dbern(0.5); mu <- z * rate; zero ~ dpois(10 - (2 * log(mu) - mu))""",
        y=0,
        zero=0,
    )
    w = np.maximum(LINE, 0)
    assert_density(found["a"], stats.norm.logpdf(LINE) - (special.xlogy(w, w) + w**0.5) ** 2 / 4)
    assert_chain_mean(found["rate"], 2)


def test_unknown_cuts_keep_their_order():
    found = posterior_of(
        "for (j in 1:2) { c[j] ~ dnorm(0, 1) }; o ~ dinterval(u, c); u ~ dnorm(0, 1); w ~ dnorm(u, 1.0E-9)", o=2, w=0
    )
    assert_chain_mean(found["c"], [-1.5 / np.pi**0.5, 0])


def test_a_comparison_does_not_hide_a_draw_from_invalid_parameters():
    with pytest.warns(jg.SamplingWarning, match="not finite"):
        posterior_of("a ~ dnorm(1, 1); b ~ dnorm(0, a); c <- step(b)", "c")


def test_counts_sums_and_structural_zeros():
    found = posterior_of(
        """a ~ dpois(1); b ~ dpois(3); s ~ dsum(a, b); N ~ dpois(5); y ~ dbin(0.5, N)
        p[1:3] ~ ddirch(c(1, 0, 3)); m ~ dmulti(p, 4); z ~ dcat(c(1, 1, 2)); x ~ dnorm(mu[z], 1)""",
        **{"s": 8, "y": 3, "m": [3, 0, 1], "mu": [0, 1, 3], "x": 1},
    )
    weights = np.array([1, 1, 2]) * stats.norm.pdf([1, 0, 2])
    assert_chain_mean(found["a"], 2)
    assert_chain_mean(found["N"], 5.5)
    assert_chain_mean(found["p"], [0.5, 0, 0.5], 1e-12)
    assert_chain_mean(found["z"], weights @ [1, 2, 3] / weights.sum())


def test_an_observed_sum_of_real_numbers():
    found = posterior_of(
        """a ~ dnorm(0, 1); b ~ dnorm(1, 1 / 3); s ~ dsum(a, b)
        for (i in 1:3) { g[i] ~ dgamma(i, 1) }; total ~ sum(g[])""",
        **{"s": 5, "total": 12},
    )
    assert_chain_mean(found["a"], 1)
    assert_chain_mean(found["g"], [2, 4, 6])
    assert np.allclose(found["a"] + found["b"], 5)


def test_a_walk_that_is_written_as_a_recursion_and_its_forecast_follow_kalmans_algebra():
    y = np.append(np.random.default_rng(0).normal(size=12).cumsum(), [NA] * 4)
    text = """model { x[1] ~ dnorm(0, 0.1); for (t in 1:15) { r[t] ~ dnorm(0.2, 2); x[t + 1] <- x[t] + r[t] }
    for (t in 1:16) { y[t] ~ dnorm(x[t], 4) } }"""
    model = jg.from_bugs(text, {"y": y})
    assert "whole normal paths" in repr(model)
    found, steps = jg.sample(0, model, chains=64, draws=400)["posterior"], np.arange(16)
    prior = 10 + np.minimum.outer(steps, steps) / 2
    gain = np.linalg.solve(prior[:12, :12] + np.eye(12) / 4, prior[:12]).T
    mean, variances = 0.2 * steps + gain @ (y[:12] - 0.2 * steps[:12]), np.diag(prior - gain @ prior[:12])
    assert_chain_mean(found["x"], mean)
    assert_chain_mean((found["x"].values - mean) ** 2, variances)
    assert_chain_mean((found["y"].values - mean)[..., 12:] ** 2, variances[12:] + 1 / 4)
    assert np.allclose(found["r"], np.diff(found["x"]))


def test_a_model_with_no_data_is_simulated():
    found = posterior_of("n[1] <- 4; for (t in 1:5) { kept[t] ~ dbin(0.5, n[t]); n[t + 1] ~ dpois(1 + kept[t]) }")
    assert_chain_mean(found["n"], 2 + 2 * 0.5 ** np.arange(6), 1e-12)
    assert_chain_mean((found["kept"].values * found["n"].values[..., 1:])[..., 0], 2 + 5)


def test_survival_with_ragged_starts_agrees_with_its_marginal_likelihood():
    random = np.random.default_rng(1)
    first, years = random.integers(1, 6, 60), np.arange(1, 8)
    is_alive = np.cumprod((years <= first[:, None]) | (random.random((60, 7)) < 0.7), 1)
    y = is_alive * (years >= first[:, None]) * ((years == first[:, None]) | (random.random((60, 7)) < 0.6))
    found = posterior_of(
        """phi ~ dunif(0, 1); for (i in 1:60) { z[i, f[i]] <- 1
        for (t in (f[i] + 1):7) { z[i, t] ~ dbern(phi * z[i, t - 1]); y[i, t] ~ dbern(0.6 * z[i, t]) } }""",
        f=first,
        y=y,
    )
    phi, last = np.linspace(0.001, 0.999, 999), (y * years).max(1)
    never_again = [np.ones_like(phi)]
    for _ in years:
        never_again.append(1 - phi + phi * 0.4 * never_again[-1])
    assert_density(found["phi"], (last - first).sum() * np.log(phi) + np.log(never_again)[7 - last].sum(0), phi)


def test_a_trial_with_no_events_under_a_vague_prior():
    model = jg.from_bugs(
        """model { d ~ dnorm(0, 1); for (i in 1:3) { base[i] ~ dnorm(0, 1.0E-4)
        for (k in 1:2) { logit(p[i, k]) <- base[i] + d * (k - 1); y[i, k] ~ dbin(p[i, k], 30) } } }""",
        {"y": (y := np.array([[0, 0], [30, 30], [6, 12]]))},
    )
    found = jg.sample(0, model, chains=64, draws=1000, keep=["d", "base"])["posterior"]
    base, d = np.linspace(-500, 500, 10_001)[:, None], np.linspace(-2, 4, 121)
    joint = [
        stats.binom.pmf(row[0], 30, special.expit(base))
        * stats.binom.pmf(row[1], 30, special.expit(base + d))
        * stats.norm.pdf(base / 100)
        for row in y
    ]
    marginal = stats.norm.pdf(d) * np.prod([x.sum(0) for x in joint], 0)
    assert_chain_mean(found["d"], marginal @ d / marginal.sum())
    means = [marginal @ ((base * x).sum(0) / x.sum(0)) / marginal.sum() for x in joint]
    assert_chain_mean(found["base"], means)


def test_initial_values_lead_to_a_place_that_no_search_would_find():
    relations = "m ~ dunif(-1000, 1000); one ~ dbern(step(0.001 - abs(m - 321)))"
    with pytest.raises(ValueError, match="give them as `inits`"):
        posterior_of(relations, one=1)
    assert_chain_mean(posterior_of(relations, inits={"m": 321}, one=1)["m"], 321)


def test_labels_under_a_constraint_that_often_fails_and_a_probit_in_both_tails():
    y, kept = np.linspace(-1, 1.5, 12), ["z", "p", "a"]
    found = posterior_of(
        """for (i in 1:12) { y[i] ~ dnorm(z[i], 1); z[i] ~ dbern(p) }; p ~ dbeta(1, 2); one ~ dinterval(sum(z), 5)
        for (i in 1:3) { r[i] ~ dbin(phi(a + x[i]), 6) }; a ~ dnorm(0, 1)""",
        kept,
        **{"y": y, "one": 1, "r": [1, 3, 5], "x": [-3, 0, 2]},
    )
    labels = np.array([z for z in np.ndindex((2,) * 12) if sum(z) > 5])
    weights = stats.norm.pdf(y - labels).prod(1) * special.beta(1 + labels.sum(1), 14 - labels.sum(1))
    assert_chain_mean(found["z"], weights @ labels / weights.sum())
    assert_chain_mean(found["p"], weights @ (1 + labels.sum(1)) / 15 / weights.sum())
    chances = stats.norm.cdf(LINE[:, None] + [-3, 0, 2])
    assert_density(found["a"], stats.norm.logpdf(LINE) + stats.binom.logpmf([1, 3, 5], 6, chances).sum(1))
