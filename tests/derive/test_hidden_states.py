"""Finite hidden states: their paths against enumeration, and their parameters against marginal likelihoods."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import special

import jgibbs as jg
from jgibbs._core.host.calling import on_host
from jgibbs._workflow import settings as run_settings
from tests.derive.helpers import assert_passes_geweke, updates
from tests.monte_carlo import assert_chain_mean, assert_matches, assert_quantiles, grid_quantiles, random_walk


def with_zeros(generator, *shape):
    weights = generator.random(shape) * (generator.random(shape) < 0.7)
    weights[..., 0] += weights.sum(-1) == 0
    return weights / weights.sum(-1, keepdims=True)


@settings(max_examples=25)
@given(st.integers(2, 3), st.integers(1, 2), st.integers(0, 10**6))
@pytest.mark.slow
def test_random_chains_with_structural_zeros_and_gaps_agree_with_enumeration(count, order, seed):
    generator = np.random.default_rng(seed)
    moves, shown = with_zeros(generator, *[count] * (order + 1)), with_zeros(generator, count, 3)
    truth = [0] * order
    for _ in range(4):
        truth.append(generator.choice(count, p=moves[tuple(truth[-order:])]))
    y, is_seen = np.array([generator.choice(3, p=shown[z]) for z in truth[order:]]), generator.random(4) < 0.8
    is_seen[-1] = True

    def program(moves, shown, y, is_seen):
        def step(lags, row):
            z = sample("z", dist.Categorical(moves[lags]))
            sample("y", dist.Categorical(shown[z]).mask(row[1]), obs=row[0])
            return (*lags[1:], z), None

        scan(step, (0,) * order, (y, is_seen))

    model = jg.from_numpyro(program, moves, shown, y, is_seen)
    (block,) = model.kernel.blocks
    paths = np.array(list(product(range(count), repeat=4)))
    padded = np.pad(paths, [(0, 0), (order, 0)])
    weights = np.prod([moves[tuple(padded[:, t : t + order + 1].T)] for t in range(4)], 0)
    weights *= np.where(is_seen, shown[paths, y], 1).prod(1)
    found = on_host(jax.vmap(lambda z, data: block.log_conditional({}, data, {"z": z}), (0, None)), paths, model.data)
    assert "whole paths" in block.method
    np.testing.assert_allclose(np.exp(found), weights / weights.sum(), atol=1e-12)


def simulated_occupancy(sites=60, years=4):
    generator = np.random.default_rng(0)
    z = [generator.random(sites) < 0.6]
    for _ in range(years - 1):
        z.append(generator.random(sites) < np.where(z[-1], 0.8, 0.25))
    y = 1.0 * (generator.random((years, sites, 2)) < 0.5 * np.array(z)[..., None])
    return np.where(generator.random(y.shape) < 0.1, np.nan, y)


def dynamic_occupancy(y):
    start, staying, arriving, seeing = (sample(name, dist.Uniform(0, 1)) for name in RATES)

    def year(was_occupied, _):
        with plate("site", y.shape[1]):
            occupied = sample("later", dist.Bernoulli(was_occupied * staying + (1 - was_occupied) * arriving))
        return occupied, occupied

    first = sample("first", dist.Bernoulli(start).expand([y.shape[1]]))
    z = deterministic("z", jnp.concatenate([first[None], scan(year, first, None, length=len(y) - 1)[1]]))
    sample("y", dist.Bernoulli(z[..., None] * seeing), obs=y)


RATES = ("start", "staying", "arriving", "seeing")


@pytest.mark.slow
def test_a_dynamic_occupancy_model_agrees_with_its_marginal_likelihood():
    y = simulated_occupancy()
    histories, repeats = np.unique(np.stack([(y == 1).sum(2), (y == 0).sum(2)]), axis=2, return_counts=True)

    def log_density(log_odds):
        start, staying, arriving, seeing = rates = special.expit(log_odds)[..., None]
        empty, occupied = 1 - start, start
        for t, (seen, missed) in enumerate(zip(*histories, strict=True)):
            if t:
                empty, occupied = (
                    empty * (1 - arriving) + occupied * (1 - staying),
                    empty * arriving + occupied * staying,
                )
            empty, occupied = empty * (seen == 0), occupied * seeing**seen * (1 - seeing) ** missed
        return np.log(empty + occupied) @ repeats + np.log(rates * (1 - rates)).sum((0, 2))

    model = jg.from_numpyro(dynamic_occupancy, y)
    posterior = jg.sample(0, model)["posterior"]
    assert model.kernel.blocks[0].integrates_out == ("first", "later") and posterior.attrs["sweeps"] <= 900
    for name, reference in zip(RATES, random_walk(log_density, [0] * 4, [0.5] * 4, 2500, 400), strict=True):
        assert_matches(posterior[name], special.expit(reference))
    assert (posterior["z"].values >= np.nanmax(np.nan_to_num(y), 2)).all()


def captures(birds=40, seasons=5):
    """Each bird's first capture is its marking."""
    generator, season = np.random.default_rng(1), np.arange(seasons)[:, None]
    marked = generator.integers(0, seasons - 1, birds)
    alive = np.cumprod((generator.random((seasons, birds)) < 0.7) | (season <= marked), 0)
    return 1 * ((alive * (generator.random(alive.shape) < 0.6) * (season > marked) == 1) | (season == marked))


