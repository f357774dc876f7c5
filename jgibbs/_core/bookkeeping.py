"""What the sampler keeps for itself beside a chain's variables: the clock, tuning, counters, and a batch's data.

`run` and checkpoints hand all of it over as one flat dict of arrays. This file alone knows how its keys are spelt.
Conditionals and densities are given the variables without the tuning, the counters and the data.
"""

from collections.abc import Mapping
from enum import Enum
from typing import Any, NamedTuple

SWEEP, TUNING = "_sweep", "_tuning"  # the clock
FAULT = "_fault"  # where the chain first met NaN
NUMBER = "_chain"  # which decides the chain's noise
LOG_DENSITY = "_log_density"


class Entry(Enum):
    """The sorts of entry of which there may be many."""

    SLICE_WIDTH = "_slice_sampler:"
    STEP_SIZE = "_metropolis:"
    HAMILTONIAN = "_hamiltonian:"
    LEARNT = "_learnt:"  # from the pilot chains, and the same for all chains of a posterior
    DIVERGENCES = "_divergences:"
    AT_BOUND = "_at_bound:"  # counts a variable's visits to where floats run out
    AVERAGE = "_average:"  # of hidden states that are not stored
    OWN_DATA = "_data:"

    def key(self, *subject: Any) -> str:
        return self.value + ":".join(map(str, subject))

    def subject_of(self, key: str) -> str | None:
        """What an entry of this sort is for. None if `key` is of another sort."""
        return key.removeprefix(self.value) if key.startswith(self.value) else None


_PREFIXES = tuple(entry.value for entry in Entry)


def is_bookkeeping(key: str) -> bool:
    return key in (FAULT, NUMBER) or key.startswith(_PREFIXES)


def is_reserved(name: str) -> bool:
    return is_bookkeeping(name) or name in (SWEEP, TUNING, LOG_DENSITY)


def variables_in(state: Mapping[str, Any]) -> dict[str, Any]:
    """With the clock, which tells a kernel that it is inside a run."""
    return {key: value for key, value in state.items() if not is_bookkeeping(key)}


class Clock(NamedTuple):
    sweep: Any
    is_tuning: Any

    @classmethod
    def of(cls, state: Mapping[str, Any]) -> "Clock":
        return cls(state.get(SWEEP, 0), state.get(TUNING, False))
