"""Each chain's moments, gathered a block of draws at a time. R-hats need nothing more."""

from typing import NamedTuple, Self

import numpy as np

from jgibbs.diagnostics._draws import SCALES


class Moments(NamedTuple):
    """Of the draws of each chain, with the axes (chain, scalar)."""

    n: int
    mean: np.ndarray
    ss: np.ndarray  # about that mean

    @property
    def variance(self) -> np.ndarray:
        return self.ss / max(self.n - 1, 1)

    def join(self, other: Self) -> "Moments":
        if not (self.n and other.n):
            return self if self.n else other
        count, gap = self.n + other.n, other.mean - self.mean
        share = other.n / count
        return Moments(count, self.mean + share * gap, self.ss + other.ss + self.n * share * gap * gap)


class Tally(NamedTuple):
    """For the scalars of one variable, over a known number of draws.

    The draws fall into three parts: the first half, a middle one if their number is odd, and the last half. Each part
    is measured from its own first draw, so that an offset costs no digits and a constant has a variance of exactly 0.
    """

    draws: int
    scale: str | None
    sums: np.ndarray  # axes: as drawn, then on `scale`; part; first draw, sum, sum of squares; scalar; chain
    fractional: np.ndarray  # for each part and scalar: whether any draw is not a whole number

    @classmethod
    def empty(cls, draws: int, scale: str | None, scalars: int, chains: int) -> Self:
        return cls(draws, scale, np.zeros((1 + bool(scale), 3, 3, scalars, chains)), np.zeros((3, scalars), bool))

    @property
    def parts(self) -> list[range]:
        half = self.draws // 2
        return [range(half), range(half, self.draws - half), range(self.draws - half, self.draws)]

    def add(self, position: int, block: np.ndarray, scalars: slice = slice(None)) -> None:
        """Count the draws from `position` on, given with the axes (draw, scalar, chain). Each part's come in order."""
        for number, part in enumerate(self.parts):
            x = np.asarray(block[max(part.start - position, 0) : max(part.stop - position, 0)], float)
            if not len(x):
                continue
            with np.errstate(all="ignore"):
                fractional = self.fractional[number, scalars]
                for examined in (x[:1, :, :4], x) if block.dtype.kind == "f" else ():
                    if not fractional.all():
                        fractional |= (examined != np.floor(examined)).any((0, 2))
                for sums, scale in zip(self.sums[:, number, :, scalars], (None, self.scale), strict=False):
                    values = SCALES[scale][0](x)
                    if position <= part.start:
                        sums[0] = values[0]
                    deviation = values - sums[0]
                    sums[1] += deviation.sum(0)
                    sums[2] += np.einsum("ijk,ijk->jk", deviation, deviation)

    def on_scale(self) -> np.ndarray:
        """Which scalars are judged on `scale`: those whose draws all have a value there."""
        return np.isfinite(self.sums[-1, :, 1]).all((0, 2)) & bool(self.scale)

    def moments(self, as_drawn: bool = False) -> list[Moments]:
        """Of the three parts."""
        chosen = np.zeros(1, bool) if as_drawn else self.on_scale()
        found = []
        for number, part in enumerate(self.parts):
            sums = self.sums[:, number]
            first, total, squares = np.where(chosen[:, None], sums[-1], sums[0]) if chosen.any() else sums[0]
            shift = total / max(len(part), 1)
            found.append(Moments(len(part), (first + shift).T, np.maximum(squares - total * shift, 0).T))
        return found

    def some(self, scalars: slice) -> Self:
        return self._replace(sums=self.sums[..., scalars, :], fractional=self.fractional[:, scalars])