def survival(y):
    phi = sample("phi", dist.Uniform(0, 1))

    def season(carry, seen):
        is_marked, was_alive = carry
        with plate("bird", y.shape[1]):
            alive = sample("alive", dist.Bernoulli(jnp.where(is_marked, phi * was_alive, 1)))
            with handlers.mask(mask=is_marked):
                sample("y", dist.Bernoulli(0.6 * alive), obs=seen)
        return (is_marked | (seen == 1), alive), None

    scan(season, (y[0] == 1, jnp.ones(y.shape[1], int)), y[1:])


def survival_posterior(y):
    """On a grid: the log density, and each bird's chance to be alive at the end."""
    phi, first, last = np.linspace(0.0005, 0.9995, 1000)[:, None], y.argmax(0), len(y) - 1 - y[::-1].argmax(0)
    unseen = np.ones((len(phi), y.shape[1]))
    for season in range(len(y) - 2, -1, -1):
        unseen = np.where(season >= last, 1 - phi + phi * 0.4 * unseen, unseen)
    log_density = np.sum((last - first) * np.log(phi) + np.log(unseen), 1)
    return phi[:, 0], log_density, special.softmax(log_density) @ ((phi * 0.4) ** (len(y) - 1 - last) / unseen)


@pytest.fixture(scope="module")
def birds():
    return jg.from_numpyro(survival, captures()), *survival_posterior(captures())


@pytest.mark.slow
def test_birds_that_are_marked_at_different_times(birds):
    model, phi, log_density, alive_at_end = birds
    idata = jg.sample(0, model, chains=64)
    assert_quantiles(idata["posterior"]["phi"], grid_quantiles(phi, log_density))
    assert_chain_mean(idata["posterior"]["alive"][:, :, -1], alive_at_end, 1e-4)
    assert set(jg.summary(idata)["status"]) == {"ok", "constant"} and idata["posterior"].attrs["sweeps"] <= 500


@pytest.mark.slow
def test_states_that_are_not_stored_are_averaged_and_resume(birds, tmp_path):
    model, *_, alive_at_end = birds
    options = {"chains": 64, "keep": "phi", "warmup": 60}
    whole = jg.sample(0, model, draws=200, **options)
    jg.sample(0, model, draws=120, checkpoint=tmp_path, max_rhat=2, **options)
    resumed = jg.sample(0, model, draws=200, checkpoint=tmp_path, **options)
    np.testing.assert_allclose(resumed["states"]["alive"], whole["states"]["alive"])
    rows = jg.summary(whole, ["phi", "alive"]).iloc[-40:]
    assert list(whole["posterior"]) == ["phi"] and rows.index[0] == "alive[3, 0]"
    assert (abs(rows["mean"] - alive_at_end) <= 4.5 * rows["mcse"] + 1e-9).all()
    np.testing.assert_allclose(rows["sd"], np.sqrt(rows["mean"] * (1 - rows["mean"])), 1e-3)


