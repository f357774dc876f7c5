"""What the user asked of a run, checked, and the rounds of draws that follow from it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

from jgibbs._problems import whole_number

_FIRST_ROUND = 200  # draws, before any thinning to fit
FEWEST_DRAWS = 50
_USUAL_ESS = 1000
_DRAWS_PER_ESS = 4  # of room: a round may fill only half of it, and discards a quarter
# Sweeps of a model with this few numbers cost little beside the starts and the verdict, so its first round is doubled.
SMALL_MODEL = 64
# Chains that pass in the first round forget their past within a few sweeps. Later rounds discard more.
_SHORTEST_WARMUP = 100
# It does not depend on `draws`, so that a longer run extends a shorter one.
_FIXED_WARMUP = 500
_ROUND_BYTES = 2**29  # a longer round is thinned to fit


class Round(NamedTuple):
    """Draw i of a series is made by sweep `origin + (i + 1) * thin`. The round judges those from `first` to `stop`."""

    origin: int
    thin: int
    first: int
    stop: int

    @property
    def last_sweep(self) -> int:
        return self.origin + self.stop * self.thin

    @property
    def attrs(self) -> dict[str, int]:
        return {"sweeps": self.last_sweep, "draws": self.stop - self.first, "thin": self.thin}

    def drawn_by(self, sweeps: int) -> int:
        return max(sweeps - self.origin, 0) // self.thin


@dataclass(frozen=True)
class Settings:
    draws: int | None
    warmup: int
    thin: int
    max_rhat: float
    max_sweeps: int
    precision: str
    summary_only: bool
    ess: int  # to reach in every scalar; 0 if `draws` sets the length
    fewest_draws: int = FEWEST_DRAWS  # of each chain, for which there must be room

    @classmethod
    def checked(
        cls,
        draws: Any,
        warmup: Any,
        thin: Any,
        max_rhat: Any,
        max_sweeps: Any,
        precision: Any,
        summary_only: Any,
        ess: Any = None,
    ) -> Self:
        thin = whole_number("thin", thin, 1)
        draws = None if draws is None else whole_number("draws", draws, 1)
        usual_warmup = max(_FIXED_WARMUP, _SHORTEST_WARMUP * thin) if draws else _SHORTEST_WARMUP
        warmup = usual_warmup if warmup is None else whole_number("warmup", warmup, 0)
        max_sweeps = whole_number("max_sweeps", max_sweeps, 1 if draws else warmup + 4 * thin)
        max_rhat = (1.05 if draws else 1.01) if max_rhat is None else max_rhat
        if not (isinstance(max_rhat, Real) and float(max_rhat) > 1):
            raise ValueError(f"`max_rhat` must be a number above 1, such as 1.01; got {max_rhat!r}.")
        if precision not in ("float64", "float32"):
            raise ValueError(f'`precision` must be "float64" or "float32"; got {precision!r}.')
        if not isinstance(summary_only, bool):
            raise TypeError(f"`summary_only` must be True or False; got {summary_only!r}.")
        if draws and ess is not None:
            raise ValueError("`ess` and `draws` both set the run's length. Give only one of them.")
        ess = 0 if draws else _USUAL_ESS if ess is None else whole_number("ess", ess, 1)
        return cls(draws, warmup, thin, float(max_rhat), max_sweeps, str(precision), summary_only, ess)

    def rounds(self, bytes_per_draw: int = 1, is_small: bool = True, are_short: bool = False) -> list[Round]:
        if self.draws:
            return [Round(self.warmup, self.thin, 0, self.draws)]
        length = FEWEST_DRAWS if are_short else _FIRST_ROUND * (2 if is_small else 1)
        most = self._most_draws(bytes_per_draw)
        thin, stop = self._series(min(length * self.thin, self.max_sweeps - self.warmup), most)
        return list(self._doubling(self.warmup, thin, stop, most))

    def rounds_from(self, number: int, saved: Round, bytes_per_draw: int) -> list[Round]:
        """For a run that another release laid out, and that has reached this round. Earlier ones are placeholders."""
        if self.draws:
            return self.rounds()
        rounds = list(self._doubling(saved.origin, saved.thin, saved.stop, self._most_draws(bytes_per_draw)))
        return [saved] * number + [saved if this.last_sweep == saved.last_sweep else this for this in rounds]

    def _most_draws(self, bytes_per_draw: int) -> int:
        return self.max_sweeps if self.summary_only else max(_ROUND_BYTES // bytes_per_draw, self.fewest_draws)

    def has_room(self, bytes_per_draw: int) -> bool:
        """Whether the first round needs no more thinning than was asked for."""
        return bool(self.draws) or self._most_draws(bytes_per_draw) >= min(_FIRST_ROUND, self.max_sweeps)

    def with_room(self, chains: int, bytes_per_draw: int) -> Self:
        """The usual `ess` gives way to the room for draws, and a larger one makes room."""
        if self.ess > _USUAL_ESS:
            return replace(
                self, fewest_draws=max(min(_DRAWS_PER_ESS * self.ess // chains, self.max_sweeps), FEWEST_DRAWS)
            )
        return replace(self, ess=min(self.ess, self._most_draws(bytes_per_draw) * chains // _DRAWS_PER_ESS))

    def _series(self, sweeps: int, most: int) -> tuple[int, int]:
        """The thinning that fits these sweeps into `most` draws, and the number of draws."""
        thin = self.thin * math.ceil(sweeps / self.thin / most)
        return thin, sweeps // thin

    def _doubling(self, origin: int, thin: int, stop: int, most: int) -> Iterator[Round]:
        """A round extends the one before while there is room, and after that starts a thinner series of its own."""
        while (left := (self.max_sweeps - origin) // thin) > 0:
            # The first quarter of all sweeps is discarded, warm-up included.
            last = Round(origin, thin, max(min(stop, left) // 4 - origin // thin, 0), min(stop, left))
            yield last
            if 2 * stop <= most and not self.summary_only and left > stop:
                stop *= 2
                continue
            origin, length = last.last_sweep, min(2 * stop * thin, self.max_sweeps - last.last_sweep)
            # Too little is left for a better answer. Running sums need a whole round, to be of use on resuming.
            if length < stop * thin * (1 + self.summary_only):
                return
            thin, stop = self._series(2 * stop * thin, most)

    def attrs(self, chains: int) -> dict[str, Any]:
        return {"chains": chains, "warmup": self.warmup, "max_rhat": self.max_rhat, "precision": self.precision}
