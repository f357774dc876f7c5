"""The NumPy interpreter against XLA, and graphs' equality."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

from jgibbs._core.graph import Graph
from jgibbs._core.host.calling import on_host

pytestmark = pytest.mark.usefixtures("x64")
X = np.random.default_rng(0).normal(size=(2, 3, 4))
CODES = np.array([[2, -1, 0, 7], [-9, 1, 3, 1]])
UNARY = "abs ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square tan tanh cbrt arccos arccosh arcsin"
SPECIAL = "digamma erf erfc erfinv expit gammaln i0e i1e log_ndtr logit ndtri"


def matrices(x, i):
    factor = jnp.linalg.cholesky(x @ x.T + jnp.eye(3))
    ways = [(side, lower, flip) for side in (True, False) for lower in (True, False) for flip in (True, False)]
    solved = [
        lax.linalg.triangular_solve(factor + factor.T, x[:, :3], left_side=side, lower=lower, transpose_a=flip)
        for side, lower, flip in ways
    ]
    unit = linalg.solve_triangular(factor, x, lower=True, unit_diagonal=True)
    return solved, unit, jnp.linalg.cholesky(-x @ x.T), jnp.einsum("ij,kj,ki->ki", x, x, factor), i @ i


def loops(x, i):
    scanned = lax.scan(lambda total, row: (total * x[0] + row, (total, row.sum())), x[1], x, reverse=True)
    doubled = lax.while_loop(lambda y: abs(y).sum() < 50, lambda y: 2 * y + x[0], x[2])
    return scanned, doubled, lax.switch(i[0], [jnp.sin, jnp.cos], x), jnp.searchsorted(jnp.sort(x[0]), x)


CASES = {
    "arithmetic": lambda x, i: [getattr(jnp, name)(x) for name in UNARY.split()],
    "special": lambda x, i: [getattr(special, name)(abs(x) / 2) for name in SPECIAL.split()],
    "binary": lambda x, i: (
        x**-2,
        abs(x) ** x,
        x % 0.7,
        jnp.arctan2(x, 0.3),
        special.gammainc(x * x, 1.0),
        lax.rsqrt(x),
    ),
    "integers": lambda x, i: (i // 2, lax.div(i, -2), i % 3, i**2, ~i & 5 | 8, (x > 0) ^ (i > 0), jnp.signbit(x)),
    "rounding": lambda x, i: (jnp.round(i / 2), lax.round(i / 2), (x / i).astype(int), jnp.log(x).astype("int32")),
    "reductions": lambda x, i: (x.sum(0), x.prod(), x.max(1), x.min(), x.argmax(0), x.argmin(1), (x > 0).any(0)),
    "running": lambda x, i: (x.cumsum(1), x.cumprod(0), lax.cummax(x, 1, True), lax.cumlogsumexp(x), jnp.argsort(x)),
    "shapes": lambda x, i: (
        x.T[::2, ::-1],
        jnp.tile(i, (2, 2)),
        jnp.split(x, [1], 1),
        jnp.stack(list(x), 1),
        jnp.eye(3),
    ),
    "padding": lambda x, i: (
        lax.pad(x, 9.0, [(1, -1, 0), (-1, 2, 2)]),
        jnp.diag(x[0], 1),
        jnp.append(i, x),
        jnp.diagonal(x),
    ),
    "look-ups": lambda x, i: (
        x[i],
        x[i, i[::-1]],
        x[:, i[:, None]],
        jnp.take(x, i, 1),
        jnp.take_along_axis(x, i[None], 0),
    ),
    "windows": lambda x, i: (lax.dynamic_slice(x, i[:2], (2, 2)), lax.dynamic_update_slice(x, x[:2, :2], i[2:])),
    "updates": lambda x, i: (x.at[:, i].add(x), x.at[i].max(0), x.at[i[:2], 1].set(5), x.at[i].min(0, mode="clip")),
    "derivatives": lambda x, i: jax.hessian(lambda y: jnp.sum(jax.nn.softplus(y[i] * y[::-1].cumsum())))(x[0]),
    "matrices": matrices,
    "loops": loops,
}


@pytest.mark.parametrize("name", CASES)
def test_numpy_agrees_with_xla_and_nothing_is_compiled(name, compilations):
    def alone_and_mapped(x, i):
        return CASES[name](x[0], i[0]), jax.vmap(CASES[name])(x, i)

    found = on_host(alone_and_mapped, X, CODES)
    assert compilations == []
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(jax.jit(alone_and_mapped)(X, CODES)), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-9, 1e-12, strict=True)


def test_what_has_no_rule_is_left_to_jax():
    def rare(x):
        noise = jax.random.normal(jax.random.key(3), (3,))
        return jnp.linalg.eigvalsh(x @ x.T) + noise, lax.scan(lambda t, _: (t + 1, t), 0, None, 100_000)[0]

    np.testing.assert_allclose(on_host(rare, X[0])[0], rare(X[0])[0])
    assert on_host(rare, X[0])[1] == 100_000


def test_graphs_are_equal_only_if_they_compute_the_same():
    def graph(factor=2.0, axis=0, link=jnp.sin, size=3):
        def step(total, row):
            return factor * total + link(row), jax.nn.softplus(total)

        return Graph.of(jax.make_jaxpr(lambda x: lax.scan(step, x.sum(axis), x))(np.ones((size, size))))

    assert graph() == graph() and hash(graph()) == hash(graph())
    assert len({graph(), graph(factor=3.0), graph(axis=1), graph(link=jnp.cos), graph(size=4)}) == 5