@pytest.mark.slow
def test_states_that_would_crowd_out_the_parameters_are_averaged_by_default(birds, monkeypatch):
    monkeypatch.setattr(run_settings, "_ROUND_BYTES", 2**22)
    with pytest.warns(jg.SamplingWarning, match=r"\['alive'\] would crowd out"):
        idata = jg.sample(0, birds[0], chains=64, ess=20_000)
    assert list(idata["posterior"]) == ["phi"] and idata["posterior"].attrs["thin"] == 1
    mean, error = (idata["states"]["alive"].sel(statistic=name)[-1] for name in ("mean", "mcse"))
    assert (abs(mean - birds[3]) <= 4.5 * error + 1e-9).all()


@pytest.mark.slow
def test_a_users_own_starts_and_updates_may_name_the_states(birds):
    model, phi, log_density, _ = birds
    assert set(jg.check(0, model)["verdict"]) == {"agrees"}
    model = model.with_update("phi", jg.slice_sampler("phi", model.log_density, support="unit_interval"))
    idata = jg.sample(0, model, chains=64, init={"alive": np.ones((4, 40))}, draws=400)
    assert_quantiles(idata["posterior"]["phi"], grid_quantiles(phi, log_density))


def test_an_impossible_observation_is_named():
    def program(y):
        dying = sample("dying", dist.Uniform(0, 1))

        def season(was_alive, seen):
            with plate("bird", 6):
                alive = sample("alive", dist.Bernoulli((1 - dying) * was_alive))
                sample("y", dist.Categorical(jnp.array([[0.5, 0, 0.5], [0.5, 0.5, 0]])[alive]), obs=seen)
            return alive, None

        scan(season, jnp.ones(6, int), y)

    y = np.zeros((5, 6), int)
    y[4, 1], y[1, 3], y[4, 3] = 1, 2, 1  # the second of these birds is found dead, and later seen alive
    with pytest.raises(ValueError, match=r"`y\[(1, 3\]` = 2|4, 3\]` = 1) is impossible: no values of `alive`"):
        jg.sample(0, jg.from_numpyro(program, y), chains=8)


@pytest.mark.slow
def test_summed_states_pass_gewekes_test():
    y = np.linspace(-0.2, 2.5, 13)

    def program(y):
        staying, level = sample("staying", dist.Uniform(0, 1)), sample("level", dist.Normal(2, 1))

        def step(last, value):
            z = sample("z", dist.Bernoulli(jnp.where(last == 1, staying, 0.3)))
            sample("y", dist.Normal(level * z, 1), obs=value)
            return z, None

        scan(step, 0, y)

    assert updates(program, y)["staying, level"].startswith("Hamiltonian step")
    assert_passes_geweke(program, y)


@pytest.mark.parametrize(
    ("prior", "size", "is_summed"),
    [(dist.Categorical(np.ones(3) / 3), 50, True), (dist.Bernoulli(0.5), 50, False), (dist.Binomial(3, 0.5), 2, False)],
)
def test_labels_are_summed_out_unless_they_are_few_or_overrelaxed(prior, size, is_summed):
    def program():
        z = sample("z", prior.expand([size]))
        sample("y", dist.Normal(sample("gap", dist.Normal(0, 1)) * z, 1), obs=np.linspace(0, 3, size))

    assert ("with z integrated out" in repr(jg.from_numpyro(program))) == is_summed


