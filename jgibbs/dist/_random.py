"""Keys and noise: uniform and normal numbers from any JAX key.

In 64-bit mode a key seeds SplitMix64 (Steele, Lea and Flood, 2014), whose i-th output is a
short hash of `seed + i * constant`. XLA fuses it with its consumer, whereas on CPU each use of
Threefry is a loop of its own: a normal costs under half as much, and compiles in a fifth of the time.
Without 64-bit integers, JAX's own generator is used.
"""

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Shape: TypeAlias = tuple[int, ...]
KeyLike: TypeAlias = Array | np.ndarray | int

_U64 = np.uint64
_SINE_SERIES = [(-1) ** (power // 2) / math.factorial(power) for power in range(21, 0, -2)]


def as_key(key: KeyLike) -> Array:
    """A typed JAX key from a typed key, a raw `PRNGKey` or an int."""
    if isinstance(key, Integral) and not isinstance(key, bool):
        words = np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32")
    if isinstance(key, Array | np.ndarray):
        if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape == ():
                return key
        elif key.shape == (2,) and key.dtype == np.uint32:
            return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
        elif key.shape == () and jnp.issubdtype(key.dtype, np.integer):
            return jax.random.key(key)
    raise TypeError(f"`key` must be an int or one JAX key, such as jax.random.key(0); got {key!r:.80}.")


def _has_64_bits() -> bool:
    return jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64


def _splitmix(seed: Any, index: Any) -> Any:
    z = seed + (index.astype(_U64) + _U64(1)) * _U64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> _U64(30))) * _U64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> _U64(27))) * _U64(0x94D049BB133111EB)
    return z ^ (z >> _U64(31))


def _seed(key_data: Any) -> Any:
    words = key_data.astype(_U64)
    seed = (words[0] << _U64(32)) | words[1]
    for extra in range(2, len(words)):  # keys of other generators are longer
        seed = _splitmix(seed, _U64(0)) ^ words[extra]
    return seed


def fold(key: Array, index: Any) -> Array:
    """The key's `index`-th child."""
    if isinstance(key, jax.core.Tracer) or not (isinstance(index, int) and _has_64_bits()):
        return _fold(key, index)
    # A key that is known needs nothing compiled.
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        seed = _splitmix(_seed(np.asarray(jax.random.key_data(key))), np.int64(index))
        return as_key(int(seed))


@jax.jit
def _fold(key: Array, index: Any) -> Array:
    if not _has_64_bits():
        return jax.random.fold_in(key, index)
    seed = _splitmix(_seed(jax.random.key_data(key)), jnp.asarray(index))
    words = jnp.stack([(seed >> _U64(32)).astype(np.uint32), seed.astype(np.uint32)])
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def split(key: KeyLike, count: int = 2) -> list[Array]:
    """A few independent keys. Inside a kernel this is cheaper than `jax.random.split`."""
    return [fold(as_key(key), index) for index in range(count)]


def _uniform(key: Array, shape: Shape, stream: int = 0, streams: int = 1) -> Array:
    # A random mantissa gives [1, 2); the offset then lands midway between grid points, never on 0 or 1.
    if not _has_64_bits():
        bits = jax.random.bits(jax.random.fold_in(key, stream), shape, np.uint32)
        return lax.bitcast_convert_type((bits >> 9) | np.uint32(0x3F800000), np.float32) - (1 - 2.0**-24)
    index = lax.iota(_U64, math.prod(shape)).reshape(shape) * _U64(streams) + _U64(stream)
    bits = _splitmix(_seed(jax.random.key_data(key)), index)
    return lax.bitcast_convert_type((bits >> _U64(12)) | _U64(0x3FF << 52), np.float64) - (1 - 2.0**-53)


@partial(jax.jit, static_argnums=1)
def uniform(key: Array, shape: Shape) -> Array:
    """Uniform on the open interval (0, 1)."""
    return _uniform(key, shape)


@partial(jax.jit, static_argnums=1)
def normal(key: Array, shape: Shape) -> Array:
    """Standard normal."""
    return _box_muller(_uniform(key, shape, 0, 2), _uniform(key, shape, 1, 2))


def normal_and_uniform(key: Array, shape: Shape) -> tuple[Array, Array]:
    """Independent, with no split of the key."""
    return _box_muller(_uniform(key, shape, 0, 3), _uniform(key, shape, 1, 3)), _uniform(key, shape, 2, 3)


def _box_muller(u: Array, v: Array) -> Array:
    radius, angle = jnp.sqrt(-2 * jnp.log(u)), np.pi * (v - 0.5)
    # On half a circle this series is exact to rounding, and unlike `jnp.sin` it is vectorised.
    series: Any = 0.0
    for coefficient in _SINE_SERIES:
        series = series * (angle * angle) + coefficient
    # Without the barrier XLA recomputes the noise inside every consumer.
    return lax.optimization_barrier(radius * angle * series)


def opposite(position: Array, noise: Array) -> Array:
    """A uniform number that tends to lie across 1/2 from `position`, given uniform `noise`.

    It is `1 - position`, moved by up to 1/2 and reflected at 0 and 1. That kernel is symmetric, so it keeps a uniform
    position uniform. Its correlation is about -0.6, and that of distances from 1/2 is 0.
    """
    # The noise lies midway between these grid points, so the result is never 0 or 1.
    grid = jnp.finfo(noise.dtype).eps
    gap = noise - jnp.floor(jnp.where(position > 0, jnp.minimum(position, 1), 0) / grid) * grid
    return 0.5 + jnp.where(abs(gap) < 0.5, gap, jnp.sign(gap) - gap)


def first_accepted(key: Array, propose: Callable[[Array], tuple[Array, Array]], wanted: Array) -> Array:
    """Rejection sampling, element by element, with no limit on the attempts.

    `propose(key)` returns candidates and whether each is accepted. Elements that are not `wanted`, such
    as those with invalid parameters, hold nobody up and come back as NaN.
    """

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, value, pending = carry
        candidate, accepted = propose(fold(key, count))
        return count + 1, jnp.where(pending, candidate, value), pending & ~accepted

    start = (jnp.zeros((), np.int32), jnp.full(wanted.shape, jnp.nan, float), wanted)
    return lax.while_loop(lambda carry: carry[2].any(), attempt, start)[1]
