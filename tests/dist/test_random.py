import jax
import numpy as np
import pytest
from scipy import stats

from jgibbs import dist
from jgibbs.dist import _random
from tests.monte_carlo import assert_follows, assert_mean

pytestmark = pytest.mark.usefixtures("x64")


def test_the_generator_is_splitmix64():
    # The first outputs of Vigna's reference implementation, seeded with 1234567.
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]
    assert _random._splitmix(np.uint64(1234567), np.arange(4)).tolist() == published


def test_noise_from_neighbouring_seeds_chains_and_sweeps_is_independent():
    def noise(seed, chain, sweep):
        return _random.normal(_random.fold(_random.fold(jax.random.key(seed), chain), sweep), (8,))

    grid = np.meshgrid(np.arange(16), np.arange(64), np.arange(64), indexing="ij")
    z = np.asarray(jax.vmap(noise)(*(axis.ravel() for axis in grid))).reshape(16, 64, 64, 8)
    assert_follows(z, stats.norm.cdf)
    assert len(np.unique(z)) == z.size
    for axis in range(4):
        first, second = (np.moveaxis(z, axis, 0)[start::2].ravel() for start in (0, 1))
        assert_mean(first * second, 0)
        assert_mean((first**2 - 1) * (second**2 - 1), 0)


def test_normal_noise_has_full_tails():
    z = np.asarray(dist.Normal(0, 1).sample(0, 4_000_000))
    for cut in (2, 3, 4):
        assert_mean(abs(z) > cut, 2 * stats.norm.sf(cut))


def test_an_int_a_typed_key_and_a_raw_key_mean_the_same():
    draws = {float(dist.Normal(0, 1).sample(key)) for key in (7, jax.random.key(7), jax.random.PRNGKey(7))}
    assert len(draws) == 1
    assert float(dist.Normal(0, 1).sample(8)) not in draws


def test_keys_of_other_generators_work():
    assert_follows(dist.Normal(0, 1).sample(jax.random.key(1, impl="rbg"), 20_000), stats.norm.cdf)


@pytest.mark.parametrize("key", [1.5, "0", None, True])
def test_other_keys_are_refused(key):
    with pytest.raises(TypeError, match="`key` must be an int or one JAX key"):
        dist.Normal(0, 1).sample(key)