def test_states_stay_in_where_an_impossible_one_would_spoil_the_gradient():
    def program(log):
        share, z = sample("share", dist.Uniform(0, 1)), sample("z", dist.Bernoulli(0.5).expand([20]))
        chances = jnp.stack([1 - share * z, share * z], -1)
        sample(
            "y", dist.Categorical(logits=jnp.log(chances)) if log else dist.Categorical(chances), obs=np.arange(20) % 2
        )

    assert ["integrated out" in repr(jg.from_numpyro(program, log)) for log in (False, True)] == [True, False]


def recruits(y):
    """Only an animal that has never been alive can enter, which the scan must remember."""
    staying, entering = sample("staying", dist.Uniform(0, 1)), sample("entering", dist.Uniform(0, 1))

    def season(carry, seen):
        was_alive, is_unborn = carry
        with plate("animal", y.shape[1]):
            alive = sample("alive", dist.Bernoulli(staying * was_alive + entering * is_unborn))
            sample("y", dist.Bernoulli(0.6 * alive), obs=seen)
        return (alive, is_unborn * (1 - alive)), None

    scan(season, (jnp.zeros(y.shape[1], int), jnp.ones(y.shape[1], int)), y)


def test_individuals_stay_apart_in_a_loop_that_remembers():
    assert updates(recruits, np.eye(4, 40, dtype=int))["alive"] == "whole paths of 2 states"
    assert "in 12 sets" in updates(recruits, np.eye(12, 40, dtype=int))["alive"]


@pytest.mark.slow
def test_states_that_are_drawn_set_by_set_pass_gewekes_test():
    assert_passes_geweke(recruits, 1.0 * np.eye(12, 3), chains=1000)


def test_a_chain_by_logits_is_a_chain():
    def program():
        logits = sample("logits", dist.Normal(0, 1).expand([3, 3]))

        def step(last, value):
            with plate("unit", 4):
                z = sample("z", dist.Categorical(logits=logits[last]))
                sample("y", dist.Normal(z, 1), obs=value)
            return z, None

        scan(step, jnp.zeros(4, int), np.ones((30, 4)))

    assert updates(program)["z"] == "whole paths of 3 states"


def test_a_gap_that_a_later_step_takes_for_a_state_is_warned_of():
    def program(y, read):
        chances = sample("chances", dist.Uniform(0, 1).expand([2]))

        def step(last, value):
            return sample("y", dist.Bernoulli(jnp.where(read(last) == 1, *chances)), obs=value), None

        scan(step, 0.0, y)

    jg.from_numpyro(program, np.array([1, 0, np.nan, 1]), jnp.nan_to_num)
    jg.from_numpyro(program, np.array([1, 0, 1, np.nan]), jnp.asarray)
    with pytest.warns(jg.SamplingWarning, match="`y` depends on missing values.*`obs_mask`"):
        jg.from_numpyro(program, np.ma.masked_invalid([1, 0, np.nan, 1]), jnp.asarray)


def test_discrete_values_that_no_single_change_can_leave_are_warned_of():
    def program():
        z = sample("z", dist.Bernoulli(np.linspace(0.001, 0.999, 40)))
        sample("y", dist.Bernoulli(1.0 * (z.sum() == 20)), obs=1)

    with pytest.warns(jg.SamplingWarning) as seen:
        jg.sample(0, jg.from_numpyro(program), chains=8, draws=20, warmup=10)
    assert any("ever changed one" in str(warning.message) for warning in seen)


def test_init_may_name_a_probability_that_is_sampled_as_its_log_odds():
    model = jg.from_numpyro(lambda: sample("y", dist.Bernoulli(sample("p", dist.Beta(1, 1)) ** 2), obs=1))
    assert model._as_sampled({"p": 0.75}) == pytest.approx({"_p": np.log(3)})


def test_a_binomial_inside_a_scan_is_a_chain():
    def program():
        def step(last, value):
            count = sample("count", dist.Binomial(5, (1 + last) / 7))
            sample("y", dist.Normal(count, 1), obs=value)
            return count, None

        scan(step, 2, np.arange(4.0))

    assert updates(program) == {"count": "whole paths of 6 states"}
