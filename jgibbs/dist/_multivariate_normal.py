"""The multivariate normal distribution."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jgibbs.dist import _linalg
from jgibbs.dist._base import Distribution, is_known
from jgibbs.dist._random import Shape, normal
from jgibbs.dist._special import LOG_ROOT_TWO_PI


class MultivariateNormal(Distribution):
    """Normal vectors along the last axis. Give their `covariance`, or its inverse as `precision`."""

    _event_ndim = 1

    def __init__(self, mean: Any, covariance: Any = None, *, precision: Any = None) -> None:
        self._exactly_one(covariance=covariance, precision=precision)
        self.mean = self._parameter("mean", mean, "finite", ndim=1)
        self.covariance: Any = None if covariance is None else self._matrix("covariance", covariance)
        self.precision: Any = None if precision is None else self._matrix("precision", precision)
        if self.mean.shape[-1] != self._spread().shape[-1]:
            raise ValueError(
                f"MultivariateNormal: `mean` has {self.mean.shape[-1]} elements, so the matrix must have "
                f"as many rows; it has {self._spread().shape[-1]}."
            )

    @classmethod
    def from_information(cls, information: Any, precision: Any) -> Self:
        """The normal whose `precision @ mean` is `information`, as a conjugate update yields it."""
        self = cls(information, precision=precision)
        if is_known(self):
            self.mean = np.linalg.solve(self.precision, self.mean[..., None])[..., 0]
        else:
            factor = _linalg.cholesky(jnp.asarray(self.precision))
            self.mean = _linalg.solve(factor, _linalg.solve(factor, self.mean), transpose=True)
        return self

    def _spread(self) -> Any:
        return self.precision if self.covariance is None else self.covariance

    def _batch_shape(self) -> Shape:
        return self._broadcast(self.mean.shape[:-1], self._spread().shape[:-2])

    def _sample(self, key: Array, shape: Shape) -> Array:
        factor = _linalg.cholesky(self._spread())
        # Drawn with the short axis first, so that the noise loop runs along a long one.
        noise = jnp.moveaxis(normal(key, (self.mean.shape[-1], *shape)), 0, -1)
        if self.covariance is None:
            return self.mean + _linalg.solve(factor, noise, transpose=True)
        return self.mean + _linalg.matvec(factor, noise)

    def _log_density(self, x: Array) -> Array:
        factor = _linalg.cholesky(self._spread())
        if self.covariance is None:
            z, log_volume = _linalg.matvec(factor.mT, x - self.mean), -_linalg.log_determinant(factor)
        else:
            z, log_volume = _linalg.solve_many(factor, x - self.mean), _linalg.log_determinant(factor)
        return -(_linalg.squared_norm(z) + log_volume) / 2 - z.shape[-1] * LOG_ROOT_TWO_PI
