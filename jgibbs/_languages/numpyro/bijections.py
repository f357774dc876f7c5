"""The map from an unconstrained scale to a support that we have no kind of site for."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as npd
from jax import Array
from numpyro.distributions import constraints, transforms

from jgibbs.dist import _linalg

_MOST_BY_ENTRY = 6  # correlations


def bijection_to(support: Any) -> Any:
    """NumPyro's own, or one that computes the same."""
    base = getattr(support, "base_constraint", support)
    if base is not constraints.corr_cholesky:
        return npd.biject_to(support)
    extra = support.event_dim - base.event_dim
    return transforms.IndependentTransform(_CorrelationFactor(), extra) if extra else _CorrelationFactor()


class _CorrelationFactor(transforms.CorrCholeskyTransform):
    """A small one goes entry by entry, which compiles far sooner than scatters and running products."""

    def __call__(self, x: Array) -> Array:
        if not 0 < x.shape[-1] <= _MOST_BY_ENTRY:
            return super().__call__(x)
        partial_correlations, rows = iter(jnp.moveaxis(jnp.tanh(x), -1, 0)), [[jnp.ones(())]]
        for size in range(1, self.forward_shape(x.shape)[-1]):
            row, rest = [], jnp.ones(())
            for _ in range(size):
                correlation = next(partial_correlations)
                row.append(correlation * rest)
                rest *= jnp.sqrt(1 - correlation**2)
            rows.append([*row, rest])
        return _linalg.lower_triangular(rows)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        if not 0 < x.shape[-1] <= _MOST_BY_ENTRY:
            return super().log_abs_det_jacobian(x, y)
        # Each partial correlation also shrinks those after it in its row.
        powers = [1 + later / 2 for size in range(1, y.shape[-1]) for later in reversed(range(size))]
        return jnp.sum(jnp.array(powers) * jnp.log(1 - jnp.tanh(x) ** 2), -1)
