"""NumPyro's distributions as terms of a log density, with the support of each held at every depth of wrapping."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
from jax import Array
from jax.nn import log_sigmoid
from numpyro.distributions import constraints, transforms

from jgibbs._derive import families
from jgibbs._derive.intervals import inner_point, is_infinite
from jgibbs._derive.tails import log_complement
from jgibbs._languages.numpyro.families import family_of, is_ours, log_density_of, where_valid
from jgibbs._languages.numpyro.masses import NoExactFormula, log_mass, log_weights
from jgibbs._languages.numpyro.nesting import components, elementwise, elementwise_step, steps_of, unwrap, wrapper_of
from jgibbs._languages.numpyro.supports import (
    INTERVALS,
    contains,
    declared_ends,
    ends,
    image,
)
from jgibbs.dist._base import is_known

_CHEAP_VECTOR_SUPPORTS = (constraints.ordered_vector, constraints.positive_ordered_vector, constraints.simplex)


class Piece(NamedTuple):
    """A term, before it has its site's name and weight."""

    label: str
    family: families.Family
    counts: Any = True  # where it is not masked


def pieces(fn: Any, value: Any) -> Iterator[Piece]:
    """The terms of an unwrapped distribution, apart from that of its outermost support."""
    label = type(fn).__name__.removesuffix("Probs").removesuffix("Logits")
    if type(fn) is npd.ImproperUniform:
        return
    if type(fn) is npd.Delta and not fn.event_dim and is_known(fn.log_density) and not np.any(fn.log_density):
        yield Piece(label, families.Equal(1.0 * value - fn.v))
    elif wrapper_of(fn) is None:
        yield Piece("factor" if type(fn) is npd.Unit else label, family_of(fn, value))
        if isinstance(fn.support, constraints.multinomial) and not is_known(value, fn.total_count):
            yield Piece("total", families.Equal(1.0 * jnp.sum(value, -1) - fn.total_count))
    elif wrapper_of(fn) == "truncated" and is_ours(fn.base_dist):
        yield Piece(type(fn.base_dist).__name__, family_of(fn.base_dist, value))
        kept = log_mass(fn.base_dist, *ends(fn))
        yield Piece("truncation", families.Other(jnp.where(kept == -jnp.inf, kept, -kept)))
    elif _is_censored_normal(fn):
        normal = unwrap(fn.base_dist)[0]
        yield Piece("censored Normal", families.CensoredNormal(*censored_ends(fn, value), normal.loc, normal.scale))
        if isinstance(fn, npd.IntervalCensoredDistribution):
            # With both flags the value lies outside the interval, and the first piece is 0.
            yield Piece(label, families.Other(log_density(fn, value)), fn.left_censored & fn.right_censored)
    else:
        yield Piece(label, families.Other(log_density(fn, value)))


def _is_censored_normal(fn: Any) -> bool:
    if wrapper_of(fn) != "censored" or type(fn.base_dist) is npd.MaskedDistribution:
        return False
    return type(unwrap(fn.base_dist)[0]) is npd.Normal


def censored_ends(fn: Any, value: Any) -> tuple[Array, Array]:
    """The ends between which each censored observation lies. They are equal if it is exact."""
    if isinstance(fn, npd.IntervalCensoredDistribution):
        return jnp.where(fn.left_censored, -np.inf, value[..., 0]), jnp.where(fn.right_censored, np.inf, value[..., 1])
    if isinstance(fn, npd.LeftCensoredDistribution):
        lower, upper = jnp.broadcast_arrays(jnp.where(fn.censored, -np.inf, value), value)
    else:
        lower, upper = jnp.broadcast_arrays(value, jnp.where(fn.censored, np.inf, value))
    return lower, upper


def is_possible(fn: Any, value: Array, is_observed: bool) -> Array | None:
    """The outermost support of an unwrapped distribution; None if anything goes."""
    if wrapper_of(fn) != "censored":
        return contains(fn, value, closed=is_observed)
    (lower, upper), (first, last) = censored_ends(fn, value), ends(fn)
    is_exact = lower == upper
    inside = contains(unwrap(fn.base_dist)[0], jnp.where(is_exact, lower, 0), closed=True)
    overlaps = (lower < upper) & (upper >= first) & (lower < last)
    if isinstance(fn, npd.IntervalCensoredDistribution):
        overlaps &= ~(fn.left_censored & fn.right_censored) | (value[..., 0] < value[..., 1])
    return jnp.where(is_exact, True if inside is None else inside, overlaps)


def log_density(fn: Any, value: Array) -> Array:
    """Like `fn.log_prob(value)`, but exact in the tails, and minus infinity outside any support within."""
    wrapper = wrapper_of(fn)
    if wrapper is None:
        return _family(fn, value)
    found = _WRAPPED[wrapper](fn, value)
    batch_shape = jnp.shape(value)[: max(jnp.ndim(value) - fn.event_dim, 0)]
    return jnp.broadcast_to(found, np.broadcast_shapes(found.shape, fn.batch_shape, batch_shape))


def _sum_last(x: Any, count: int) -> Array:
    return jnp.sum(x, tuple(range(-count, 0))) if count else x


def _keep_to(inside: Any, ends: tuple[Any, Any], value: Array) -> Array:
    """The value, moved inside where it is not, so that no NaN leaks from there into a mixture or a gradient."""
    return jnp.where(inside, value, inner_point(*ends))


