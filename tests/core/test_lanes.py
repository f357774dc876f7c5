"""`over_last_axis` against `jax.vmap`, which it must equal to rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jgibbs._core.lanes.mapping import over_last_axis

pytestmark = pytest.mark.usefixtures("x64")


def count_halvings(x):
    return lax.while_loop(lambda c: abs(c[1]).max() > 0.1, lambda c: (c[0] + 1, c[1] / 2), (0, x))


def with_keys(x, i):
    key = jax.random.fold_in(jax.random.key(0), i[0] + 5)
    return lax.while_loop(
        lambda c: c[1] < x[0], lambda c: (jax.random.split(c[0])[0], c[1] + jax.random.uniform(c[0])), (key, -2.0)
    )[1]


# Each takes a chain's own vector, matrix and indices (some out of range), and a shared matrix and indices.
FUNCTIONS = {
    "arithmetic": lambda x, m, i, M, j: (jnp.where(x > 0, m * M, x[0]), jnp.clip(x, -0.5, m), M + 1, x**i, 2.0),
    "powers": lambda x, m, i, M, j: (x**0.5, m**-0.5, abs(x) ** 1.5, 0.5**x),
    "moves": lambda x, m, i, M, j: (m.T.reshape(-1)[1::2], jnp.stack([x, M[0]], 1), jnp.split(x, [1]), m[::-1]),
    "sums": lambda x, m, i, M, j: (m.sum(), m.sum(0), m.sum(1), i.sum(), m.max(1), (m > 1).any(0), x[:0].sum()),
    "others": lambda x, m, i, M, j: (x.argmax(), m.cumsum(1), jnp.sort(x), jnp.bitwise_or.reduce(i), jnp.pad(x, 1)),
    "products": lambda x, m, i, M, j: (M @ x, x @ M.T, m @ x, m.T @ m, M.T @ m, jnp.einsum("ij,ij->i", m, M), i @ i),
    "gathers": lambda x, m, i, M, j: (x[i], x[j], M[0][i], m[:, j], m[i], x.at[i].get(mode="fill"), x[i[0]]),
    "scatters": lambda x, m, i, M, j: [
        (x.at[k].add(x), x.at[k].max(M[0]), M[0].at[k].add(x, mode="clip"), m.at[:, k].add(M), x.at[k[0]].set(3))
        for k in (i, j)
    ],
    "applied": lambda x, m, i, M, j: (x.at[jnp.array([0, 2])].apply(jnp.exp), x.at[jnp.array([2, 0])].set(x[:2])),
    "segments": lambda x, m, i, M, j: (jax.ops.segment_sum(x, i, 4), jax.ops.segment_max(x, j, 4)),
    "while": lambda x, m, i, M, j: (count_halvings(x), lax.fori_loop(0, abs(j[0]) + 2, lambda k, y: y * x + k, M)),
    "scan": lambda x, m, i, M, j: lax.scan(
        lambda c, r: ((c[1], c[1] + r[0] * r[1], c[2] + 1), c), (x * 0, M[0], 0), (m, M), reverse=True
    ),
    "late carry": lambda x, m, i, M, j: lax.fori_loop(0, 3, lambda k, c: (c[1], c[1] + x), (M[0], M[1])),
    "cond": lambda x, m, i, M, j: [lax.switch(k, [jnp.sin, lambda y: y, jnp.exp], x) for k in (i[0], j[0], i[0] * 0)],
    "derivatives": lambda x, m, i, M, j: jax.grad(lambda y: jax.nn.softplus(M @ y).sum() + y[i].sum() * y[0])(x),
    "keys": lambda x, m, i, M, j: with_keys(x, i),
}  # fmt: skip


@pytest.mark.parametrize(("size", "chains"), [(3, 3), (11, 5)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_equals_vmap(name, size, chains):
    random = np.random.default_rng(0)
    own = random.normal(size=(size, chains)), random.normal(size=(size + 1, size, chains))
    own += (random.integers(-2, size + 2, (size, chains)),)
    shared = random.normal(size=(size + 1, size)), random.integers(-2, size + 2, size)

    def function(own, shared):
        return FUNCTIONS[name](*own, *shared)

    got = jax.jit(lambda *arguments: over_last_axis(function, *arguments))(own, shared)
    want = jax.jit(jax.vmap(function, (-1, None), -1))(own, shared)
    for ours, theirs in zip(jax.tree.leaves(got), jax.tree.leaves(want), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12)
