"""What all distributions share: parameter checks, shapes, and being pytrees."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs.dist._random import KeyLike, Shape, as_key
from jgibbs.dist._support import SupportLike

_REQUIREMENTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "a number": lambda x: ~np.isnan(x),
    "finite": np.isfinite,
    "positive and finite": lambda x: np.isfinite(x) & (x > 0),
    "finite and at least 0": lambda x: np.isfinite(x) & (x >= 0),
    "between 0 and 1": lambda x: (x >= 0) & (x <= 1),
    "a whole number, at least 0": lambda x: np.isfinite(x) & (x >= 0) & (x == np.floor(x)),
}


def is_known(*values: Any) -> bool:
    """Whether the values can be looked at now, rather than being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_count(value: Array, valid: Any) -> Array:
    """Integer draws, with the stand-in for NaN where the parameters were invalid."""
    value = value.astype(int)
    return jnp.where(valid, value, jnp.iinfo(value.dtype).min)


def is_invalid(draw: Array) -> Array:
    """Where a draw is NaN, infinite, or the integers' stand-in for NaN."""
    if jnp.issubdtype(draw.dtype, jnp.signedinteger):
        return draw == jnp.iinfo(draw.dtype).min
    return ~jnp.isfinite(draw)


@partial(jax.jit, static_argnums=2)
def _sample(distribution: "Distribution", key: Array, shape: Shape) -> Array:
    return distribution._sample(key, shape)


@jax.jit
def overrelax(distribution: "Distribution", key: Array, x: Array) -> Array:
    return distribution._sample_away_from(key, x)


@partial(jax.jit, static_argnums=0)
def _evaluate(method: str, distribution: "Distribution", x: Array) -> Array:
    return getattr(distribution, method)(x.astype(float))


class Distribution:
    """The base of all distributions. Parameters broadcast against each other, and are attributes."""

    _support: ClassVar[SupportLike] = "real"
    _event_ndim: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        return tuple(vars(self).values()), tuple(vars(self))

    @classmethod
    def _unflatten(cls, names: tuple[str, ...], values: Sequence[Any]) -> Self:
        # JAX rebuilds pytrees around placeholders, which the constructor would reject.
        self = object.__new__(cls)
        vars(self).update(zip(names, values, strict=True))
        return self

    def __repr__(self) -> str:
        shown = [
            f"{name}={value.tolist() if isinstance(value, np.ndarray) and value.size <= 16 else value}"
            for name, value in vars(self).items()
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def sample(self, key: KeyLike, shape: int | Sequence[int] | None = None) -> Array:
        """Independent draws. The parameters broadcast to `shape`, which by default is their own.

        A multivariate distribution adds its own axes after `shape`.
        """
        own = self._batch_shape()
        wanted: Any = own if shape is None else (shape,) if isinstance(shape, Integral) else shape
        wanted = tuple(int(size) for size in wanted)
        if len(own) > len(wanted) or any(a not in (1, b) for a, b in zip(own[::-1], wanted[::-1], strict=False)):
            raise ValueError(f"{type(self).__name__}: parameters of shape {own} do not broadcast to `shape` {wanted}.")
        if is_known(self) and not self._is_proper():
            raise ValueError(f"{self} is improper: it can be a prior, but cannot be drawn from.")
        return _sample(self, as_key(key), wanted)

    def log_density(self, x: Any) -> Array:
        """The log density (or mass) at `x`: -inf outside the support, and unnormalised if improper."""
        return _evaluate("_log_density", self, _as_array(x))

    def cdf(self, x: Any) -> Array:
        """The probability of a value at most `x`, for proper univariate distributions."""
        return _evaluate("_cdf", self, _as_array(x))

    def _sample(self, key: Array, shape: Shape) -> Array:
        raise NotImplementedError

    def _sample_away_from(self, key: Array, x: Array) -> Array:
        """A step that leaves the distribution invariant. A family that can makes it negatively correlated with x."""
        return self._sample(key, x.shape[: x.ndim - self._event_ndim])

    def _log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def _cdf(self, x: Array) -> Array:
        raise TypeError(f"{type(self).__name__} has no CDF.")

    def _is_proper(self) -> bool:
        return True

    def _known_support(self) -> SupportLike | None:
        return self._support

    def _batch_shape(self) -> Shape:
        return self._broadcast(*(np.shape(leaf) for leaf in jax.tree.leaves(self)))

    def _broadcast(self, *shapes: Shape) -> Shape:
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"{type(self).__name__}: the parameters' shapes {list(shapes)} do not broadcast together."
            ) from None

    def _parameter(self, name: str, value: Any, requirement: str, ndim: int = 0) -> Any:
        """Known values are checked and stay in NumPy, which keeps them 64-bit whatever JAX's mode."""
        subject = f"{type(self).__name__}: `{name}`"
        if is_known(value):
            try:
                value = np.asarray(value, float)
            except (TypeError, ValueError):
                raise TypeError(f"{subject} must be a number or an array of them; got {value!r:.80}.") from None
            wrong = value[~_REQUIREMENTS[requirement](value)]
            if wrong.size:
                raise ValueError(f"{subject} must be {requirement}; got {wrong[0]}.")
        else:
            value = jnp.asarray(value, float)
        if value.ndim < ndim:
            raise ValueError(f"{subject} must be a {'vector' if ndim == 1 else 'matrix'}; got shape {value.shape}.")
        return value

    def _matrix(self, name: str, value: Any, zero_allowed: bool = False) -> Any:
        value = self._parameter(name, value, "finite", ndim=2)
        subject = f"{type(self).__name__}: `{name}`"
        if value.shape[-1] != value.shape[-2]:
            raise ValueError(f"{subject} must be a square matrix; got shape {value.shape}.")
        if is_known(value) and (value.any() or not zero_allowed) and not is_positive_definite(value):
            raise ValueError(f"{subject} must be symmetric and positive definite; got {value.tolist()!s:.200}.")
        return value

    def _exactly_one(self, **options: Any) -> None:
        if sum(value is not None for value in options.values()) != 1:
            raise TypeError(f"{type(self).__name__}: give exactly one of `{'` and `'.join(options)}`.")


def is_positive_definite(matrices: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    sd = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    return bool((abs(matrices - matrices.mT) <= 1e-6 * sd[..., None] * sd[..., None, :]).all())


def _as_array(x: Any) -> Any:
    return np.asarray(x, float) if is_known(x) else jnp.asarray(x)