def _family(fn: Any, value: Array) -> Array:
    support = elementwise(fn.support)
    is_cheap = support is not None and (
        not support.event_dim or support.is_discrete or support in _CHEAP_VECTOR_SUPPORTS
    )
    inside = contains(fn, value, closed=True) if is_cheap else None
    if inside is None:
        return log_density_of(fn, value)
    if isinstance(support, INTERVALS):
        value = _keep_to(inside, declared_ends(support), value)
    elif not support.event_dim:
        value = jnp.where(inside, value, declared_ends(support)[0]).astype(value.dtype)
    inside = inside.all(tuple(range(support.event_dim - fn.event_dim, 0)))
    return jnp.where(inside, log_density_of(fn, value), -jnp.inf)


def _transformed(base: Any, steps: list[Any], y: Array, event_dim: int) -> Array:
    if not steps:
        return _sum_last(log_density(base, y), event_dim - base.event_dim)
    *earlier, transform = steps
    if isinstance(transform, transforms.AbsTransform):
        if event_dim:
            raise NoExactFormula("a folded vector")
        both = jnp.logaddexp(_transformed(base, earlier, y, 0), _transformed(base, earlier, -y, 0))
        return jnp.where(y >= 0, both, -jnp.inf)

    codomain, inside = elementwise(transform.codomain), jnp.ones((), bool)
    if codomain in _CHEAP_VECTOR_SUPPORTS:
        inside = codomain(y).all(tuple(range(1 - event_dim, 0)))
    elif isinstance(codomain, INTERVALS) and not all(map(is_infinite, reach := image(transform))):
        # Only an affine map reaches its ends.
        is_affine = isinstance(elementwise_step(transform), transforms.AffineTransform)
        inside = (y >= reach[0]) & (y <= reach[1]) if is_affine else (y > reach[0]) & (y < reach[1])
        y, inside = _keep_to(inside, reach, y), inside.all(tuple(range(-event_dim, 0)))
    x, spare = transform.inv(y), event_dim - transform.codomain.event_dim
    before = _transformed(base, earlier, x, transform.domain.event_dim + spare)
    return jnp.where(inside, before - _sum_last(transform.log_abs_det_jacobian(x, y), spare), -jnp.inf)


def _mixture(fn: Any, value: Array) -> Array:
    if isinstance(fn, npd.MixtureSameFamily):
        each = log_density(fn.component_distribution, jnp.expand_dims(value, fn.mixture_dim))
    else:
        each = jnp.stack(jnp.broadcast_arrays(*(log_density(part, value) for part in components(fn))), -1)
    found = jax.nn.logsumexp(log_weights(fn) + each, -1)
    if getattr(fn, "_support", None) is None:
        return found
    inside = fn._support(value)
    return jnp.where(inside.all(tuple(range(fn._support.event_dim - fn.event_dim, 0))), found, -jnp.inf)


def _log_gates(fn: Any) -> tuple[Array, Array]:
    """Of a zero that is put there, and of the rest."""
    if "gate_logits" in vars(fn):
        return log_sigmoid(fn.gate_logits), log_sigmoid(-fn.gate_logits)
    return jnp.log(fn.gate), jnp.log1p(-fn.gate)


def _zero_inflated(fn: Any, value: Array) -> Array:
    zero, rest = _log_gates(fn)
    rest = rest + log_density(fn.base_dist, value)
    return where_valid(fn, jnp.where(value == 0, jnp.logaddexp(zero, rest), rest))


def _hurdle(fn: Any, value: Array) -> Array:
    zero, rest = _log_gates(fn)
    rest = rest + log_density(fn.base_dist, jnp.where(value == 0, 1, value))
    if fn.base_dist.support.is_discrete:
        rest = rest - log_complement(log_density(fn.base_dist, jnp.zeros((), int)))
    return where_valid(fn, jnp.where(value == 0, zero, rest))


def _truncated(fn: Any, value: Array) -> Array:
    lower, upper = ends(fn)
    found = log_density(fn.base_dist, value) - log_mass(fn.base_dist, lower, upper)
    return jnp.where((value >= lower) & (value <= upper), found, -jnp.inf)


def _censored(fn: Any, value: Array) -> Array:
    base, x = fn.base_dist, jnp.asarray(value, float)
    if not isinstance(fn, npd.IntervalCensoredDistribution):
        tail = log_mass(base, -np.inf, x) if isinstance(fn, npd.LeftCensoredDistribution) else log_mass(base, x, np.inf)
        return jnp.where(fn.censored, tail, log_density(base, value))
    lower, upper = censored_ends(fn, x)
    # To NumPyro, both flags mean that the value lies outside the interval. So there are two intervals, one often empty.
    is_outside, is_exact = fn.left_censored & fn.right_censored, lower == upper
    first = log_mass(base, lower, jnp.where(is_outside, x[..., 0], upper))
    second = log_mass(base, jnp.where(is_outside, x[..., 1], np.inf), np.inf)
    found = jnp.where(is_outside, jnp.logaddexp(*(jnp.where(is_outside, mass, 0) for mass in (first, second))), first)
    return jnp.where(is_exact, log_density(base, jnp.where(is_exact, lower, inner_point(*ends(base)))), found)


_WRAPPED: dict[str, Any] = {
    "expanded": lambda fn, value: log_density(fn.base_dist, value),
    "independent": lambda fn, value: _sum_last(log_density(fn.base_dist, value), fn.reinterpreted_batch_ndims),
    "masked": lambda fn, value: jnp.where(fn._mask, log_density(fn.base_dist, value), 0.0),
    "transformed": lambda fn, value: _transformed(fn.base_dist, steps_of(fn.transforms), 1.0 * value, fn.event_dim),
    "mixture": _mixture,
    "zero-inflated": _zero_inflated,
    "hurdle": _hurdle,
    "truncated": _truncated,
    "censored": _censored,
}
