"""What a pilot run has found, and the starts that follow from it."""

from dataclasses import dataclass, field

import numpy as np
from jax import Array

from jgibbs._core.kernel import State
from jgibbs.starts._regions import Region, shares
from jgibbs.starts._scouts import near_count
from jgibbs.starts._space import host_generator

_UNSURE = 3.0  # in log mass


@dataclass(frozen=True)
class Survey:
    regions: list[Region]  # those that matter, heaviest first; none if no scout could be read
    reached: np.ndarray  # for each scout and region: whether the scout led there
    lost: np.ndarray  # for each scout: whether it met NaN, or was where the density is 0
    stranded: np.ndarray  # for each scout: whether it led only to regions of negligible mass
    learnt: State = field(default_factory=dict)  # for gradient kernels, where the near scouts went
    frozen_labels: int = 0  # if the best region's never change: how many different ones scouts were left with

    @classmethod
    def empty(cls) -> "Survey":
        return cls([], np.zeros((0, 0), bool), np.zeros(0, bool), np.zeros(0, bool))

    @property
    def _near(self) -> slice:
        return slice(near_count(len(self.lost)))

    @property
    def is_plain(self) -> bool:
        """Whether starts like those of the near scouts would serve."""
        return not self.regions or (len(self.regions) == 1 and not (self.lost | self.stranded)[self._near].any())

    @property
    def is_well_tuned(self) -> bool:
        """Whether what was learnt suits the only region: all its teachers went there, or most did and it mixes."""
        if len(self.regions) != 1:
            return False
        return self.is_plain or bool(self.regions[0].mixes and self.reached[self._near].mean() >= 0.5)

    @property
    def finders(self) -> int:
        """How many scouts went where the mass is. If hardly any did, more scouts might have found more."""
        return int(self.reached.any(1).sum())

    @property
    def missed_share(self) -> float:
        """The mass that lies where no near scout went."""
        return float(shares(self.regions) @ ~self.reached[self._near].any(0)) if self.regions else 0.0

    def findings(self) -> str:
        said = []
        if len(self.regions) > 1:
            listed = ", ".join(f"{100 * share:.3g}%" for share in shares(self.regions)[:4])
            said.append(f"the pilot chains settled in {len(self.regions)} regions, with about {listed} of the mass")
        for flags, fate in ((self.stranded, "stayed where the mass is negligible"), (self.lost, "met NaN")):
            if count := flags[self._near].sum():
                said.append(
                    f"{count} of the {self._near.stop} pilot chains from the usual starts {fate}, and were replaced"
                )
        return "; ".join(said)

    def doubts(self, chains: int) -> list[str]:
        """Those that no verdict on the draws could raise."""
        found = []
        if len(self.regions) > chains == 1:
            found.append(f"One chain cannot show the whole posterior: {self.findings()}. Use more `chains`.")
        if self.frozen_labels > 2:
            found.append(
                f"Pilot chains kept {self.frozen_labels} different sets of discrete values, and none of those that "
                f"found the best ever changed one. Most likely zero probabilities rule out every single change, so the "
                f"draws miss most of the posterior. Write the states so that each depends only on the last few."
            )
        if self.regions and self.finders < 2:
            how = "found by only one of" if self.finders else "pieced together from those of"
            found.append(
                f"The posterior has many modes, and the heaviest known was {how} {len(self.lost)} pilot chains, so a "
                f"heavier one may have been missed. Compare a run with another `key`, and check the priors against "
                f"the data."
            )
        return found

    def _start_shares(self) -> np.ndarray:
        """Chains are not moved on a guess: a region that may be the heaviest keeps its share of the near scouts."""
        masses = np.array([region.mass or (0, 0) for region in self.regions])
        is_unsure = masses[:, 1] > masses[0, 0] + _UNSURE
        wanted = np.maximum(shares(self.regions), is_unsure * self.reached[self._near].mean(0))
        return wanted / wanted.sum()

    def starts(self, key: Array, count: int) -> State:
        """Scouts' states, from each region in proportion to its mass."""
        ends = np.round(np.cumsum(self._start_shares()) * count).astype(int)
        generator = host_generator(key, purpose=3)
        parts = []
        for region, size in zip(self.regions, np.diff(ends, prepend=0), strict=True):
            scouts, snapshots = region.tracks.heights.shape
            rows = np.arange(size) % scouts, generator.integers(snapshots, size=size)
            parts.append({name: x[rows] for name, x in region.tracks.states.items()})
        return self.with_witnesses({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    def with_witnesses(self, starts: State) -> State:
        """The last starts go one to each region. If the sweep cannot cross between them, the verdict then shows it."""
        changed = {name: np.array(x) for name, x in starts.items()}
        for name, x in changed.items():
            for place, region in enumerate(self.regions[: len(x)] if len(self.regions) > 1 else (), 1):
                x[-place] = region.tracks.states[name][0, -1]
        return changed
