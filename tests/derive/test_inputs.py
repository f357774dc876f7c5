"""Programs and arguments as NumPyro's users write them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import stats

import jgibbs as jg
from tests.derive.helpers import audited, log_densities, rewritten

X, Y = np.array([0.5, 1.5, 4.0]), np.array([1.0, 0, 2])


def of_y(program, **state):
    with jax.enable_x64(True):
        return float(log_densities(program)(state)["y"])


def test_a_multivariate_normal_with_its_default_mean():
    def program():
        sample("y", dist.MultivariateNormal(covariance_matrix=sample("v", dist.HalfNormal()) * (np.eye(3) + 1)), obs=Y)

    expected = stats.multivariate_normal.logpdf(Y, np.zeros(3), 2 * np.eye(3) + 2)
    assert of_y(audited(program), v=2.0) == pytest.approx(expected)


def standardised(x, y):
    sample("y", dist.Normal(sample("b", dist.Normal()) * (x - x.mean()) / x.std(), 1), obs=y)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_columns_as_arguments(library):
    frame = pytest.importorskip(library).DataFrame({"x": X, "y": Y})
    expected = stats.norm.logpdf(Y, 2 * stats.zscore(X, ddof=1)).sum()
    assert of_y(audited(standardised, frame["x"], frame["y"]), b=2.0) == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"line \d+ of test_inputs.py .*to_numpy"):
        audited(lambda frame: standardised(frame["x"], Y), frame)


def test_columns_in_different_orders_are_refused():
    with pytest.raises(ValueError, match="same index in different orders"):
        audited(standardised, pd.Series(X), pd.Series(Y)[::-1])


def by_time(x, y):
    b = sample("b", dist.Normal())
    scan(lambda _, t: (None, sample("y", dist.Normal(b * x[t], 1), obs=y[t])), None, jnp.arange(len(x)))


def test_numpy_arrays_indexed_inside_a_scan():
    y = np.array([1, np.nan, 2])
    assert of_y(rewritten(by_time, X, y), b=2.0) == pytest.approx(np.nansum(stats.norm.logpdf(y, 2 * X)))
    with pytest.raises(ValueError, match=r"test_inputs.py \(`scan.* wrap an array that is indexed in `jnp.asarray`"):
        audited(lambda: by_time(X, Y))


def counts_in_time():
    p = sample("p", dist.Uniform(0, 1))

    def step(was_on, y):
        on = sample("on", dist.Bernoulli(0.2 + 0.6 * was_on))
        sample("y", dist.Normal(sample("count", dist.Binomial(5, p)) + on, 1), obs=y)
        return on, None

    scan(step, jnp.zeros((), jnp.int32), Y)


def test_a_scan_with_an_int32_carry_and_a_latent_binomial():
    assert "whole paths of 6 states" in repr(jg.from_numpyro(counts_in_time))
    found = of_y(audited(counts_in_time), p=0.5, on=np.array([1, 0, 1]), count=np.array([5, 0, 2]))
    assert found == pytest.approx(stats.norm.logpdf(Y, [6, 0, 3]).sum())


def test_a_loop_of_jaxs_own_in_32_bits_names_its_line():
    def program():
        z = sample("z", dist.Bernoulli(0.5).expand([3]))
        jax.lax.scan(lambda _, x: (x, None), jnp.zeros((), jnp.int32), z)

    with pytest.raises(ValueError, match=r"\(`jax.lax.scan.* mixes 32-bit values"):
        audited(program)


def test_arrays_that_jax_has_met_in_32_bits_keep_their_digits():
    y, sd = 1e8 + Y, X.copy()

    @handlers.reparam(config={"theta": LocScaleReparam(0)})
    def program():
        theta = sample("theta", dist.Normal(1e8, sample("tau", dist.HalfCauchy(1))).expand([3]))
        sample("y", dist.Normal(theta, sd), obs=y)

    state = {"tau": 1.0, "theta_decentered": np.zeros(3)}
    as_nuts_does = jax.jit(lambda state: log_density(program, (), {}, state)[0])
    as_nuts_does(state)
    assert of_y(audited(program), **state) == pytest.approx(stats.norm.logpdf(Y, 0, X).sum())
    assert "tau, theta_decentered  Hamiltonian step" in repr(jg.from_numpyro(program))
