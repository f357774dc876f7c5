"""The overdispersed approximation: a multivariate t around each mode."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from jgibbs._problems import whole_number
from jgibbs.dist._random import KeyLike
from jgibbs.starts._modes import Modes
from jgibbs.starts._space import host_generator


@dataclass(frozen=True)
class TMixture:
    """A mixture of multivariate t distributions on the unconstrained scale, in NumPy."""

    modes: Modes
    df: float

    def sample(self, key: KeyLike, count: int) -> np.ndarray:
        """`count` points, one a row."""
        count, generator = whole_number("count", count, 1), host_generator(key, purpose=0)
        component = generator.choice(len(self.modes), count, p=self.modes.weight)
        points = generator.standard_normal((count, self.modes.location.shape[1]))
        points /= np.sqrt(generator.chisquare(self.df, (count, 1)) / self.df)
        for index, factor in enumerate(np.linalg.cholesky(self.modes.covariance)):
            rows = component == index if len(self.modes) > 1 else slice(None)
            points[rows] = self.modes.location[index] + _transformed(factor, points[rows])
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The normalised log density at each row."""
        size = self.modes.location.shape[1]
        power = (self.df + size) / 2
        constant = math.lgamma(power) - math.lgamma(self.df / 2) - size / 2 * math.log(self.df * math.pi)
        terms = []
        for index, factor in enumerate(np.linalg.cholesky(self.modes.covariance)):
            z = _transformed(np.linalg.inv(factor), points - self.modes.location[index])
            log_peak = np.log(self.modes.weight[index]) - np.log(np.diag(factor)).sum()
            terms.append(log_peak - power * np.log1p(np.einsum("...i,...i->...", z, z) / self.df))
        return constant + np.logaddexp.reduce(terms)


def _transformed(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """In blocks too small to wake BLAS's threads, which would go on spinning beside the chains."""
    rows = points.reshape(-1, len(matrix))
    blocks = np.array_split(rows, len(rows) * matrix.size // 2**17 + 1)
    return np.concatenate([block @ matrix.T for block in blocks]).reshape(points.shape)


def check_df(df: float) -> float:
    if not (isinstance(df, Real) and 0 < df < math.inf):
        raise ValueError(f"`df` must be a positive number, such as 4; got {df!r}.")
    return float(df)


def t_mixture(modes: Modes, *, df: float = 4) -> TMixture:
    """A mixture of t distributions with the centres, scales and weights of `find_modes`'s result.

    It has the methods `sample(key, count)` and `log_density(points)`. `df=1` is the cautious choice.
    """
    if not len(modes):
        raise ValueError("`modes` is empty, so there is no mixture. Start from jgibbs.starts.dispersed instead.")
    return TMixture(modes, check_df(df))
